import io
import itertools
import sys
import tempfile
from pathlib import Path

import pytest

from plait.client import connect
from plait.client.cli.root import run
from tests.client.running import Outcome
from tests.daemons import Daemon

_numbers = itertools.count()


@pytest.fixture(scope="session")
def devices():
    """Two daemons for all the tests that leave them running; each test has its own database."""
    with tempfile.TemporaryDirectory(prefix="plait-") as folder:
        daemons = [Daemon(Path(folder) / name, name) for name in ("laptop", "phone")]
        try:
            yield [daemon.start() for daemon in daemons]
        finally:
            for daemon in daemons:
                if daemon.process:
                    daemon.stop()
        for daemon in daemons:
            assert "Traceback" not in daemon.log


@pytest.fixture
def laptop(devices):
    return devices[0]


@pytest.fixture
def phone(devices):
    return devices[1]


@pytest.fixture
def db(laptop):
    """The name of a new database on the laptop."""
    name = f"notes-{next(_numbers)}"
    laptop.call("db.create", name=name)
    return name


@pytest.fixture
def client(laptop):
    with connect(laptop.home) as client:
        yield client


@pytest.fixture
def notes(client, db):
    return client.database(db)


@pytest.fixture
def plait(laptop, capsys, monkeypatch):
    """Runs a command line in this process, against the laptop unless `on` names another."""

    def run_command(*args, stdin="", on=laptop, code=0):
        data = stdin.encode() if isinstance(stdin, str) else stdin
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        monkeypatch.setenv("PLAIT_HOME", str(on.home))
        capsys.readouterr()
        exit_code = run([str(arg) for arg in args])
        outcome = Outcome(*capsys.readouterr())
        assert exit_code == code, outcome
        return outcome

    return run_command
