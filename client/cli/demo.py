"""`plait demo`: two real daemons pair, write apart and merge."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from plait.client.cli.common import Run, command, say
from plait.client.database import Database
from plait.client.device import Client, connect
from plait.client.errors import NotRunningError, PlaitError
from plait.client.text import json_text

_NAMES = ("laptop", "phone")
# A first start compiles the daemon's modules, which takes a while on a small machine.
_START_S = 60
_STOP_S = 10


@command("demo", examples=["plait demo"])
def demo(run: Run) -> None:
    """Watch two temporary daemons pair, write apart and merge.

    They stay on loopback with discovery off, and are removed at the end. Your own daemon and
    data are not touched.
    """

    def tell(line: str, colour: str | None = None) -> None:
        if not run.json:
            say(line, colour)
            sys.stdout.flush()

    tell("Starting two daemons, laptop and phone, in a temporary folder.", "cyan")
    with _devices() as (laptop, phone):
        held = _play(laptop, phone, tell)
    tell("Both hold the same. The daemons are stopped and their folder is removed.", "green")
    run.printed_json(held)


def _play(laptop: Client, phone: Client, tell: Callable[..., None]) -> dict[str, Any]:
    tell("The laptop creates the database notes and invites the phone.", "cyan")
    on_laptop = laptop.database(laptop.create("notes").id)
    on_laptop.kv("prefs")["theme"] = "dark"
    on_phone = phone.join(on_laptop.invite().ticket)
    tell(f"  laptop writes  prefs theme = {json_text(on_laptop.kv('prefs')['theme'])}")
    tell(f"  phone reads    prefs theme = {json_text(on_phone.kv('prefs')['theme'])}")

    tell("Sync is paused, and both write.", "cyan")
    sides = dict(zip(_NAMES, (on_laptop, on_phone), strict=True))
    for notes in sides.values():
        notes.pause_sync()
    writes: tuple[tuple[dict[str, Any], str, int, str], ...] = (
        ({"city": "London"}, "milk", 2, "serif"),
        ({"born": 1815}, "tea", 3, "mono"),
    )
    for (name, notes), (fields, item, edits, font) in zip(sides.items(), writes, strict=True):
        with notes.transaction() as tx:
            tx.doc("people").merge("ada", fields)
            tx.set("lists").add("shopping", item)
            tx.counter("stats").increment("edits", edits)
            tx.kv("prefs")["font"] = font
        tell(
            f"  {name:6}  ada {json_text(fields)}, shopping + {item}, edits + {edits}, font {font}"
        )

    tell("Sync resumes, and they merge.", "cyan")
    for notes in sides.values():
        notes.resume_sync()
    for notes in sides.values():
        notes.wait_for_sync()
    held = {name: _contents(notes) for name, notes in sides.items()}
    for name, stores in held.items():
        tell(f"  {name} holds")
        for store, values in stores.items():
            tell(f"    {store:6}  {json_text(values)}")
    if held["laptop"] != held["phone"]:
        raise PlaitError("the two devices hold different data, which is a bug in plait")
    for conflict in on_laptop.conflicts():
        winner, *others = (json_text(version.value) for version in conflict.versions)
        tell(
            f"Both wrote {conflict.key}: {winner} wins, and `plait conflicts` "
            f"still has {', '.join(others)}.",
            "cyan",
        )
    return held


def _contents(notes: Database) -> dict[str, dict[str, Any]]:
    names = [store.name for store in notes.info().stores if not store.name.startswith("_")]
    return {name: dict(notes.store(name).scan()) for name in names}


@contextlib.contextmanager
def _devices() -> Iterator[list[Client]]:
    with contextlib.ExitStack() as stack:
        # Without this, being killed or losing the terminal would skip the clean-up.
        for number in (signal.SIGTERM, signal.SIGHUP):
            before = signal.signal(number, signal.default_int_handler)
            stack.callback(signal.signal, number, before)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="plait-demo-")))
        started = [(stack.enter_context(_daemon(folder / name)), folder / name) for name in _NAMES]
        yield [stack.enter_context(_connect_when_ready(*each)) for each in started]


@contextlib.contextmanager
def _daemon(home: Path) -> Iterator[subprocess.Popen[bytes]]:
    flags = ["--home", str(home), "--name", home.name, "--listen", "127.0.0.1:0", "--no-discovery"]
    # Under a service manager it would make the daemons report in the demo's name.
    inherited = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    with home.with_suffix(".log").open("wb") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "plait.daemon.main", *flags],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd=home.parent,
            env=inherited,
        )
    try:
        yield process
    finally:
        process.terminate()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_S)
        finally:
            process.kill()
            process.wait()


def _connect_when_ready(process: subprocess.Popen[bytes], home: Path) -> Client:
    deadline = time.monotonic() + _START_S
    while process.poll() is None and time.monotonic() < deadline:
        try:
            return connect(home)
        except NotRunningError:
            time.sleep(0.02)
    log = home.with_suffix(".log").read_text(errors="replace")
    raise PlaitError(f"the demo's daemon did not start.\n{log.strip()}")
