"""The feed that watchers read."""

from contextlib import suppress
from random import Random
from unittest.mock import patch

from hypothesis import given

from plait.core import ForbiddenError, InvalidError, Op, register_crdt
from plait.core.history import changes_since
from tests.core.devices import A, B, Device, W, exact, held, team
from tests.core.histories import STORES, costly, grow, random_batches, seeds
from tests.core.plugins import CHAIN, Chain
from tests.core.test_ops import TYPES, random_op
from tests.model import GONE, granting

EVERY_STORE = (*STORES, CHAIN, *zip(TYPES, TYPES, strict=True))


class Watcher:
    def __init__(self, name=None, prefix=""):
        self.name, self.prefix = name, prefix
        self.cursor, self.state = 0, {}

    def read_some(self, device):
        changes, cursor = changes_since(device.replica, self.cursor, self.name, None, self.prefix)
        for change in changes:
            assert self.cursor < change.cursor <= cursor
            self.cursor = change.cursor
            self.state[change.store, change.type, change.key] = held(change)
        self.cursor = cursor
        return cursor != device.replica.state.cursor

    def check(self, device):
        while self.read_some(device):
            pass
        assert {
            place: exact(value) for place, value in self.state.items() if value is not GONE
        } == {
            (*store, key): exact(value)
            for store in EVERY_STORE
            for key, value in device.state(*store).items()
            if self.name in (None, store[0]) and key.startswith(self.prefix)
        }


@costly
@given(seeds)
def test_a_state_rebuilt_from_changes_equals_a_scan(backend, seed):
    register_crdt(Chain())
    chance, model = Random(f"{backend} {seed}"), team()
    grow(chance, model, 30, granting_share=0.25)
    eager, slow, narrow = Watcher(), Watcher(), Watcher("both", "k")
    with Device(backend) as device, patch("plait.core.history._CHANGES_EXAMINED", 3):
        for batch in random_batches(chance, model):
            device.add(batch)
            if chance.random() < 0.5:
                with suppress(ForbiddenError, InvalidError):
                    device.commit(random_op(chance), random_op(chance))
            if chance.random() < 0.2:
                device.reopen()
            if chance.random() < 0.4:
                eager.check(device)
            slow.read_some(device)
            narrow.read_some(device)
        for watcher in eager, slow, narrow, Watcher():
            watcher.check(device)


def test_changes_to_one_key_are_coalesced(device):
    for number in range(50):
        entry = device.commit(Op("put", "s", "k", number))
    changes, cursor = device.changes()
    assert [(c.key, c.value, c.entry, c.cursor) for c in changes] == [("k", 49, entry, cursor)]
    assert device.changes(cursor) == ([], cursor)


def test_watchers_hear_of_flips_both_ways(model, device):
    def news(cursor):
        changes, cursor = device.changes(cursor)
        return {change.key: held(change) for change in changes}, cursor

    kept = model.write(A, None, {("s", "kv"): {"old": 1}})
    model.write(W, None, {("s", "kv"): {"old": 2, "new": 2}})
    device.add(model.raws())
    _, cursor = news(0)
    model.write(B, [kept], granting((W, "revoked")))
    device.add(model.raws())
    found, cursor = news(cursor)
    assert found == {"old": 1, "new": GONE}
    device.add([model.forge(A, [kept], granting((B, "revoked")))])
    assert news(cursor)[0] == {"old": 2, "new": 2}
