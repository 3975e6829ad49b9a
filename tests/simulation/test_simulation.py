import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from plait.core.key_folds import KeyFolds
from plait.core.plugin_folds import PluginFolds
from plait.core.records import Records
from plait.protocol.sync import Sync
from plait.protocol.topic import Topic
from tests.simulation.disk import Disk
from tests.simulation.story import simulate

QUICK_SEEDS = 100
FAULTS = (
    "clones",
    "crashes",
    "cuts",
    "disk failures",
    "forked entries",
    "invalid entries",
    "joins",
    "partitions",
    "pauses",
    "peers refused",
    "revocations",
    "void entries",
)


def test_the_quick_seeds_meet_every_fault_and_survive_it():
    totals = Counter()
    for seed in range(QUICK_SEEDS):
        try:
            totals.update(simulate(seed)[0])
        except Exception as error:
            error.add_note(f"python -m tests.simulation --replay {seed}")
            raise
    assert [fault for fault in FAULTS if totals[fault] < 5] == []


def test_a_seed_replays_exactly_in_any_process():
    lines = []
    digest = simulate(7, lines.append)[1]
    assert simulate(7)[1] == digest != simulate(8)[1]
    for hash_seed in ("1", "2"):
        replay = subprocess.run(
            [sys.executable, "-m", "tests.simulation", "--replay", "7"],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            capture_output=True,
            text=True,
            check=True,
        )
        assert replay.stdout.splitlines() == [*lines, f"digest of all traffic: {digest}"]


def assert_caught(problem):
    with pytest.raises(AssertionError, match=problem):
        for seed in range(QUICK_SEEDS):
            simulate(seed)


def test_it_catches_a_fold_from_an_ancestor_that_is_no_boundary(monkeypatch):
    checkpoint = PluginFolds._checkpoint

    def of_any_common_ancestor(self, store, crdt, node, frontier):
        return checkpoint(self, store, crdt, node, [node.seq])

    monkeypatch.setattr(PluginFolds, "_checkpoint", of_any_common_ancestor)
    assert_caught("journal on .* is not the plain fold")


def test_it_catches_a_key_folded_in_order_of_arrival(monkeypatch):
    monkeypatch.setattr(KeyFolds, "_sorts_last", lambda *_: True)
    assert_caught("is not the plain fold")


def test_it_catches_a_batch_that_is_not_synced(monkeypatch):
    sync = Disk.sync
    monkeypatch.setattr(Disk, "sync", lambda disk: len(disk._undo) > 2 and sync(disk))
    assert_caught("lost an answered commit|lost what it had announced")


def test_it_catches_an_answer_given_before_the_batch_is_written(monkeypatch):
    flush = Records.flush
    monkeypatch.setattr(Records, "flush", lambda self: len(self.pending) > 25 and flush(self))
    monkeypatch.setattr("tests.simulation.story.Story.fail_disk", lambda *_: None)
    assert_caught("lost an answered commit|lost what it had announced")


def test_it_catches_a_lost_wake_up(monkeypatch):
    monkeypatch.setattr(Sync, "changed", lambda *_: None)
    assert_caught("is quiet, but the tips differ|does not know that it is in step")


def test_it_catches_a_device_that_talks_to_the_revoked(monkeypatch):
    admits = Topic.admits

    def anybody_ever_granted(self, device):
        return device in self.replica.access.grants_to or admits(self, device)

    monkeypatch.setattr(Topic, "admits", anybody_ever_granted)
    assert_caught("which it does not count as a member")
