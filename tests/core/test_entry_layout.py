"""The entry reader matches bytes. These hold it against cbor2's reading of the same bytes."""

import tracemalloc

import cbor2
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plait.core import Entry, InvalidError

PREFIX = bytes.fromhex("0001711220")
# Either side of each step in the length of a CBOR head.
EDGES = [0, 23, 24, 255, 256, 65535, 65536, 2**32 - 1, 2**32, 2**64 - 1]
sizes = st.sampled_from([0, 1, 23, 24, 255, 256])
texts = st.text(max_size=4) | sizes.map("n".__mul__)


def links(least=0):
    def make(count):
        return [cbor2.CBORTag(42, PREFIX + n.to_bytes(32)) for n in range(count, 0, -1)]

    return st.sampled_from([least, 1, 2, 23, 24]).map(make)


deltas = st.fixed_dictionaries(
    {
        "name": texts.map("s".__add__),
        "type": texts,
        "data": st.binary(max_size=50) | sizes.map(bytes),
        "parents": links(),
    }
)
entries = st.fixed_dictionaries(
    {
        "v": st.just(1),
        "sig": st.binary(min_size=64, max_size=64),
        "tag": st.binary(min_size=32, max_size=32),
        "meta": st.fixed_dictionaries(
            {"time": st.sampled_from(EDGES + [-1 - edge for edge in EDGES]), "settings": links()},
            optional={"note": texts},
        ),
        "next": links(1),
        "refs": links(),
        "clock": st.sampled_from(EDGES),
        "payload": st.lists(deltas, max_size=3, unique_by=lambda delta: delta["name"]).map(
            lambda found: sorted(found, key=lambda delta: delta["name"])
        ),
        "identity": st.binary(min_size=32, max_size=32),
    }
)


def encode_again(entry):
    def linked(ids):
        return [cbor2.CBORTag(42, PREFIX + each) for each in ids]

    note = {} if entry.note is None else {"note": entry.note}
    fields = {
        "v": 1,
        "sig": entry.raw[10:74],
        "tag": entry.tag,
        "meta": {"time": entry.time, "settings": linked(entry.settings), **note},
        "next": linked(entry.next),
        "refs": linked(entry.refs),
        "clock": entry.clock,
        "payload": [
            delta._asdict() | {"parents": linked(delta.parents)} for delta in entry.payload
        ],
        "identity": entry.identity,
    }
    return cbor2.dumps(fields, canonical=True)


@settings(max_examples=200)
@given(entries)
def test_every_canonical_entry_is_read_as_it_was_written(fields):
    raw = cbor2.dumps(fields, canonical=True)
    assert encode_again(Entry(raw)) == raw


def variants(raw):
    for at, byte in enumerate(raw):
        yield raw[:at]
        yield raw[:at] + raw[at + 1 :]
        for other in byte ^ 1, byte ^ 0x20, 0xFF:
            yield raw[:at] + bytes([other]) + raw[at + 1 :]
        # The same number under a longer head.
        if byte & 0x1F < 24:
            yield raw[:at] + bytes([byte & 0xE0 | 24, byte & 0x1F]) + raw[at + 1 :]
        elif byte & 0x1F < 27:
            yield raw[:at] + bytes([byte + 1]) + bytes(1 << (byte & 3)) + raw[at + 1 :]


@settings(max_examples=12)
@given(
    entries.map(lambda fields: cbor2.dumps(fields, canonical=True)).filter(lambda r: len(r) < 900)
)
def test_whatever_is_accepted_is_canonical(raw):
    for variant in variants(raw):
        try:
            entry = Entry(variant)
        except InvalidError:
            continue
        assert encode_again(entry) == variant


def test_a_large_entry_of_the_wrong_shape_is_refused_without_building_it():
    count = 4 * 2**20 - 5
    raw = b"\x9a" + count.to_bytes(4) + b"\x80" * count
    tracemalloc.start()
    try:
        with pytest.raises(InvalidError, match="canonical encoding"):
            Entry(raw)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
