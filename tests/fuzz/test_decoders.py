"""Each input gives a value or the project's own error. `make fuzz` digs deeper."""

import json

import cbor2
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plait.protocol.control.methods import METHODS
from tests.fuzz import targets
from tests.protocol.samples import DB, ENCODINGS

many = settings(max_examples=200)

any_text = st.text(st.characters(), max_size=5)
scalars = st.none() | st.booleans() | st.integers() | st.floats()
json_values = st.recursive(
    scalars | any_text | st.just("\ud800"),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(any_text, inner, max_size=3),
    max_leaves=5,
)
cbor_values = st.recursive(
    scalars
    | st.text(max_size=5)
    | st.binary(max_size=5)
    | st.sampled_from([DB, bytes(16), cbor2.undefined, cbor2.CBORSimpleValue(7), 2**64 - 1]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.integers() | st.binary(max_size=2), inner, max_size=2)
        | st.builds(cbor2.CBORTag, st.integers(0, 300), inner)
    ),
    max_leaves=5,
)


@st.composite
def damaged(draw, samples):
    data = bytearray(draw(st.sampled_from(samples)))
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(data)))
        data[start : start + draw(st.sampled_from([0, 1, 1, 4, 999]))] = draw(st.binary(max_size=4))
    return bytes(data)


@pytest.mark.parametrize("name", targets.TARGETS)
@many
@given(data=st.data())
def test_damaged_samples_and_noise(name, data):
    target, samples = targets.TARGETS[name]
    target(data.draw(damaged(samples) | st.binary()))


@many
@given(st.sampled_from([text for _, text in ENCODINGS]), st.integers(0, 8), cbor_values)
def test_a_message_with_any_value_in_one_place(text, place, value):
    fields = cbor2.loads(bytes.fromhex(text))
    fields[place : place + 1] = [value]
    targets.frame(cbor2.dumps(fields))


@many
@given(st.integers(0, 4), cbor_values)
def test_a_ticket_with_any_value_in_one_place(place, value):
    fields = [DB, DB, bytes(16), [["host", 1]]]
    fields[place : place + 1] = [value]
    targets.ticket(cbor2.dumps(fields))


@many
@given(st.sampled_from(sorted(METHODS)), json_values, st.data())
def test_a_request_with_any_values(method, request_id, data):
    names = st.sampled_from([*METHODS[method].params.__struct_fields__, "\ud800"])
    params = data.draw(st.dictionaries(names, json_values | st.just("notes")) | json_values)
    message = {"jsonrpc": "2.0", "id": request_id, "method": method, "params": params}
    targets.request(json.dumps(message).encode())
