"""Daemons for the benchmark, a lean client, and what the kernel says about a process."""

import hashlib
import os
import signal
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec
import pytest

from tests.daemon.namespaces import Namespace
from tests.daemons import Daemon

DB = "bench"
now = time.perf_counter
# Every wait of the benchmark ends by this, also at a million entries.
PATIENCE_S = 1800


def key_of(index):
    return f"key-{index:08}"


def value_of(index):
    """100 hex characters that do not compress."""
    return hashlib.shake_256(b"%d" % index).hexdigest(50)


def put_op(index, key=None):
    return [{"op": "put", "store": "s", "key": key or key_of(index), "value": value_of(index)}]


class Client:
    """As little work as a client can do, since it shares two cores with the daemons."""

    def __init__(self, daemon):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(PATIENCE_S)
        self.socket.connect(str(daemon.home / "control.sock"))
        self.lines = self.socket.makefile("rb", buffering=1 << 20)

    @staticmethod
    def line(method, **params):
        request = {"jsonrpc": "2.0", "id": 0, "method": method, "params": {"db": DB, **params}}
        return msgspec.json.encode(request) + b"\n"

    def read(self):
        message = msgspec.json.decode(self.lines.readline())
        if "error" in message:
            raise LookupError(message["error"]["message"])
        return message.get("result") or message.get("params")

    def call(self, method, **params):
        self.socket.sendall(self.line(method, **params))
        return self.read()

    def commit_all(self, op_lists, window=256):
        """Commit with up to twice `window` unanswered."""
        lines, unanswered = [], 0
        for ops in op_lists:
            lines.append(self.line("commit", ops=ops))
            if len(lines) == window:
                self.socket.sendall(b"".join(lines))
                for _ in range(unanswered):
                    self.read()
                lines, unanswered = [], window
        self.socket.sendall(b"".join(lines))
        for _ in range(unanswered + len(lines)):
            self.read()

    def entries(self):
        return self.call("db.info")["entries"]

    def wait_for_entries(self, count, pause_s=0.01):
        deadline = now() + PATIENCE_S
        while self.entries() < count:
            assert now() < deadline, "the entries did not arrive"
            time.sleep(pause_s)

    def close(self):
        self.lines.close()
        self.socket.close()


class Rig:
    """Its daemons share a private network namespace, where the system allows one."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.daemons = []
        try:
            self.namespace = Namespace(["unshare", *(["-r"] if os.geteuid() else []), "--net"])
            self.namespace.ip("link set lo up")
        except pytest.skip.Exception:
            self.namespace = None
        self.prefix = self.namespace.prefix if self.namespace else ()

    def start(self, name, *flags, **options):
        self.daemons.append(Daemon(self.folder / f"{name}-{len(self.daemons)}", name))
        return self.restart(self.daemons[-1], *flags, **options)

    def restart(self, daemon, *flags, **options):
        daemon.start(*flags, **{"prefix": self.prefix, **options})
        daemon.client = Client(daemon)
        return daemon

    def founder(self, **options):
        daemon = self.start("a", **options)
        daemon.call("db.create", name=DB)
        return daemon

    def loopback_bytes(self):
        """Both directions, with TCP/IP headers; None outside a namespace of our own."""
        if self.namespace is None:
            return None
        table = Path(f"/proc/{self.namespace.pid}/net/dev").read_text()
        return int(table.partition("lo:")[2].split()[0])

    def close(self):
        for daemon in self.daemons:
            if daemon.process:
                daemon.stop(signal.SIGKILL)
        if self.namespace:
            self.namespace.close()


@contextmanager
def rig():
    # /tmp can be in memory, where a sync costs nothing.
    Path("build").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="b", dir="build") as folder:
        made = Rig(os.path.relpath(folder))
        try:
            yield made
        finally:
            made.close()


def join(host, guest, ticket=None):
    """Returns the seconds until the guest holds every entry."""
    ticket = ticket or host.call("invite", db=DB)["ticket"]
    count = host.client.entries() + 1
    started = now()
    guest.call("join", ticket=ticket)
    guest.client.wait_for_entries(count)
    return now() - started


def start_until_read(rig, daemon, key):
    """Seconds from spawning the stopped daemon until it has answered a read."""
    command = [*rig.prefix, *daemon.command()]
    started = now()
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            while True:
                assert process.poll() is None and now() < started + 60
                with suppress(FileNotFoundError, ConnectionRefusedError):
                    client = Client(daemon)
                    break
                time.sleep(0.003)
            client.call("get", store="s", key=key)
            elapsed = now() - started
            client.close()
        finally:
            process.terminate()
    return elapsed


def in_turn(measures, rounds, times=1):
    """The median of each measure. They take turns, so a drift in speed meets them all alike."""
    samples = [[] for _ in measures]
    for _ in range(rounds):
        for measure, found in zip(measures, samples, strict=True):
            found += [measure() for _ in range(times)]
    return [statistics.median(found) for found in samples]


def wait_until_idle(*daemons):
    """LevelDB goes on compacting for a while after a bulk load."""
    deadline, before = now() + PATIENCE_S, -1
    while (used := sum(map(cpu_s, daemons))) - before > 0.02 and now() < deadline:
        before = used
        time.sleep(0.5)


def timed(action):
    started = now()
    action()
    return now() - started


def percentile(samples, percent):
    return sorted(samples)[-(-len(samples) * percent // 100) - 1]


def status_field(pid, name):
    """In bytes."""
    with suppress(FileNotFoundError, ProcessLookupError, IndexError):
        return int(Path(f"/proc/{pid}/status").read_text().split(f"{name}:")[1].split()[0]) * 1024
    return 0


def cpu_s(daemon):
    tasks = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(tasks[11]) + int(tasks[12])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def peak_memory(daemon):
    """Gives a dict that gets `mb`: the daemon's high-water mark plus its workers' marks."""
    pid, workers, found, done = daemon.process.pid, {}, {}, threading.Event()

    def sample():
        marks = {}
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            with suppress(OSError):
                marks |= {c: status_field(c, "VmHWM") for c in children.read_text().split()}
        workers[len(workers)] = sum(marks.values())

    def watch():
        while not done.wait(0.5):
            sample()

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield found
    finally:
        done.set()
        thread.join()
    sample()
    found["mb"] = (status_field(pid, "VmHWM") + max(workers.values())) / 1e6
