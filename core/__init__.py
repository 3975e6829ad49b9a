"""The replicated database, for use with no daemon.

Only the names in `__all__` are public. The modules under `plait.core` are private.
"""

from plait.core.answers import Conflict, Item, Member, Value, Version
from plait.core.crdts.checking import check_crdt
from plait.core.crdts.interface import Crdt, Op
from plait.core.crdts.registry import register_crdt
from plait.core.database import Database, Transaction
from plait.core.entry import Entry, EntryBuilder
from plait.core.errors import (
    AmbiguousError,
    ConflictError,
    ForbiddenError,
    InvalidError,
    NotFoundError,
    PlaitError,
    StorageError,
    TooLargeError,
)
from plait.core.keys import DeviceKey
from plait.core.storage import Storage

__all__ = [
    "AmbiguousError",
    "Conflict",
    "ConflictError",
    "Crdt",
    "Database",
    "DeviceKey",
    "Entry",
    "EntryBuilder",
    "ForbiddenError",
    "InvalidError",
    "Item",
    "Member",
    "NotFoundError",
    "Op",
    "PlaitError",
    "Storage",
    "StorageError",
    "TooLargeError",
    "Transaction",
    "Value",
    "Version",
    "check_crdt",
    "register_crdt",
]
