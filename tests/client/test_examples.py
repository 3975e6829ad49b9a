import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from tests.client.running import spawn
from tests.daemons import wait_in_step

ROOT = Path(__file__).parents[2]


def finished(process, code=0):
    out, err = process.communicate(timeout=60)
    assert process.returncode == code, err
    return out + err


def test_two_devices_share_the_to_do_list(laptop, phone, db):
    def todo(daemon, *args):
        return spawn(daemon, "--db", db, *args, program=[sys.executable, ROOT / "examples/todo.py"])

    laptop.admit(phone, db)
    with todo(phone, "follow") as follower:
        try:
            assert follower.stdout.readline() == "(0 added in all)\n"
            finished(todo(laptop, "add", "Buy", "milk"))
            assert follower.stdout.readline() == "1. [ ] Buy milk\n"
        finally:
            follower.kill()
    finished(todo(phone, "done", "1"))
    wait_in_step(db, phone, laptop)
    assert finished(todo(laptop, "list")) == "1. [x] Buy milk\n(1 added in all)\n"
    assert "no task 2" in finished(todo(laptop, "done", "2"), 1)


@pytest.mark.skipif(not shutil.which("node") and "CI" not in os.environ, reason="needs Node")
def test_the_node_script_needs_only_the_socket(laptop, db):
    node = ["node", ROOT / "examples/visits.mjs"]
    for visits in (1, 2):
        output = finished(spawn(laptop, db, program=node))
        assert output == f'visits so far: {visits}\nvisitors: ["laptop"]\n'
    assert "not_found" in finished(spawn(laptop, "no-such-database", program=node), 1)


def test_the_manuals_python_runs(start):
    daemon = start("laptop")
    daemon.call("db.create", name="notes")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    assert len(blocks) > 3
    output = finished(spawn(daemon, "\n".join(blocks), program=[sys.executable, "-c"]))
    assert output.splitlines() == ["theme light", "edits 2"]
