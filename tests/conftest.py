import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.daemons import Daemon

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=2000)
settings.load_profile("seeded")


@pytest.fixture
def new_daemon():
    """Makes daemons that are not started yet, and kills those that outlive the test."""
    made = []
    # pytest's own folders can be too long for a Unix socket's address.
    with tempfile.TemporaryDirectory(prefix="plait-") as folder:

        def make(name):
            made.append(Daemon(Path(folder) / name, name))
            return made[-1]

        yield make
        started = [daemon for daemon in made if daemon.process]
        for daemon in started:
            daemon.stop(signal.SIGKILL)
        for daemon in started:
            print(f"--- {daemon.name} ---\n{daemon.log[-4000:]}")
            assert "Traceback" not in daemon.log


@pytest.fixture
def start(new_daemon):
    """`start("laptop")` gives a running daemon on loopback."""
    return lambda name, *flags, **options: new_daemon(name).start(*flags, **options)
