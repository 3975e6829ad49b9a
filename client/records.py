"""What reads return. Times are Unix milliseconds."""

from typing import Any

from msgspec import Struct

from plait.protocol.control.results import (
    Created,
    DatabaseInfo,
    Invitation,
    Member,
    Status,
    Value,
)

__all__ = [
    "Change",
    "Conflict",
    "Created",
    "DatabaseInfo",
    "Invitation",
    "LogEntry",
    "Member",
    "Status",
    "Value",
    "Version",
]

# The socket leaves out the fields that do not apply. These four records give them plain defaults.


class Change(Struct, frozen=True):
    """A key's new state. `value` is None where it is `deleted`, or `too_large` to be sent."""

    cursor: int
    store: str
    type: str
    key: str
    entry: str
    value: Any = None
    deleted: bool = False
    too_large: bool = False


class Version(Struct, frozen=True):
    """What one entry, signed by the device `identity`, left at a key."""

    entry: str
    identity: str
    time: int
    void: bool
    value: Any = None
    deleted: bool = False


class Conflict(Struct, frozen=True):
    """Concurrent writes to one key, or to one `path` in it. The first version is the winner."""

    store: str
    type: str
    key: str
    versions: list[Version]
    path: list[str] | None = None


class LogEntry(Struct, frozen=True):
    """One entry. `next` has its parents."""

    id: str
    clock: int
    identity: str
    next: list[str]
    refs: list[str]
    stores: list[str]
    time: int
    void: bool
    note: str | None = None
