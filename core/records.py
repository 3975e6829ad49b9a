"""The keys of the store, and the buffer that turns many writes into one batch.

A database's keys are `d`, its number, a family letter and that family's fields. Entries are
referred to by *seq*, their position in this device's order of arrival, from 1.
"""

from bisect import bisect_left
from collections.abc import Iterator
from enum import Enum
from heapq import merge
from itertools import islice
from operator import itemgetter

from plait.core.backend import Backend

CATALOG = b"c"  # database ID → its number
LEFT = b"g"  # number of a database whose keys are still being deleted
NOTES = b"n"  # database ID, name → what the daemon keeps beside a database
LAST_NUMBER = b"l"
DATABASES = b"d"

SEQ_BYTES = 5


class Family(bytes, Enum):
    SETTINGS = b"A"  # seq → signer and grants of a `_settings` entry
    LANE_ENTRIES = b"C"  # lane, seq
    ENTRIES = b"E"  # seq → the entry's bytes
    FEED = b"F"  # cursor → store, key
    VERSIONS = b"H"  # store, key, clock, seq → a checkpoint, or nothing
    IDS = b"I"  # ID → seq
    LANES = b"L"  # lane → signer, latest seq
    SUMMARY = b"M"  # count and tips; the latest cursor
    NODES = b"N"  # seq → node
    ORDER = b"O"  # clock, seq
    CHECKPOINTS = b"P"  # store, seq → a plug-in's state
    STORES = b"R"  # store → name, type, tips
    STATE = b"S"  # store, key → the present value
    VOID = b"V"  # clock, seq
    WRITES = b"W"  # store, lane, seq → the entry's place in the store
    FORKED = b"X"  # store, key with concurrent writes


def pack(number: int) -> bytes:
    """A seq, clock, lane or store number, in a form that sorts."""
    return number.to_bytes(SEQ_BYTES)


def last_number(key: bytes) -> int:
    return int.from_bytes(key[-SEQ_BYTES:])


def database_prefix(number: int) -> bytes:
    return DATABASES + number.to_bytes(3)


def end_of(prefix: bytes) -> bytes:
    """The least key above all that start with `prefix`."""
    kept = prefix.rstrip(b"\xff")
    return kept[:-1] + bytes([kept[-1] + 1])


class Records:
    """The back end as it will be once the pending writes are flushed."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        #: Writers assign here; None deletes. Keys leave only all at once.
        self.pending: dict[bytes, bytes | None] = {}
        self._sorted: list[bytes] = []

    def get(self, key: bytes) -> bytes | None:
        return self.pending[key] if key in self.pending else self.backend.get(key)

    def range(
        self, start: bytes, stop: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        if len(self._sorted) < len(self.pending):
            self._sorted += islice(reversed(self.pending), len(self.pending) - len(self._sorted))
            self._sorted.sort()
        keys = self._sorted[bisect_left(self._sorted, start) : bisect_left(self._sorted, stop)]
        stored = self.backend.range(start, stop, reverse)
        if not keys:
            return stored
        newer = {key: self.pending[key] for key in (reversed(keys) if reverse else keys)}
        return merge(
            ((key, value) for key, value in newer.items() if value is not None),
            (item for item in stored if item[0] not in newer),
            key=itemgetter(0),
            reverse=reverse,
        )

    def under(self, prefix: bytes, reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        return self.range(prefix, end_of(prefix), reverse)

    def flush(self) -> None:
        if self.pending:
            self.backend.write(self.pending)
            self.discard()

    def discard(self) -> None:
        self.pending.clear()
        self._sorted = []
