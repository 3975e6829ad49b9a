"""What the tests of failures share: questions to a daemon, and ways to make it busy."""

import base64
import subprocess
import sys
import threading
from contextlib import suppress

from tests.daemons import BIN, LOOPBACK, wait_for

NEVER_S = 3600

_PATCHED_DAEMON = """
import pkgutil, sys
from plait.daemon.main import main
for place, value in {!r}.items():
    owner, _, name = place.rpartition(".")
    owner = pkgutil.resolve_name(owner)
    assert hasattr(owner, name), place
    setattr(owner, name, value)
del sys.argv[0]
sys.exit(main())
"""


def with_timers(values):
    """A `prefix` that starts a daemon with other values at these dotted names.

    With a timer put off, a slow test cannot lose a race against it, nor pass by its doing.
    """
    return sys.executable, "-c", _PATCHED_DAEMON.format(values)


def pair_up(start, *, role="write", **options):
    laptop, phone = start("laptop", **options), start("phone")
    laptop.call("db.create", name="notes")
    laptop.admit(phone, "notes", role)
    return laptop, phone


def restart(daemon, *flags, **options):
    """Start a stopped daemon on the address that its peers know."""
    return daemon.start("--listen", daemon.address, *flags, **options)


def put_op(key, value, store="s"):
    return {"op": "put", "store": store, "key": key, "value": value}


def put_all(daemon, values, db="notes"):
    """One commit for each key."""
    items = list(values.items())
    for first in range(0, len(items), 100):
        for key, value in items[first : first + 100]:
            daemon.rpc.send("commit", db=db, ops=[put_op(key, value)])
        for _ in items[first : first + 100]:
            daemon.rpc.result()


def contents(daemon, store="s", db="notes", prefix=""):
    found, after = {}, None
    while True:
        page = daemon.call("scan", db=db, store=store, after=after, prefix=prefix)
        found.update((item["key"], item["value"]) for item in page["items"])
        if (after := page["next"]) is None:
            return found


def raw_entries(daemon, db="notes"):
    raws, after = [], None
    while True:
        page = daemon.call("entry.export", db=db, after=after)
        raws += map(base64.b64decode, page["entries"])
        if (after := page["next"]) is None:
            return raws


def peer_of(daemon, device):
    return next((peer for peer in daemon.call("status")["peers"] if peer["id"] == device), {})


def database_of(daemon, name="notes"):
    return next(db for db in daemon.call("status")["databases"] if db["name"] == name)


def roles(daemon, db="notes"):
    return {each["id"]: each["role"] for each in daemon.call("member.list", db=db)["members"]}


def warnings(daemon):
    return daemon.call("status")["warnings"]


def assert_sound(daemon, db="notes"):
    assert daemon.call("db.verify", db=db) == {"ok": True, "problems": []}


def assert_syncs(sender, receiver, value, db="notes"):
    sender.put(db, "probe", "k", value)
    wait_for(lambda: receiver.get(db, "probe", "k") == value, 60, f"{value!r} to arrive")


def run_to_its_end(home, *flags, prefix=()):
    """For a daemon that must refuse to start."""
    command = [*prefix, BIN / "plaitd", "--home", home, *LOOPBACK, *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert "Traceback" not in done.stderr
    return done


def files_in(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


class Writer(threading.Thread):
    """Commits each key to the stores `left` and `right` at once, until its daemon has gone."""

    def __init__(self, daemon, prefix, pipelined=1, limit=20_000):
        super().__init__()
        self._rpc = daemon.connect()
        self._batches = (
            [f"{prefix}{index}" for index in range(first, first + pipelined)]
            for first in range(0, limit, pipelined)
        )
        self.answered = []
        self.error = None
        self.start()

    def run(self):
        try:
            with self._rpc as rpc, suppress(ConnectionError):
                for keys in self._batches:
                    for key in keys:
                        ops = [put_op(key, key, "left"), put_op(key, key * 20, "right")]
                        rpc.send("commit", db="notes", ops=ops)
                    for key in keys:
                        rpc.result()
                        self.answered.append(key)
        except Exception as error:
            self.error = error

    def finish(self):
        self.join()
        assert self.error is None
        return self.answered
