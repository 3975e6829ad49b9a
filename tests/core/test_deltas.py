"""The encodings of deltas, and what decoders do with bad ones."""

import logging
from contextlib import suppress
from random import Random

import pytest
from cbor2 import CBORTag
from hypothesis import given
from hypothesis import strategies as st

from plait.core import Entry, InvalidError, Op, cbor
from plait.core.crdts.registry import BUILT_IN
from tests.core.devices import A, Device, exact, team
from tests.core.histories import STORES, random_writes, seeds
from tests.core.test_entries import VALID
from tests.model import GONE, encode, replacing


def nested(depth, wrap=lambda inner: {"a": inner}):
    value = 1
    for _ in range(depth):
        value = wrap(value)
    return value


def last_delta(device):
    [delta] = Entry(list(device.db.entries())[-1]).payload
    return delta.data.hex(" ")


@pytest.mark.parametrize(
    ("op", "data"),
    [
        (Op("put", "s", "k", 1.5), "a1 61 6b f9 3e 00"),
        (Op("put", "s", "k", -0.0), "a1 61 6b f9 80 00"),
        (Op("put", "s", "k", 100000.0), "a1 61 6b fa 47 c3 50 00"),
        (Op("put", "s", "k", 2**64 - 1), "a1 61 6b 1b ff ff ff ff ff ff ff ff"),
        (Op("put", "s", "k", 2**64), "a1 61 6b c2 49 01 00 00 00 00 00 00 00 00"),
        (Op("put", "s", "k", -(2**64) - 1), "a1 61 6b c3 49 01 00 00 00 00 00 00 00 00"),
        (Op("put", "s", "k", {"aa": 1, "b": None}), "a1 61 6b a2 61 62 f6 62 61 61 01"),
        (Op("delete", "s", "k"), "a1 61 6b f7"),
        (Op("merge", "s", "k", {"a": 1}), "a1 61 6b a1 61 61 01"),
        (Op("put", "s", "k", {"a": 1}, "doc"), "a1 61 6b d9 70 6c a1 61 61 01"),
        (Op("delete", "s", "k", path=["a"]), "a1 61 6b a1 61 61 f7"),
        (Op("increment", "s", "k", -2), "a1 61 6b 21"),
    ],
)
def test_encodings_are_pinned(device, op, data):
    device.commit(op)
    assert last_delta(device) == data


def test_set_encoding_is_pinned(device, monkeypatch):
    monkeypatch.setattr("plait.core.crdts.sets.os.urandom", lambda size: b"\xdd" * size)
    dot = "48" + " dd" * 8
    device.commit(Op("add", "s", "k", "m"))
    assert last_delta(device) == f"a1 61 6b 82 f4 a1 42 61 6d 82 80 81 {dot}"
    device.commit(Op("remove", "s", "k", "m"))
    assert last_delta(device) == f"a1 61 6b 82 f4 a1 42 61 6d 82 81 {dot} 80"
    device.commit(Op("delete", "s", "k"))
    assert last_delta(device) == "a1 61 6b 82 f5 a0"


SOUND = {"kv": 1, "table": 1, "doc": 1, "counter": 1, "set": [False, {b"\x01": [[], [bytes(8)]]}]}
NO_VALUES = [
    b"bytes",
    float("nan"),
    float("inf"),
    {1: 1},
    [GONE],
    [replacing({})],
    CBORTag(1, 0),
    CBORTag(2, b"\x01"),
    CBORTag(35, "a*"),
    nested(101),
    nested(101, lambda inner: [inner]),
]
BROKEN_CHANGES = {
    "kv": [*NO_VALUES, {"a": GONE}, replacing({})],
    "table": NO_VALUES,
    "doc": [
        *NO_VALUES,
        replacing(1),
        replacing(replacing({})),
        {"a": replacing([])},
        nested(101, lambda inner: replacing({"a": inner})),
    ],
    "counter": [True, 1.0, "1", None, {}],
    "set": [
        GONE,
        [False],
        [0, {}],
        [False, {"text": [[], []]}],
        [False, {b"\x01": [[]]}],
        [False, {b"\x01": [[], [b"short"]]}],
        [False, {b"\x18\x01": [[], []]}],
        [False, {b"\xf7": [[], []]}],
        [False, {encode(nested(100)): [[], []]}],
    ],
}


@pytest.mark.parametrize("type_name", SOUND)
def test_a_broken_delta_changes_nothing_but_its_entry_is_valid(model, device, type_name, caplog):
    sound = SOUND[type_name]
    good = encode("k") + encode(sound)
    deltas = [
        *({"k": sound, "z": change} for change in BROKEN_CHANGES[type_name]),
        *({"k": sound, key: sound} for key in ("", "x" * 4097, "é" * 2049, 1, b"k")),
        b"",
        encode([{"k": sound}]),
        b"\xa1" + good + b"\0",
        b"\xa2" + good + good,
        b"\xbf" + good + b"\xff",
        b"\xb8\x01" + good,
        b"\xa2" + encode("z") + encode(sound) + good,
        b"\xa2" + good + b"\x63\xed\xa0\x80" + encode(sound),
        b"\xa2" + good + encode("z") + b"\xfb\x3f\xf8" + bytes(6),
        b"\xa2" + good + encode("z") + b"\x81" * 100_000 + b"\x01",
    ]
    for delta in deltas:
        caplog.clear()
        entry = model.write(A, None, {("s", type_name): delta, ("t", "counter"): {"k": 1}})
        with caplog.at_level(logging.WARNING):
            assert device.add(model.raws([entry])) == 1
        assert entry.hex() in caplog.text
        assert device.db.scan("s") == device.db.history("s", "k") == []
    assert device.state("t") == {"k": len(deltas)}
    device.add([model.forge(A, None, {("s", type_name): {"k": sound}})])
    assert list(device.state("s")) == ["k"]


def test_a_hundred_replacements_deep_is_sound(model, device):
    change = nested(100, lambda inner: replacing({"a": inner}))
    device.add([model.forge(A, None, {("s", "doc"): {"k": change}})])
    assert device.state("s") == {"k": nested(100)}


@st.composite
def mutations(draw, originals):
    data = bytearray(draw(originals))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        data[start : start + draw(st.integers(0, 2))] = draw(st.binary(max_size=2))
    return bytes(data)


@given(st.lists(st.binary() | mutations(st.sampled_from(VALID)), min_size=10))
def test_any_bytes_are_an_entry_or_a_refusal(samples):
    with Device("memory") as device:
        device.add(VALID)
        for raw in samples:
            with suppress(InvalidError):
                assert Entry(raw).raw == raw
                assert device.add([raw]) == 0


def test_every_byte_of_an_entry_matters():
    with Device("memory") as device:
        device.add(VALID[:3])
        raw = VALID[3]
        for place in range(len(raw)):
            for altered in raw[:place], raw[:place] + bytes([raw[place] ^ 1]) + raw[place + 1 :]:
                with pytest.raises(InvalidError):
                    device.add([altered])
        assert device.add([raw]) == 1


def sound_deltas(store):
    def draw(seed):
        delta = random_writes(Random(seed), [store]).get(store, {})
        return delta if isinstance(delta, bytes) else encode(delta)

    return seeds.map(draw)


@pytest.mark.parametrize("store", STORES, ids=lambda store: store[1])
@given(st.data())
def test_any_bytes_are_a_delta_or_broken_as_the_model_says(store, data):
    crdt, model = BUILT_IN[store[1]], team()
    for sample in data.draw(st.lists(st.binary() | mutations(sound_deltas(store)), min_size=5)):
        try:
            delta = crdt.decode(sample)
        except InvalidError:
            delta = {}
        else:
            assert crdt.encode(delta) == sample
        expected = model.fold(store, [model.write(A, [model.id], {store: sample})])
        assert exact(dict(crdt.view(crdt.merge({}, delta)))) == exact(expected)


@pytest.mark.parametrize("fault", [MemoryError, RecursionError])
def test_a_delta_that_this_process_cannot_decode_fails_its_batch_and_is_not_skipped(
    new_device, monkeypatch, fault
):
    writer, reader = new_device(), new_device()
    with writer.db.transaction() as transaction:
        transaction.put("s", "k", 2**70)
    entries = list(writer.db.entries())

    def exhausted(*_):
        raise fault

    with monkeypatch.context() as patched:
        patched.setitem(cbor.DELTA._tags, 2, exhausted)
        with pytest.raises(fault):
            reader.add(entries)
    reader.add(entries)
    assert reader.db.get("s", "k").value == 2**70
