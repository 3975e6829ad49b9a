"""`python -m tests.homes.write FOLDER` writes a small home, and what it must read as for ever."""

import base64
import json
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from plait.core import DeviceKey, Storage
from tests.daemon.scenes import put_op, raw_entries
from tests.daemons import Daemon

STORES = ("s", "people", "rows", "stats", "tags")


def answers(daemon, past):
    """Everything that the home holds, as an app sees it."""
    found = {
        method: daemon.call(method, db="notes")
        for method in ("db.info", "log", "conflicts", "member.list", "entry.export")
    }
    for store in STORES:
        found[store] = daemon.call("scan", db="notes", store=store, deleted=True)
        found[f"{store} in the past"] = daemon.call("scan", db="notes", store=store, at=past)
    found["history"] = daemon.call("history", db="notes", store="s", key="k")
    found["get"] = daemon.call("get", db="notes", store="people", key="ada")
    status = daemon.call("status")
    found["device"], found["paused"] = status["device"], status["databases"][0]["paused"]
    return found


def every_type(number):
    return [
        put_op("k", [number, 1.0, None, 2**70, "\0🧶"]),
        {
            "op": "merge",
            "store": "people",
            "key": "ada",
            "value": {f"f{number % 3}": {"n": number}},
        },
        {"op": "insert", "store": "rows", "value": {"n": number}},
        {"op": "increment", "store": "stats", "key": "n", "value": number},
        {"op": "add", "store": "tags", "key": "t", "value": number % 4},
    ]


def write_void_entry(daemon):
    key = DeviceKey.generate()
    daemon.call("member.set", db="notes", device=key.id.hex(), role="write", name="phone")
    phone = Storage.in_memory(key)
    phone.add(raw_entries(daemon))
    with phone.database("notes").transaction() as transaction:
        transaction.put("s", "k", "void")
    daemon.call("member.set", db="notes", device="phone", role="revoked")
    entries = [base64.b64encode(raw).decode() for raw in phone.database("notes").entries()]
    daemon.call("entry.add", entries=entries)


def main(folder):
    with tempfile.TemporaryDirectory() as scratch:
        daemon = Daemon(Path(scratch, "home"), "laptop").start()
        daemon.call("db.create", name="notes")
        entries = [daemon.call("commit", db="notes", ops=every_type(n))["entry"] for n in range(12)]
        write_void_entry(daemon)
        daemon.call("sync.pause")
        # A clean stop leaves tables, and a kill leaves the later writes in the log.
        daemon.stop()
        daemon.start()
        removals = [
            {"op": "delete", "store": "s", "key": "gone"},
            {"op": "put", "store": "people", "key": "ada", "path": ["f0"], "value": {"new": 1}},
            {"op": "remove", "store": "tags", "key": "t", "value": 1},
        ]
        base = daemon.call("commit", db="notes", ops=removals, note="a note")["entry"]
        for side in "left", "right":
            daemon.call("commit", db="notes", ops=[put_op("k", side)], parents=[base])
        past = [entries[9]]
        cursor = daemon.call("watch", db="notes")["cursor"]
        expected = {"past": past, "cursor": cursor, "answers": answers(daemon, past)}
        daemon.stop(signal.SIGKILL)
        ignored = shutil.ignore_patterns("*.sock", "*.lock", "LOCK", "LOG*")
        shutil.copytree(daemon.home, folder / "home", ignore=ignored)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
