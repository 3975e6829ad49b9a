"""Last-writer-wins never hides a loss."""

from random import Random

import pytest
from hypothesis import example, given

from plait.core import InvalidError, Op
from plait.core.conflicts import ops_to_keep
from tests.core.devices import A, B, C, Device, W, exact, held, team
from tests.core.histories import STORES, grow, seeds
from tests.model import GONE, granting, replacing

DOC = ("d", "doc")


def apart(model, store, *changes):
    """Concurrent writes to the key `k`. Each is on a longer branch than the one before."""
    base, written = sorted(model.tips()), []
    for key, change in zip((A, B, C), changes, strict=False):
        written.append(model.write(key, base, {store: {"k": change}}))
        base = [model.write(W, base)]
    return written


def shown(device):
    return [(c.path or [], [held(v) for v in c.versions]) for c in device.db.conflicts()]


def keep(device, store, entry, key="k"):
    replica = device.replica
    chosen = replica.graph.require(entry)
    device.commit(*ops_to_keep(replica, replica.stores.get(*store), key, chosen))


@pytest.mark.parametrize(
    ("type_name", "loser", "winner", "expected"),
    [
        ("kv", 1, 2, [([], [2, 1])]),
        ("kv", 1, 1.0, [([], [1.0, 1])]),
        ("kv", {"a": 1}, {"a": 1}, []),
        ("kv", None, GONE, [([], [GONE, None])]),
        ("kv", GONE, GONE, []),
        ("table", {"a": 1}, {"b": 1}, [([], [{"b": 1}, {"a": 1}])]),
        ("doc", {"a": 1}, {"b": 1}, []),
        ("doc", {"a": 1, "b": 1}, {"a": 2, "b": 1}, [(["a"], [2, 1])]),
        ("doc", {"a": {"x": 1}}, {"a": GONE}, [(["a"], [GONE, {"x": 1}])]),
        ("doc", {"a": 5}, {"a": {"x": 1}}, [(["a"], [{"x": 1}, 5])]),
        ("doc", {"a": {}}, {"a": {"x": 1}}, []),
        ("doc", {"a": 1}, replacing({"b": 1}), [([], [{"b": 1}, {"a": 1}])]),
        ("doc", {"a": 1}, replacing({"a": 1, "b": 1}), []),
        ("doc", GONE, {"a": 1}, [([], [{"a": 1}, GONE])]),
        ("counter", 1, 2, []),
        ("counter", 1, GONE, [([], [GONE, 1])]),
    ],
)
def test_what_is_a_conflict(model, new_device, type_name, loser, winner, expected):
    apart(model, ("s", type_name), loser, winner)
    device = new_device()
    assert repr(shown(device)) == repr(expected)
    device.commit(Op("put", "s", "other key", 1))
    assert repr(shown(device)) == repr(expected)
    device.commit(Op("put", "s", "k", 7))
    assert shown(device) == []


def test_a_later_write_to_another_field_does_not_hide_a_conflict(model, new_device):
    loser, winner = apart(model, DOC, {"a": 1}, {"a": 2})
    for number in range(40):
        winner = model.write(B, [winner], {DOC: {"k": {"b": number}}})
    model.write(A, [loser], {DOC: {"k": {"c": 0}}})
    assert shown(new_device()) == [(["a"], [2, 1])]


def test_a_branch_that_came_to_agree_is_no_conflict(model, new_device):
    loser, _ = apart(model, DOC, {"a": 1}, {"a": 2})
    model.write(A, [loser], {DOC: {"k": {"a": 2}}})
    assert shown(new_device()) == []


def test_a_void_write_is_no_side_and_resolves_nothing(model, new_device):
    apart(model, ("s", "kv"), 1, 2)
    model.write(A, [model.id], granting((C, "revoked")))
    model.write(
        C, [e for e in model.tips() if not model.entries[e].grants], {("s", "kv"): {"k": 3}}
    )
    assert shown(new_device()) == [([], [2, 1])]


@pytest.mark.parametrize("side", range(3))
def test_keeping_any_side(model, new_device, side):
    values = "first", GONE, "third"
    written = apart(model, ("s", "kv"), *values)
    device = new_device()
    keep(device, ("s", "kv"), written[side])
    assert device.state("s").get("k", GONE) == values[side]
    assert shown(device) == []


def test_keeping_a_side_leaves_the_fields_that_merged(model, new_device):
    loser, winner = apart(model, DOC, {"a": 1, "b": GONE, "left": 1}, {"a": 2, "b": 2, "right": 2})
    device = new_device()
    with pytest.raises(InvalidError, match="does not write key"):
        keep(device, DOC, model.id)
    keep(device, DOC, loser)
    assert device.state("d") == {"k": {"a": 1, "left": 1, "right": 2}}
    assert shown(device) == []
    # With no conflict left, the whole key comes back as it was on that branch.
    keep(device, DOC, winner)
    assert device.state("d") == {"k": {"a": 2, "b": 2, "right": 2}}


def test_keeping_a_field_inside_a_contested_replacement(model, new_device):
    replaced, _ = apart(model, DOC, replacing({"a": 1}), {"b": 2})
    chosen = model.write(A, [replaced], {DOC: {"k": {"b": 1}}})
    device = new_device()
    assert [path for path, _ in shown(device)] == [[], ["b"]]
    keep(device, DOC, chosen)
    assert device.state("d") == {"k": {"a": 1, "b": 1}}


@example(116)
@example(348)
@given(seeds)
def test_every_side_that_is_shown_can_be_kept(seed):
    chance, model = Random(seed), team()
    grow(chance, model, 12, stores=STORES[:4])
    with Device("memory") as device:
        device.add(model.raws())
        while conflicts := device.db.conflicts():
            conflict = chance.choice(conflicts)
            store, version = (conflict.store, conflict.type), chance.choice(conflict.versions)
            keep(device, store, bytes.fromhex(version.entry), conflict.key)
            assert len(device.db.conflicts()) < len(conflicts)
            value = device.state(*store)
            for step in conflict.key, *(conflict.path or ()):
                value = value.get(step, GONE) if type(value) is dict else GONE
            assert exact(value) == exact(held(version))
