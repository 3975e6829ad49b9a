import datetime
import decimal
import enum
import json

import pytest

from plait.client import InvalidError, TooLargeError


def nested(depth):
    value = 1
    for _ in range(depth):
        value = [value]
    return value


def cycle():
    value = {}
    value["self"] = value
    return value


def test_values_come_back_exactly(notes):
    values = [None, {}, [], "", 1, 1.0, True, -0.0, 1e300, 5e-324, 2**64, -(10**400), "007"]
    values += [{"": {"a\0b": [None, 1.0, 1]}}, "\u2028 🧵 \x1b", nested(100)]
    store = notes.kv("values")
    store.update({f"{number:02}": value for number, value in enumerate(values)})
    # As JSON text, 1, 1.0 and true differ, though they are equal in Python.
    assert json.dumps([store[key] for key in store]) == json.dumps(values)
    assert json.dumps(list(store.values())) == json.dumps(values)


def test_keys_come_back_exactly_and_in_order(notes):
    keys = ["a", "a\0", "a\0b", "a/b", "ab", "é", "🧵", "x" * 4096]
    notes.kv("keys").update(dict.fromkeys(keys, 0))
    assert list(notes.kv("keys")) == sorted(keys, key=str.encode)
    assert [key for key, _ in notes.kv("keys").scan("a\0")] == ["a\0", "a\0b"]


@pytest.mark.parametrize(
    ("value", "named"),
    [
        pytest.param(value, named, id=named)
        for value, named in [
            (float("nan"), "NaN"),
            ({"a": [float("-inf")]}, r"\['a'\]\[0\] is infinity"),
            ("\ud800", "lone surrogate"),
            ({"\udc00": 1}, "key with a lone surrogate"),
            ({1: "one"}, "key of type int"),
            ({None: 1}, "key of type NoneType"),
            (b"bytes", "bytes"),
            ((1, 2), "tuple"),
            ({1}, "set"),
            (datetime.date(2020, 1, 1), "date"),
            (decimal.Decimal(1), "Decimal"),
            (enum.IntEnum("Level", "LOW").LOW, "Level"),
            (10**5000, "digits"),
            (nested(101), "100"),
            (nested(5000), "nests"),
            (cycle(), "deep"),
        ]
    ],
)
def test_what_json_cannot_hold_is_refused_by_name(notes, value, named):
    with pytest.raises(InvalidError, match=named):
        notes.kv("values")["key"] = value
    with pytest.raises(InvalidError, match=named), notes.transaction() as tx:
        tx.kv("values")["fine"] = 1
        tx.kv("values")["key"] = value
    assert notes.info().entries == 1


def test_a_key_or_a_request_past_its_limit_is_refused(notes):
    with pytest.raises((InvalidError, TooLargeError), match=r"4,?096"):
        notes.kv("values")["x" * 4097] = 1
    with pytest.raises(TooLargeError, match="16,777,216"):
        notes.kv("values")["key"] = "x" * 2**24
    assert notes.info().entries == 1
