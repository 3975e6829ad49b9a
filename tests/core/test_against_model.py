"""Every fast way to a state is held against the plain fold."""

from contextlib import ExitStack
from random import Random
from unittest.mock import patch

import pytest
from hypothesis import given

from plait.core import InvalidError, NotFoundError, Op, register_crdt
from plait.core.conflicts import conflicts_in
from plait.core.records import Family
from plait.core.snapshot import Snapshot
from plait.core.verifying import verify
from tests.core.devices import A, B, Device, W, exact, held, hexes, team
from tests.core.histories import KEYS, STORES, costly, grow, random_batches, seeds
from tests.core.plugins import CHAIN, Chain, chain_state
from tests.model import GONE, SETTINGS, Model, encode, granting

# Small enough that a history of forty entries passes each of them many times.
SMALL_LIMITS = {
    "deltas._CACHE_BYTES": 600,
    "graph._CACHED_NODES": 5,
    "graph._FLOOR_STEPS": 2,
    "graph._LANES_TRIED": 1,
    "access._CACHED_SETS": 2,
    "replica._CACHED_VERDICTS": 2,
    "stores._CACHED_SEEKS": 2,
    "key_folds._CHECKPOINT_EVERY": 3,
    "plugin_folds._CHECKPOINT_EVERY": 3,
    "plugin_folds._WIDEST_FRONTIER": 3,
}


def limits(values):
    stack = ExitStack()
    for name, value in values.items():
        stack.enter_context(patch(f"plait.core.{name}", value))
    return stack


def check_present(device, model):
    assert device.db.tips() == hexes(model.tips())
    assert device.void() == model.void()
    assert device.roles() == model.roles()
    assert device.state(*CHAIN) == chain_state(model)
    for store in STORES:
        assert exact(device.state(*store)) == exact(model.state(store))
        assert (store[1] in device.replica.stores.types_of(store[0])) == bool(model.writers(store))


def check_past(device, model, tips):
    at = hexes(tips)
    assert device.state(*CHAIN, at) == chain_state(model, tips)
    snapshot = Snapshot(device.replica, [device.replica.graph.require(tip) for tip in tips])
    for store in filter(model.writers, STORES):
        page = snapshot.scan(*store, "", None, 10, None, True)
        expected = model.state(store, tips, deleted=True)
        assert exact({item.key: held(item) for item in page.items}) == exact(expected)
        for key in KEYS:
            if key in model.state(store, tips):
                found = device.db.get(store[0], key, type=store[1], at=at)
                last = [e for e in model.writers(store, tips) if key in model.delta(store, e)][-1]
                assert (exact(found.value), found.entry) == (exact(expected[key]), last.hex())
            else:
                with pytest.raises(NotFoundError):
                    device.db.get(store[0], key, type=store[1], at=at)
    boundary = model.boundary(tips)
    assert device.db.merge_base(at) == (boundary and boundary.hex())
    for store in model.stores():
        name, type_name = store
        tops = model.store_tips(store, tips)
        assert device.db.store_tips(name, type=type_name, at=at) == hexes(tops)
        if tops:
            boundary = model.boundary(tops, store)
            found = device.db.merge_base(hexes(tops), store=name, type=type_name)
            assert found == (boundary and boundary.hex())


def check_histories(device, model):
    for store in model.stores().intersection(STORES):
        for key in KEYS:
            versions = device.db.history(store[0], key, type=store[1])
            found = [[bytes.fromhex(v.entry), held(v), v.void] for v in versions]
            assert exact(found) == exact([list(version) for version in model.history(store, key)])


def check_conflicts(device, model):
    found = {}
    for conflict in conflicts_in(device.replica, None, None):
        sides = [bytes.fromhex(version.entry) for version in conflict.versions]
        found.setdefault(((conflict.store, conflict.type), conflict.key), []).append(sides)
        assert len(sides) > 1
        assert sides == sorted(filter(model.counts, sides), key=model.order, reverse=True)
        assert not any(one in model.ancestors[other] for one in sides for other in sides)
    for store in STORES:
        for key in KEYS:
            unseen = model.unseen_writes(store, key)
            changes = [model.delta(store, entry_id)[key] for entry_id in unseen]
            differ = len(set(map(encode, changes))) > 1
            if store[1] in ("kv", "table"):
                assert found.get((store, key)) == ([unseen] if differ else None)
            elif len(unseen) < 2 or store[1] == "set":
                assert (store, key) not in found
            elif store[1] == "doc" and differ and all(type(c) in (str, int) for c in changes):
                assert (store, key) in found


def deliver_and_check(backend, model, chance):
    register_crdt(Chain())
    arrived = Model(max_links=model.max_links)
    with Device(backend) as device:
        for batch in random_batches(chance, model):
            assert device.add(batch) == len(batch)
            for raw in batch:
                arrived.add(raw)
            if chance.random() < 0.15:
                device.reopen()
            if chance.random() < 0.3:
                check_present(device, arrived)
        check_present(device, model)
        for _ in range(3):
            count = min(len(model.entries), chance.randint(1, 3))
            check_past(device, model, chance.sample(list(model.entries), count))
        check_histories(device, model)
        check_conflicts(device, model)
        assert verify(device.engine, model.id, None, lambda done, total: None) == []
        return device.records()


@pytest.mark.parametrize("granting_share", [0, 0.25], ids=["data", "flips"])
@costly
@given(seeds)
def test_any_graph_in_any_order(backend, granting_share, seed):
    chance, model = Random(f"{backend} {seed}"), team()
    grow(chance, model, chance.randint(1, 45), granting_share)
    with limits(SMALL_LIMITS if chance.random() < 0.8 else {}):
        deliver_and_check(backend, model, chance)


@costly
@given(seeds)
def test_more_tips_than_an_entry_can_link(seed):
    chance, model = Random(seed), team(max_links=2)
    for _ in range(4):
        model.write(B, [model.id], granting((W, "write")) | {CHAIN: b"7", STORES[0]: {"k": 1}})
    # One entry above each pair, so that the last has four tips of each store below it.
    for pair in hexes(model.tips())[:2], hexes(model.tips())[2:]:
        model.write(A, map(bytes.fromhex, pair))
    last = model.write(A, None, {CHAIN: b"8"})
    assert len(model.store_tips(CHAIN, [last])) == 3
    assert len(model.entries[last].settings) == 2 < len(model.store_tips(SETTINGS, [last]))
    grow(chance, model, 30, 0.15)
    with limits(SMALL_LIMITS | {"stores.MAX_LINKS": 2}):
        deliver_and_check("memory", model, chance)


def test_a_history_long_enough_for_the_real_checkpoints(backend):
    chance, model = Random(1), team()
    for _ in range(9):
        grow(chance, model, 25, 0.02, stores=(STORES[1], STORES[3], CHAIN))
        model.write(A)
    records = deliver_and_check(backend, model, chance)
    families = {key[4:5] for key, value in records.items() if value and key[:1] == b"d"}
    assert {Family.VERSIONS.value, Family.CHECKPOINTS.value} <= families


def test_boundary_is_on_every_path(model, new_device):
    store = ("log", "doc")

    def write(name, *parents):
        return model.write(A, parents, {store: {"last": name, "seen": {name: True}}})

    r = write("r", model.id)
    a, x = write("a", r), write("x", r)
    e = write("e", write("d", write("b", a)))
    f = write("f", write("c", a, x))
    db = new_device().db
    assert db.merge_base(hexes([e, f])) == db.merge_base(hexes([e, f]), store="log") == r.hex()
    assert db.get("log", "seen").value == dict.fromkeys("raxbdecf", True)
    assert db.get("log", "last").value == "e"


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (0, 2, 1), (2, 1, 0)])
def test_doc_merge_is_not_associative(model, device, order):
    branches = []
    for length, change in enumerate(({"a": 1}, GONE, {"b": 2})):
        branch = [model.id]
        for _ in range(length):
            branch.append(model.write(A, branch[-1:]))
        branches.append([*branch, model.write(A, branch[-1:], {("d", "doc"): {"k": change}})])
    for number in order:
        device.add(model.raws(branches[number]))
    assert device.state("d") == {"k": {"b": 2}}


def test_diamond(model, new_device):
    store = ("sums", "counter")
    top = model.write(A, None, {store: {"k": 1}})
    left, right = (
        model.write(A, [top], {store: {"k": 10}}),
        model.write(B, [top], {store: {"k": 100}}),
    )
    bottom = model.write(W, None, {store: {"k": 1000}})
    db = new_device().db
    assert db.merge_base(hexes([left, right]), store="sums") == top.hex()
    assert db.merge_base(hexes([left, bottom])) == top.hex()
    tips = [top], [left], [right], [left, right], [bottom]
    assert [db.get("sums", "k", at=hexes(at)).value for at in tips] == [1, 11, 101, 111, 1111]


def test_store_started_twice_has_no_boundary(model, new_device):
    starts = [model.write(key, [model.id], {("s", "kv"): {key.name: 1}}) for key in (A, B)]
    device = new_device()
    assert device.state("s") == {"A": 1, "B": 1}
    assert device.db.store_tips("s") == hexes(starts)
    assert device.db.merge_base(hexes(starts), store="s") is None
    assert device.db.merge_base(hexes(starts)) == model.id.hex()
    with pytest.raises(InvalidError, match="does not write store 's'"):
        device.db.merge_base(hexes([starts[0], model.id]), store="s")


def test_more_than_1024_tips(model, new_device):
    store = ("sums", "counter")
    # These two sort first, so an entry that chose its parents by order would leave them out.
    standing = [model.write(B, [model.id]), model.write(A, [model.id], granting((B, "admin:3")))]
    base = model.write(W, [model.id])
    wide = [model.write(W, [base], {store: {"k": 1}}) for _ in range(1030)]
    device = new_device(B)

    def commit(op):
        device.commit(op)
        return model.entries[model.add(list(device.db.entries())[-1])]

    first = commit(Op("put", "other", "k", 1))
    assert len(first.next) == 1024 and set(standing) < set(first.next)
    assert len(device.db.tips()) == 9
    second = commit(Op("increment", "sums", "k", 1))
    assert set(second.writes[store][0]) == set(sorted(wide, key=model.order)[-1024:])
    assert (len(device.db.tips()), len(device.db.store_tips("sums"))) == (1, 7)
    device.reopen()
    third = commit(Op("increment", "sums", "k", 1))
    assert set(third.writes[store][0]) == {second.id, *sorted(wide, key=model.order)[:6]}
    assert device.state("sums") == {"k": 1032}
