"""A real `plait ui` process."""

import subprocess
from contextlib import contextmanager

from tests.daemons import BIN


@contextmanager
def dashboard(daemon):
    """Yields the link that the command prints, and checks that it ends quietly."""
    command = [BIN / "plait", "ui", "--no-open", "--home", daemon.home]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    try:
        url = process.stdout.readline().strip()
        assert url, process.stderr.read()
        yield url
    finally:
        process.terminate()
        _, errors = process.communicate(timeout=30)
    assert process.returncode == 0
    assert "Traceback" not in errors
