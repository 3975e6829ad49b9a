"""Each released format's home must open whole in this release."""

import json
import shutil
from pathlib import Path

import pytest

from plait.core.leveldb import FORMAT_VERSION
from tests.daemon.scenes import assert_sound
from tests.homes.write import answers


def within(old, new):
    """Whether `new` is `old`, but for fields that a later release has added."""
    if isinstance(old, dict):
        return all(name in new and within(value, new[name]) for name, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(within, old, new))
    return type(old) is type(new) and old == new


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_released_home_reads_as_it_did_and_takes_writes(new_daemon, version):
    folder = Path(__file__).with_name(f"format-{version}")
    expected = json.loads((folder / "expected.json").read_text())
    daemon = new_daemon("laptop")
    shutil.copytree(folder / "home", daemon.home)
    found = answers(daemon.start(), expected["past"])
    assert [name for name, old in expected["answers"].items() if not within(old, found[name])] == []
    assert_sound(daemon)

    daemon.call(
        "commit", db="notes", ops=[{"op": "increment", "store": "stats", "key": "n", "value": 1}]
    )
    daemon.call("watch", db="notes", since=expected["cursor"])
    change = daemon.rpc.read()["params"]
    assert (change["store"], change["value"]) == ("stats", sum(range(12)) + 1)
