"""What reads return. IDs are hex, times are Unix milliseconds, and `UNSET` marks an absence."""

from typing import Any

from msgspec import UNSET, Struct, UnsetType

from plait.core.cbor import TOMBSTONE


class Value(Struct):
    """`entry` and `version` are None for what an open transaction has written."""

    value: Any
    entry: str | None
    version: str | None


class Held(Struct, kw_only=True):
    """Either a value or a tombstone."""

    value: Any = UNSET
    deleted: bool | UnsetType = UNSET


def held(value: Any) -> dict[str, Any]:
    return {"deleted": True} if value is TOMBSTONE else {"value": value}


class Item(Held):
    key: str


class Page(Struct):
    items: list[Item]
    next: str | None


class Change(Held):
    cursor: int
    store: str
    type: str
    key: str
    entry: str


class Version(Held):
    entry: str
    identity: str
    time: int
    void: bool


class Conflict(Struct):
    store: str
    type: str
    key: str
    versions: list[Version]
    path: list[str] | UnsetType = UNSET


class Member(Struct):
    id: str
    name: str
    role: str
