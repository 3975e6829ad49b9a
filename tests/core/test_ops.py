"""Transactions: what each op does, what comes back, and what is refused."""

from random import Random

import pytest
from hypothesis import given

from plait.core import (
    AmbiguousError,
    ConflictError,
    Entry,
    InvalidError,
    NotFoundError,
    Op,
    TooLargeError,
)
from plait.core.snapshot import Snapshot
from tests.core.devices import A, B, Device, exact, team
from tests.core.histories import costly, seeds
from tests.core.test_deltas import nested
from tests.model import Model, decode, encode, set_order

TYPES = ("kv", "doc", "table", "counter", "set")
MEMBERS = (None, False, True, 1, 1.0, -2, "a", "B", [], {"a": 1})


def random_map(chance, depth=0):
    fields = chance.sample("ab", chance.randint(0, 2))
    return {field: random_value(chance, depth + 1) for field in fields}


def random_value(chance, depth=0):
    return (
        random_map(chance, depth) if chance.random() < 0.6 - depth / 5 else chance.choice(MEMBERS)
    )


def random_op(chance):
    """Each store is named after its type."""
    store, key = chance.choice((*TYPES, "doc", "doc", "set")), chance.choice("kkkl")
    path = chance.choices("ab", k=chance.randint(0, 2)) if store == "doc" else None
    if chance.random() < 0.25:
        return Op("delete", store, key, type=store, path=path)
    name, value = chance.choice(
        {
            "doc": [("put", random_value(chance)), ("merge", random_map(chance))],
            "counter": [(name, chance.randint(-3, 3)) for name in ("increment", "put")],
            "set": [(name, chance.choice(MEMBERS)) for name in ("add", "add", "remove", "remove")]
            + [("put", chance.choices(MEMBERS, k=3))],
        }.get(store, [("put", random_value(chance))])
    )
    return Op(name, store, key, value, store, path)


def merged(old, new):
    if type(old) is not dict or type(new) is not dict:
        return new
    return old | {field: merged(old.get(field), inner) for field, inner in new.items()}


def apply_plainly(store, op):
    """The op on a dict. Raises `TypeError` for a deletion through a value that is no map."""
    *way, key = op.key, *(op.path or ())
    for step in way:
        if type(store.setdefault(step, {})) is not dict:
            if op.op == "delete":
                raise TypeError
            store[step] = {}
        store = store[step]
    value = None if op.op == "delete" else decode(encode(op.value))
    if op.op == "delete":
        store.pop(key, None)
    elif op.op == "remove":
        if key in store:
            store[key] = [member for member in store[key] if encode(member) != encode(value)]
    elif op.type == "set":
        members = value if op.op == "put" else [*store.get(key, []), value]
        store[key] = sorted({encode(member): member for member in members}.values(), key=set_order)
    elif op.op == "increment":
        store[key] = store.get(key, 0) + value
    else:
        store[key] = merged(store.get(key), value) if op.op == "merge" else value


@costly
@given(seeds)
def test_ops_do_what_they_would_to_plain_dicts(backend, seed):
    chance, plain = Random(f"{backend} {seed}"), {store: {} for store in TYPES}
    with Device(backend) as device:
        device.add(team().raws())
        for _ in range(6):
            with device.db.transaction() as transaction:
                for op in (random_op(chance) for _ in range(chance.choice((1, 4, 25)))):
                    try:
                        apply_plainly(plain[op.store], op)
                    except TypeError:
                        with pytest.raises(InvalidError, match="no map"):
                            transaction.apply(op)
                    else:
                        transaction.apply(op)
                    found = {item.key: item.value for item in transaction.scan(op.store)}
                    assert exact(found) == exact(plain[op.store])
                    if op.key in found:
                        assert exact(transaction.get(op.store, op.key).value) == exact(
                            found[op.key]
                        )
            assert exact({store: device.state(store) for store in TYPES}) == exact(plain)
        model = Model(device.db.entries())
        assert exact({store: model.state((store, store)) for store in TYPES}) == exact(plain)


def test_delete_then_write_does_not_bring_old_fields_back(device):
    device.commit(Op("merge", "d", "k", {"old": 1, "in": {"old": 1}}))
    device.commit(Op("delete", "d", "k", path=["in"]), Op("merge", "d", "k", {"in": {"new": 2}}))
    assert device.state("d") == {"k": {"old": 1, "in": {"new": 2}}}
    device.commit(Op("delete", "d", "k"), Op("put", "d", "k", 3, path=["new"]))
    assert device.state("d") == {"k": {"new": 3}}
    assert device.db.get("d", "k", path=["new"]).value == 3
    with pytest.raises(NotFoundError, match="at the path"):
        device.db.get("d", "k", path=["new", "deeper"])
    with pytest.raises(InvalidError, match="list of texts"):
        device.db.get("d", "k", path="new")


@pytest.mark.parametrize(
    ("op", "type_name"),
    [
        (Op("put", "s", "k", 1), "kv"),
        (Op("put", "s", "k", 1, path=["a"]), "doc"),
        (Op("merge", "s", "k", {}), "doc"),
        (Op("insert", "s", value={}), "table"),
        (Op("increment", "s", "k", 1), "counter"),
        (Op("add", "s", "k", 1), "set"),
    ],
)
def test_the_first_op_chooses_the_type(device, op, type_name):
    device.commit(op)
    assert device.replica.stores.types_of("s") == [type_name]


@pytest.mark.parametrize("type_name", ["kv", "doc", "table"])
def test_values_and_keys_come_back_exactly(device, type_name):
    values = [None, {}, [], "", 1, 1.0, True, -0.0, 0.1, 1e308, 2**64, -(10**100), {"": {"": None}}]
    values += [nested(100), nested(100, lambda inner: [inner]), "\0\U0001f600"]
    keys = ["a", "a\0", "a\0\0", "a/b", "ab", "\0", "\uffff", "\U0001f600", "é" * 2048, "_"]
    written = dict(zip(keys + list("uvwxyz"), values, strict=True))
    device.commit(*(Op("put", "s", key, value, type_name) for key, value in written.items()))
    device.reopen()
    assert exact(device.state("s")) == exact(written)
    assert list(device.state("s")) == sorted(written, key=str.encode)
    assert [item.key for item in device.db.scan("s", prefix="a\0")] == ["a\0", "a\0\0"]
    for key, value in written.items():
        assert exact(device.db.get("s", key).value) == exact(value)


def test_values_are_copied_in_and_out(device):
    value = {"list": [1]}
    with device.db.transaction() as transaction:
        transaction.put("s", "k", value)
        value["list"].append("before the commit")
    device.db.get("s", "k").value["list"].append("after a read")
    device.db.history("s", "k")[0].value["list"].append("after a history")
    assert device.db.get("s", "k").value == device.db.history("s", "k")[0].value == {"list": [1]}


def cyclic():
    value = []
    value.append(value)
    return value


REFUSED = [
    *(
        (Op("put", "new", "k", value), words)
        for value, words in (
            (float("nan"), "NaN"),
            ([float("-inf")], "infinity"),
            ("\ud800", "lone surrogate"),
            ({"\udc00": 1}, "lone surrogate"),
            (nested(101), "deeper than 100"),
            (nested(2000), "deeper than 100"),
            (cyclic(), "deeper than 100"),
            ({1: 1}, "must be text"),
            (b"bytes", "no JSON value"),
            ((n for n in ()), "no JSON value"),
        )
    ),
    (Op("put", "new", "k", nested(100), path=["a"]), "deeper than 100"),
    (Op("add", "new", "k", nested(100)), "deeper than 100"),
    (Op("put", "new", "", 1), "key is empty"),
    (Op("put", "new", "é" * 2049, 1), "4 KiB"),
    (Op("put", "new", "\ud800", 1), "lone surrogate"),
    (Op("put", "new", "k", 1, path=[1]), "must be text"),
    (Op("put", "new", "k"), "`value` is missing"),
    (Op("put", "new", value=1), "`key` is missing"),
    (Op("delete", "new", "k", 1), "takes no `value`"),
    (Op("insert", "new", "k", {}), "its own `key`"),
    (Op("merge", "new", "k", 1), "needs a map"),
    (Op("increment", "new", "k", True), "only integers"),
    (Op("put", "new", "k", 1, "set"), "list of members"),
    (Op("swap", "new", "k", 1), "no such op"),
    (Op("put", "new", "k", 1, "unheard of"), "install its plug-in"),
    (Op("put", "", "k", 1), "name is empty"),
    (Op("put", "_settings", "name", "x"), "reserved"),
    (Op("put", "prefs", "k", 1, "doc"), "is a 'kv' store"),
    (Op("increment", "prefs", "k", 1), "takes only put, delete"),
    (Op("put", "prefs", "k", 1, path=["a"]), "needs a doc store"),
]


def test_refusals_name_their_cause_and_leave_nothing(device):
    good = Op("put", "prefs", "k", 1)
    before = device.records()
    for op, words in REFUSED:
        with pytest.raises(InvalidError, match=words):
            device.commit(good, op)
    for value, words in (10**4300, "4300 digits"), ("x" * 4 * 1024 * 1024, "over 4 MiB"):
        with pytest.raises(TooLargeError, match=words):
            device.commit(good, Op("put", "new", "k", value))
    assert device.records() == before

    with device.db.transaction() as transaction:
        transaction.apply(good)
        for op, _ in REFUSED:
            with pytest.raises(InvalidError):
                transaction.apply(op)
    assert [delta.name for delta in Entry(list(device.db.entries())[-1]).payload] == ["prefs"]


def test_a_counter_cannot_grow_past_what_apps_can_read(device):
    step = Op("increment", "n", "k", 6 * 10**4299)
    device.commit(step)
    with pytest.raises(TooLargeError, match="4300 digits"):
        device.commit(step)
    assert device.state("n") == {"k": step.value}


def test_a_transaction_is_one_entry_in_one_batch(device):
    before = device.probe.batches
    with device.db.transaction(note="why") as transaction:
        transaction.put("a", "k", 1)
        transaction.delete("b", "k")
    assert device.probe.batches == before + 1
    entry = Entry(list(device.db.entries())[-1])
    assert (entry.id.hex(), entry.note, len(entry.payload)) == (transaction.entry, "why", 2)
    with pytest.raises(InvalidError, match="has ended"):
        transaction.put("a", "k", 2)
    assert device.commit() is None and device.db.tips() == [transaction.entry]


def test_rows_sort_by_time_and_where_is_exact(device):
    rows = [{"n": 1}, {"n": 1.0}, {"n": True}, {"n": None}, {}, "no map", {"n": 1, "m": 2}]
    with device.db.transaction() as transaction:
        keys = [transaction.insert("t", row) for row in rows]
    assert list(device.state("t").items()) == list(zip(keys, rows, strict=True))
    for where, places in ({"n": 1}, [0, 6]), ({"n": None}, [3]), ({"n": 1, "m": 2}, [6]):
        assert [item.key for item in device.db.scan("t", where=where)] == [keys[n] for n in places]
    with pytest.raises(InvalidError, match="no JSON value"):
        device.db.scan("t", where={"n": object()})


@pytest.mark.parametrize("deleted", [False, True])
@pytest.mark.parametrize("limit", [1, 2, 100])
def test_pages_give_each_key_once(device, monkeypatch, limit, deleted):
    monkeypatch.setattr("plait.core.snapshot._KEYS_EXAMINED", 3)
    kept, gone = ["a", "a\0", "aa", "az"], [f"ab{number}" for number in range(7)]
    device.commit(*(Op("put", "s", key, 1) for key in [*kept, "A", "b"]))
    device.commit(*(Op("delete", "s", key) for key in gone))
    snapshot = Snapshot(device.replica)
    pages = [snapshot.scan("s", None, "a", None, limit, None, deleted)]
    while pages[-1].next is not None:
        pages.append(snapshot.scan("s", None, "a", pages[-1].next, limit, None, deleted))
    assert max(len(page.items) for page in pages) <= limit
    assert [item.key for page in pages for item in page.items] == sorted(kept + gone * deleted)


def test_expect(model, new_device):
    device = new_device()

    def swap(version, value):
        with device.db.transaction() as transaction:
            transaction.expect("s", "k", version)
            transaction.put("s", "k", value)
        return device.db.get("s", "k").version

    device.commit(Op("put", "other", "k", 1))
    first = swap(None, 1)
    second = swap(first, 1)
    for stale, words in (None, "exists"), (first, "has changed"):
        with pytest.raises(ConflictError, match=words):
            swap(stale, 2)
    # A concurrent write changes the version even where it loses.
    device.add([model.forge(B, [model.id], {("s", "kv"): {"k": "loser"}})])
    assert device.state("s") == {"k": 1}
    with pytest.raises(ConflictError):
        swap(second, 2)
    third = device.db.get("s", "k").version
    device.commit(Op("delete", "s", "k"))
    with pytest.raises(ConflictError, match="is absent"):
        swap(third, 2)
    assert swap(None, 3) not in (first, second, third)


def test_a_commit_on_chosen_parents_reads_and_links_from_there(device):
    first = device.commit(Op("increment", "n", "k", 1))
    aside = device.commit(Op("put", "other", "k", 1))
    last = device.commit(Op("increment", "n", "k", 10))
    with device.db.transaction(parents=[aside]) as transaction:
        transaction.apply(Op("increment", "n", "k", 100))
        assert transaction.get("n", "k").value == 101
    entry = Entry(list(device.db.entries())[-1])
    assert [link.hex() for link in entry.next + entry.payload[0].parents] == [aside, first]
    assert set(device.db.tips()) == {last, transaction.entry}
    assert device.state("n") == {"k": 111}
    for parents, error in ([], InvalidError), (["zz"], InvalidError), (["0" * 64], NotFoundError):
        with pytest.raises(error):
            device.commit(Op("put", "other", "k", 2), parents=parents)


def test_two_equal_commits_stay_two(model, device):
    entries = {device.commit(Op("increment", "n", "k", 1), parents=[model.id.hex()]) for _ in "123"}
    assert len(entries) == 3 and device.state("n") == {"k": 3}


@pytest.mark.parametrize("removal", [Op("remove", "s", "k", "m"), Op("delete", "s", "k")])
@pytest.mark.parametrize("longer", [0, 1])
def test_an_add_survives_a_concurrent_remove(new_device, removal, longer):
    adder, remover = pair = new_device(A), new_device(B)
    adder.commit(Op("add", "s", "k", "m"))
    remover.pull(adder)
    pair[longer].commit(Op("put", "other", "k", 1))
    adder.commit(Op("add", "s", "k", "m"))
    remover.commit(removal)
    adder.pull(remover)
    remover.pull(adder)
    assert adder.state("s") == remover.state("s") == {"k": ["m"]}
    remover.commit(Op("remove", "s", "k", "m"))
    assert remover.state("s") == {"k": []}


def test_one_name_with_two_types_loses_neither(new_device):
    first, second = new_device(A), new_device(B)
    first.commit(Op("put", "s", "k", "text"))
    second.commit(Op("increment", "s", "k", 1))
    first.pull(second)
    with pytest.raises(AmbiguousError, match="'counter' and 'kv'"):
        first.db.get("s", "k")
    with pytest.raises(AmbiguousError):
        first.commit(Op("put", "s", "k", 2))
    with pytest.raises(InvalidError):
        first.commit(Op("put", "s", "k", 2, "doc"))
    first.commit(Op("increment", "s", "k", 1, "counter"))
    assert (first.state("s", "kv"), first.state("s", "counter")) == ({"k": "text"}, {"k": 2})
