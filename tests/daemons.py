"""Real `plaitd` processes for tests, and a bare JSON-RPC caller that shares no code with them."""

import json
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

BIN = Path(sys.executable).parent
LOOPBACK = ("--no-discovery", "--listen", "127.0.0.1:0")


def wait_for(condition, timeout_s=30, what=None):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(0.02)
    return result


class RpcError(Exception):
    def __init__(self, error):
        super().__init__(error["message"])
        self.kind = error["data"]["kind"]
        self.code = error["code"]


class Rpc:
    def __init__(self, path, timeout_s=90):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(timeout_s)
        try:
            self.socket.connect(str(path))
        except OSError:
            self.socket.close()
            raise
        self.lines = self.socket.makefile("rb")
        self.notifications = []

    def send(self, method, /, **params):
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        self.socket.sendall(json.dumps(request).encode() + b"\n")

    def read(self):
        line = self.lines.readline()
        if not line.endswith(b"\n"):
            raise ConnectionError("the daemon closed the connection")
        return json.loads(line)

    def result(self):
        while "method" in (message := self.read()):
            self.notifications.append(message)
        if "error" in message:
            raise RpcError(message["error"])
        return message["result"]

    def call(self, method, /, **params):
        self.send(method, **params)
        return self.result()

    def close(self):
        self.lines.close()
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Daemon:
    """One daemon on one home. It stays on loopback unless `network` says otherwise."""

    def __init__(self, home, name):
        self.home = Path(home)
        self.name = name
        self.process = None
        self.rpc = None

    def command(self, network=LOOPBACK):
        return [BIN / "plaitd", "--home", self.home, "--name", self.name, *network]

    def start(self, *flags, network=LOOPBACK, prefix=(), env=None):
        self.home.mkdir(parents=True, exist_ok=True)
        command = [*prefix, *self.command(network), *flags]
        with open(f"{self.home}.log", "ab") as log:
            self.process = subprocess.Popen(command, stderr=log, env=env)
        self.rpc = wait_for(self._try_connect, what=f"{self.name} to start")
        status = self.call("status")
        self.id = status["device"]["id"]
        self.address = status["listen"][0]
        return self

    def _try_connect(self):
        assert self.process.poll() is None, f"{self.name} ended:\n{self.log}"
        try:
            return self.connect()
        except (FileNotFoundError, ConnectionRefusedError):
            return None

    def connect(self):
        return Rpc(self.home / "control.sock")

    def stop(self, how=signal.SIGTERM):
        """Signal the daemon, and return its exit code."""
        if self.rpc:
            self.rpc.close()
        self.process.send_signal(how)
        return self.process.wait(30)

    @property
    def log(self):
        return Path(f"{self.home}.log").read_text(errors="replace")

    def call(self, method, /, **params):
        return self.rpc.call(method, **params)

    def put(self, db, store, key, value):
        op = {"op": "put", "store": store, "key": key, "value": value}
        return self.call("commit", db=db, ops=[op])["entry"]

    def get(self, db, store, key):
        """The key's value, or None while it is absent."""
        try:
            return self.call("get", db=db, store=store, key=key)["value"]
        except RpcError as error:
            if error.kind != "not_found":
                raise
            return None

    def tips(self, db):
        return sorted(self.call("db.info", db=db)["tips"])

    def admit(self, other, db, role="write"):
        """Invite `other`, and wait until it has the whole history."""
        other.call("join", ticket=self.call("invite", db=db, role=role)["ticket"])
        wait_in_step(db, self, other)


def wait_in_step(db, first, *others, timeout_s=60):
    wait_for(
        lambda: len({tuple(daemon.tips(db)) for daemon in (first, *others)}) == 1,
        timeout_s,
        f"the same tips in {db}",
    )
