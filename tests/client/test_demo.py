import contextlib
import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.client.running import PLAIT
from tests.daemons import wait_for


def demo(folder, *flags):
    env = {**os.environ, "TMPDIR": str(folder), "PLAIT_HOME": str(folder / "own")}
    return subprocess.Popen(
        [PLAIT, "demo", *flags], env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def test_the_demo_merges_and_cleans_up(tmp_path):
    process = demo(tmp_path, "--json")
    out, err = process.communicate(timeout=120)
    assert (process.returncode, err) == (0, "")
    held = json.loads(out)
    assert held["laptop"] == held["phone"]
    assert held["phone"]["people"] == {"ada": {"born": 1815, "city": "London"}}
    assert held["phone"]["stats"] == {"edits": 5}
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_demo_leaves_no_daemon_and_no_file(tmp_path, how):
    process = demo(tmp_path)
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    wait_for(lambda: len(children.read_text().split()) == 2)
    daemons = children.read_text().split()
    # While one daemon stands still, the demo cannot finish ahead of the signal.
    os.kill(int(daemons[0]), signal.SIGSTOP)
    wait_for(lambda: list(tmp_path.glob("*/phone/control.sock")))
    process.send_signal(how)
    with contextlib.suppress(ProcessLookupError):
        os.kill(int(daemons[0]), signal.SIGCONT)
    assert (process.communicate(timeout=60)[1], process.returncode) == ("", 130)
    assert [Path("/proc", pid).exists() for pid in daemons] == [False, False]
    assert list(tmp_path.iterdir()) == []
