"""One connection to the control socket: requests out, answers and notifications in."""

import contextlib
import os
import socket
from collections import deque
from typing import Any, Self

import msgspec

from plait.client import errors
from plait.client.twin import Mode
from plait.client.values import checked
from plait.config.paths import socket_address
from plait.protocol.control import MAX_LINE_BYTES

Json = dict[str, Any]

# What one read takes from the kernel, and so about all that a connection holds beyond one line.
_READ_BYTES = 64 * 1024
# A daemon whose backlog is full gets about five seconds to accept.
_CONNECT_TRIES = 500
_CONNECT_PAUSE_S = 0.01


class Connection:
    """Sends and receives in one loop, so that neither side's full buffer can stall the other."""

    def __init__(self, link: socket.socket, mode: Mode) -> None:
        self._link = link
        self._mode = mode
        self._process = os.getpid()
        self._last_id = 0
        self._unsent = bytearray()
        self._partial = bytearray()
        self._lines: deque[bytearray] = deque()

    @classmethod
    async def open(cls, path: str, mode: Mode) -> Self:
        for _ in range(_CONNECT_TRIES):
            link = socket.socket(socket.AF_UNIX)
            link.setblocking(False)
            try:
                with socket_address(path) as address:
                    link.connect(address)
                return cls(link, mode)
            except OSError as error:
                link.close()
                if not isinstance(error, BlockingIOError):
                    raise _connect_error(path, error) from None
            await mode.sleep(_CONNECT_PAUSE_S)
        raise errors.TimeoutError(f"the daemon accepts no connection on {path}")

    @property
    def unsent_bytes(self) -> int:
        return len(self._unsent)

    def is_usable(self) -> bool:
        """Whether an idle connection is still open, and was not inherited through a fork."""
        if self._process != os.getpid():
            return False
        try:
            self._link.recv(1, socket.MSG_PEEK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def request(self, method: str, params: Json) -> int:
        """Queue a request for `receive` to send, and return its ID."""
        self._last_id += 1
        given = {name: checked(value, name) for name, value in params.items()}
        message = {"jsonrpc": "2.0", "id": self._last_id, "method": method, "params": given}
        line = msgspec.json.encode(message) + b"\n"
        if len(line) > MAX_LINE_BYTES:
            raise errors.TooLargeError(
                f"the request takes {len(line):,} bytes, and the limit is {MAX_LINE_BYTES:,}"
            )
        self._unsent += line
        return self._last_id

    async def receive(self, timeout_s: float | None = None) -> Json:
        """The next message. Cancelling this, or a timeout, loses nothing."""
        while not self._lines:
            if self._link.fileno() < 0:
                raise _lost()
            self._write()
            ready = await self._mode.wait(self._link, bool(self._unsent), timeout_s)
            # With a timeout of zero an event loop does not look at the socket, so this does.
            if not self._read() and not ready:
                raise errors.TimeoutError(f"the daemon sent nothing for {timeout_s:g} s")
        message: Json = msgspec.json.decode(self._lines.popleft())
        if "error" in message and message.get("id") is None:
            raise error_in(message)
        return message

    def _write(self) -> None:
        if not self._unsent:
            return
        try:
            del self._unsent[: self._link.send(self._unsent, socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            pass
        except OSError:
            # The daemon may have said why it hung up, so the failure is left to the reading side.
            self._unsent.clear()

    def _read(self) -> bool:
        try:
            data = self._link.recv(_READ_BYTES)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        if not data:
            raise _lost()
        self._partial += data
        if b"\n" in data:
            *lines, self._partial = self._partial.split(b"\n")
            self._lines.extend(lines)
        return True

    def close(self) -> None:
        if self._link.fileno() < 0:
            return
        # After a fork the parent still uses the socket.
        if self._process == os.getpid():
            with contextlib.suppress(OSError):
                self._link.shutdown(socket.SHUT_RDWR)
            self._mode.closing(self._link)
        self._link.close()

    def __del__(self) -> None:
        # Leaving `for change in database.watch()` drops the watch, and must end the subscription.
        self._link.close()


def error_in(answer: Json) -> errors.PlaitError:
    error = answer["error"]
    return errors.error_of_kind(error.get("data", {}).get("kind", "internal"), error["message"])


def _lost() -> errors.ConnectionLostError:
    return errors.ConnectionLostError(
        "the daemon closed the connection before it answered.\n"
        "A write that was under way may or may not have been made; check before you repeat it."
    )


def _connect_error(path: str, error: OSError) -> errors.PlaitError:
    if isinstance(error, PermissionError):
        return errors.ForbiddenError(
            f"this user may not open {path}.\n"
            "Run as the daemon's user, or join the group that its socket is open to."
        )
    if isinstance(error, ConnectionRefusedError):
        cause = f"nothing listens on {path}"
    elif isinstance(error, FileNotFoundError | NotADirectoryError):
        cause = f"no socket in {os.path.dirname(path)}"
    else:
        cause = f"{path}: {error.strerror or error}"
    return errors.NotRunningError(
        f"the daemon is not running ({cause}).\n"
        "Start it with `systemctl --user start plait`, or run `plaitd`."
    )
