"""How a row maps to a key and its value, in both directions, and what a store can hold."""

from typing import Any, NamedTuple

import cbor2

from plait.client.errors import InvalidError
from plait.client.files.errors import BadFile, quoted
from plait.client.files.text import TOO_LARGE
from plait.client.limits import MAX_DEPTH, MAX_ENTRY_BYTES, MAX_KEY_BYTES
from plait.client.values import checked

# An exported row carries its key in one field and, unless its value is a map, that in another.
KEY_FIELD = "_key"
VALUE_FIELD = "_value"

TOO_DEEP = f"this value nests more than {MAX_DEPTH} deep"
# The rest of an entry is for its signature, the store's name and some hundred links.
_MAX_ROW_BYTES = MAX_ENTRY_BYTES - 8 * 1024
# What a set stores beside each member: the random mark of its add, and the lists around that.
_SET_MEMBER_BYTES = 16


class Found(NamedTuple):
    """A member of a JSON object, or, with no key, a row."""

    line: int
    key: str | None
    value: Any


def is_flat(value: Any) -> bool:
    """Whether the value's own fields can stand beside the key in a row."""
    return isinstance(value, dict) and KEY_FIELD not in value and VALUE_FIELD not in value


def to_row(key: str, value: Any) -> dict[str, Any]:
    return {KEY_FIELD: key, **value} if is_flat(value) else {KEY_FIELD: key, VALUE_FIELD: value}


def from_row(row: Any, key_column: str | None) -> tuple[str | None, Any]:
    """The key, if the row has one, and the value."""
    if not isinstance(row, dict):
        raise BadFile('a row must be an object, such as {"name": "Ada"}')
    if key_column not in (None, KEY_FIELD):
        return _key_in(row, key_column), row
    if key_column is None and KEY_FIELD not in row:
        return None, row
    key = _key_in(row, KEY_FIELD)
    fields = {name: value for name, value in row.items() if name != KEY_FIELD}
    return key, fields[VALUE_FIELD] if fields.keys() == {VALUE_FIELD} else fields


def _key_in(row: dict[str, Any], column: str) -> str:
    if column not in row:
        names = ", ".join(quoted(name) for name in list(row)[:20]) or "none"
        raise BadFile(f"this row has no {quoted(column)} for --key; its fields are {names}")
    key = row[column]
    if type(key) not in (str, int):
        raise BadFile(f"the key in {quoted(column)} must be text or an integer")
    return str(key)


def stored_bytes(key: str | None, value: Any, store_type: str) -> int:
    """The room that a key and its value take in an entry. Raises if no entry can hold them."""
    if _nests_too_deep(value):
        raise BadFile(TOO_DEEP)
    try:
        key_bytes = 0 if key is None else len(checked(key, "the key").encode())
        size = key_bytes + len(cbor2.dumps(checked(value, "the value"), canonical=True))
    except InvalidError as error:
        raise BadFile(error.message) from None
    if key == "":
        raise BadFile("the key is empty")
    if key_bytes > MAX_KEY_BYTES:
        raise BadFile(f"the key takes {key_bytes:,} bytes, and the limit is {MAX_KEY_BYTES:,}")
    if store_type == "set":
        size += _SET_MEMBER_BYTES * len(value)
    if size > _MAX_ROW_BYTES:
        raise BadFile(TOO_LARGE)
    return size


def _nests_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        containers = [each for each in level if isinstance(each, dict | list)]
        if not containers:
            return False
        level = [
            item
            for each in containers
            for item in (each.values() if isinstance(each, dict) else each)
        ]
    return True
