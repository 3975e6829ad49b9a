"""The dashboard's web server: loopback only, and only for a page that knows the token.

Other users of the machine can reach the port, and any web site can make a browser send requests
to it. The token keeps both out. The Host check stops a site that points its own name at
127.0.0.1, and the Origin check stops one that has learnt the token.
"""

import secrets
import socketserver
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import PurePath
from typing import Any

import msgspec

from plait.client.device import Client
from plait.client.errors import PlaitError
from plait.client.twin import Blocking
from plait.client.ui import api

# The largest request holds a few keys of 4 KiB, each in JSON's longest spelling.
_MAX_BODY_BYTES = 128 * 1024
# A browser opens six connections at most, so this is ten tabs.
_MAX_CONNECTIONS = 64
_SILENCE_S = 10
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    # With Trusted Types on and no policy allowed, the browser refuses to parse a string as markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class _Call(msgspec.Struct, forbid_unknown_fields=True):
    method: str
    params: dict[str, Any] = {}


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = _MAX_CONNECTIONS

    def __init__(self, client: Client[Blocking], port: int) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        port = self.server_address[1]
        self.client = client
        self.token = secrets.token_urlsafe(24)
        self.url = f"http://127.0.0.1:{port}/{self.token}/"
        self.hosts = {f"127.0.0.1:{port}", f"localhost:{port}"}
        self.assets = {
            each.name: (media_type, each.read_bytes())
            for each in files("plait.client.ui").joinpath("assets").iterdir()
            if (media_type := _MEDIA_TYPES.get(PurePath(each.name).suffix))
        }
        self._room = threading.Semaphore(_MAX_CONNECTIONS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A closed tab is no fault.
        if not isinstance(sys.exception(), ConnectionError | TimeoutError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = _SILENCE_S

    def do_GET(self) -> None:
        if (name := self._admitted()) is None:
            return
        if asset := self.server.assets.get(name or "index.html"):
            self._send(HTTPStatus.OK, *asset)
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")

    def do_POST(self) -> None:
        if (name := self._admitted()) is None:
            return
        length = self.headers.get("Content-Length", "")
        if name != "call":
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")
        elif not (length.isascii() and length.isdigit() and len(length) < 20):
            self._refuse(HTTPStatus.LENGTH_REQUIRED, "The request must state its length.")
        elif int(length) > _MAX_BODY_BYTES:
            self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "The request is too large.")
        else:
            self._call(self.rfile.read(int(length)))

    def _call(self, body: bytes) -> None:
        try:
            call = msgspec.json.decode(body, type=_Call)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            self._refuse(HTTPStatus.BAD_REQUEST, f"The request is malformed: {error}")
            return
        try:
            answer = {"result": api.call(self.server.client, call.method, call.params)}
        except PlaitError as error:
            answer = {"error": {"kind": error.kind, "message": error.message}}
        self._send(HTTPStatus.OK, "application/json", msgspec.json.encode(answer))

    def _admitted(self) -> str | None:
        """The path below the token, or None once the request has been refused."""
        host = self.headers.get("Host")
        origin = self.headers.get("Origin")
        token, slash, name = self.path.partition("?")[0].removeprefix("/").partition("/")
        if host not in self.server.hosts:
            problem = "The Host is not this dashboard's."
        elif origin != f"http://{host}" and (origin is not None or self.command != "GET"):
            problem = "The Origin is not this dashboard's."
        elif not (slash and secrets.compare_digest(token.encode(), self.server.token.encode())):
            problem = "Open the whole link that `plait ui` printed; it changes with each run."
        else:
            return name
        self._refuse(HTTPStatus.FORBIDDEN, problem)
        return None

    def _refuse(self, status: HTTPStatus, problem: str) -> None:
        self._send(status, "text/plain", problem.encode() + b"\n")

    def _send(self, status: HTTPStatus, media_type: str, body: bytes) -> None:
        self.send_response_only(status)
        self.send_header("Content-Type", f"{media_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing: a request line holds the token."""
