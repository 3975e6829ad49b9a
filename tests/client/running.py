"""Runs the installed `plait`, in pipes or on a terminal."""

import json
import os
import pty
import subprocess
from typing import NamedTuple

from tests.daemons import BIN

PLAIT = BIN / "plait"


class Outcome(NamedTuple):
    out: str
    err: str

    @property
    def line(self):
        (line,) = self.out.splitlines()
        return line

    @property
    def rows(self):
        return [line.split("\t") for line in self.out.splitlines()]

    @property
    def json(self):
        return json.loads(self.out)


def environment(daemon, **more):
    inherited = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    return {**inherited, "PLAIT_HOME": str(daemon.home), "TERM": "xterm", **more}


def spawn(daemon, *args, program=(PLAIT,), **more):
    return subprocess.Popen(
        [*program, *args],
        env=environment(daemon, **more),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def on_terminal(daemon, *args, answers=(), **more):
    """The exit code and all that the screen got. `answers` are `(prompt, reply)` pairs."""
    ours, theirs = pty.openpty()
    # A session of its own keeps a prompt away from the terminal that the tests run in.
    process = subprocess.Popen(
        [PLAIT, *args],
        env=environment(daemon, **more),
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        start_new_session=True,
    )
    os.close(theirs)
    screen, pending = b"", list(answers)
    try:
        while data := _read(ours):
            screen += data
            if pending and pending[0][0].encode() in screen:
                os.write(ours, pending.pop(0)[1].encode() + b"\n")
        return process.wait(30), screen.decode().replace("\r\n", "\n")
    finally:
        process.kill()
        os.close(ours)


def _read(terminal):
    try:
        return os.read(terminal, 65536)
    except OSError:
        # Linux reports the other side's closing as an error.
        return b""
