"""Store types from outside."""

import itertools

import pytest

from plait.core import InvalidError, Op, check_crdt, register_crdt
from plait.core.verifying import verify
from tests.core.devices import A, B, held
from tests.core.plugins import CHAIN, Chain, chain_state

METHODS = ("empty", "merge", "encode", "decode", "delta", "view", "combine")


def mix(number):
    return Op("mix", "mixed", value=number, type="chain")


def variant(**members):
    return type("Variant", (Chain,), members)()


def raising(error):
    def method(*_):
        raise error

    return method


def watched(device, since=0):
    return {change.key: held(change) for change in device.changes(since, "mixed")[0]}


def test_ops_reads_and_history(device):
    register_crdt(Chain())
    first = device.commit(mix(1))
    with device.db.transaction() as transaction:
        transaction.apply(mix(2))
        transaction.apply(Op("mix", "mixed", value=3))
        assert transaction.get("mixed", "number").value == 33 * 31 + 3
    assert device.db.state("mixed", Chain()) == 1026
    assert device.db.state("mixed", Chain(), at=[first]) == 1
    assert device.state("mixed") == {"number": 1026, "class 0": True}
    assert [(v.entry, held(v)) for v in device.db.history("mixed", "number")] == [
        (transaction.entry, 1026),
        (first, 1),
    ]
    with pytest.raises(InvalidError, match="takes only `mix`"):
        device.commit(Op("put", "mixed", "k", 1))


def test_an_unknown_type_is_kept_and_relayed_until_its_plugin_comes(model, new_device):
    for number in range(70):
        model.write((A, B)[number % 2], None, {CHAIN: b"%d" % number, ("s", "kv"): {"k": number}})
    device = new_device()
    assert device.state("s") == {"k": 69}
    assert list(device.db.entries()) == model.raws()
    with pytest.raises(InvalidError, match="install its plug-in"):
        device.db.get("mixed", "number")
    cursor = device.changes()[1]
    register_crdt(Chain())
    assert device.state("mixed") == watched(device, cursor) == chain_state(model)


@pytest.mark.parametrize("reopen", [False, True])
def test_a_new_version_folds_afresh(model, new_device, reopen):
    register_crdt(Chain())
    for _ in range(70):
        model.write(A, None, {CHAIN: b"1"})
    device = new_device()
    if reopen:
        device.reopen()
    changed = {"merge": lambda _, state, delta: state + delta, "decode": lambda _, d: 2 * int(d)}
    register_crdt(variant(version=2, encode=lambda _, value: b"%d" % (value // 2), **changed))
    assert device.db.get("mixed", "number").value == watched(device)["number"] == 140


@pytest.mark.parametrize("error", [RuntimeError("on purpose"), SystemExit("on purpose")])
@pytest.mark.parametrize("method", METHODS)
def test_a_plugin_that_raises_harms_no_other_store(model, device, method, error):
    register_crdt(variant(**{method: raising(error)}))
    with pytest.raises(InvalidError, match=r"'chain' plug-in raised .* on purpose"):
        device.commit(Op("put", "s", "local", 1), mix(1), mix(2))
    assert device.db.tips() == [model.id.hex()]

    for _ in range(70):
        model.write(B, None, {CHAIN: b"5", ("n", "counter"): {"k": 1}})
    assert device.add(model.raws()) == 70
    if method in ("empty", "view"):
        with pytest.raises(InvalidError, match="on purpose"):
            device.db.scan("mixed")
    else:
        expected = {} if method in ("merge", "decode") else chain_state(model)
        assert device.state("mixed") == watched(device) == expected
    device.commit(Op("increment", "n", "k", 1))
    assert device.state("n") == {"k": 71}
    assert verify(device.engine, model.id, None, lambda done, total: None) == []

    register_crdt(variant(version=2))
    assert device.state("mixed") == watched(device) == chain_state(model)


def test_a_checkpoint_that_does_not_decode_is_passed_over(model, new_device):
    register_crdt(variant(encode=lambda _, value: b"not a number"))
    for _ in range(70):
        model.write(A, None, {CHAIN: b"5"})
    device = new_device()
    device.reopen()
    model.write(A, None, {CHAIN: b"6"})
    device.add(model.raws())
    assert device.state("mixed") == chain_state(model)


@pytest.mark.parametrize("view", [{"": 1}, {"k": float("nan")}, {"k": {1, 2}}, None])
def test_a_view_of_no_json_is_refused(model, device, view):
    register_crdt(variant(view=lambda _, state: view))
    with pytest.raises(InvalidError, match="'chain' plug-in"):
        device.commit(mix(1))
    assert device.db.tips() == [model.id.hex()]


@pytest.mark.parametrize(
    "crdt", [Chain, variant(name="kv"), variant(name=""), variant(version=0), variant(version="1")]
)
def test_registration_is_checked(crdt):
    with pytest.raises(InvalidError):
        register_crdt(crdt)


class Mutating(Chain):
    def empty(self):
        return []

    def delta(self, state, op):
        return [op.value]

    def merge(self, state, delta):
        state += delta
        return state

    def combine(self, state, first, second):
        return first + second

    def encode(self, value):
        return bytes(value)

    def decode(self, data):
        return list(data)

    def view(self, state):
        return {"all": state}


TICKS = itertools.count()


@pytest.mark.parametrize(
    ("crdt", "words"),
    [
        (Mutating(), "merge changes its arguments"),
        (variant(encode=lambda _, value: b"%d %d" % (value, next(TICKS))), "encode is not determ"),
        (variant(merge=lambda _, state, delta: next(TICKS)), "merge is not deterministic"),
        (variant(view=lambda _, state: {"k": next(TICKS)}), "view is not deterministic"),
        (variant(empty=lambda _: next(TICKS)), "empty is not deterministic"),
        (variant(decode=lambda _, data: int(data) % 1000), "round trip"),
        (variant(combine=lambda _, state, first, second: second), "combine differs"),
        (variant(view=lambda _, state: {"k": (state,)}), "view gives .* no JSON value"),
        (variant(view=lambda _, state: {"": state}), "view gives .* key is empty"),
    ],
)
def test_check_crdt_names_each_kind_of_fault(crdt, words):
    with pytest.raises(AssertionError, match=words):
        check_crdt(crdt, [mix(1), mix(2)])


def test_check_crdt_passes_a_sound_type():
    sound = variant(merge=lambda _, state, delta: (state * 31 + delta) % 1_000_003)
    assert check_crdt(sound, [mix(1), mix(2)]) is None
    with pytest.raises(ValueError, match="at least one op"):
        check_crdt(sound, [])
