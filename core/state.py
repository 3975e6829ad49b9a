"""The present state, key by key, and the feed of its changes.

Each key's record carries the cursor of its latest change, and the feed lists each key once, under
that cursor. A watcher is then only a number: it needs no queue, and misses no final value.
"""

from collections.abc import Iterator
from typing import Any

from msgspec import Struct, msgpack

from plait.core import cbor
from plait.core.errors import DamagedError
from plait.core.records import SEQ_BYTES, Family, Records, end_of, pack
from plait.core.stores import Store

_CURSOR_BYTES = 8
_NOTHING = cbor.encode(cbor.TOMBSTONE)


class Fold(Struct, array_like=True, gc=False):
    """One key after some of its writes."""

    #: How many writes; with none, nobody has written the key.
    count: int
    #: The XOR of the start of their entries' IDs: the same on every device that has them.
    digest: int
    #: The writes that no other has seen.
    heads: list[int]
    #: The greatest write in entry order.
    clock: int
    entry: bytes
    encoded_cell: bytes
    cursor: int = 0

    @property
    def cell(self) -> Any:
        return cbor.decode_own(self.encoded_cell)


UNWRITTEN = Fold(0, 0, [], -1, b"", _NOTHING)

encode_fold = msgpack.Encoder().encode
decode_fold = msgpack.Decoder(Fold).decode


class State:
    def __init__(self, records: Records, prefix: bytes, least_cursor: int) -> None:
        self._records = records
        self._state_at = prefix + Family.STATE
        self._feed_at = prefix + Family.FEED
        self._forked_at = prefix + Family.FORKED
        self._cursor_at = prefix + Family.SUMMARY + b"cursor"
        self._least_cursor = least_cursor
        self.cursor = int.from_bytes(records.get(self._cursor_at) or b"")

    def get(self, store: Store, key: str) -> Fold:
        if key > store.last_key:
            return UNWRITTEN
        data = self._records.get(self._state_at + pack(store.number) + key.encode())
        return decode_fold(data) if data else UNWRITTEN

    def scan(
        self, store: Store, prefix: bytes = b"", start: bytes = b""
    ) -> Iterator[tuple[str, Fold]]:
        at = self._state_at + pack(store.number)
        for key, data in self._records.range(at + max(prefix, start), end_of(at + prefix)):
            yield key[len(at) :].decode(), decode_fold(data)

    def put(self, store: Store, key: str, old: Fold, new: Fold) -> None:
        pending, place = self._records.pending, pack(store.number) + key.encode()
        if key > store.last_key:
            store.last_key = key
        if new.entry == old.entry and new.encoded_cell == old.encoded_cell:
            new.cursor = old.cursor
        else:
            new.cursor = self.cursor = max(self.cursor + 1, self._least_cursor)
            if old.cursor:
                pending[self._feed_at + old.cursor.to_bytes(_CURSOR_BYTES)] = None
            pending[self._feed_at + new.cursor.to_bytes(_CURSOR_BYTES)] = place
        if (len(new.heads) > 1) != (len(old.heads) > 1):
            pending[self._forked_at + place] = b"" if len(new.heads) > 1 else None
        pending[self._state_at + place] = encode_fold(new)

    def forked(self, store: Store) -> list[str]:
        """The keys with concurrent writes that no later write has seen."""
        at = self._forked_at + pack(store.number)
        return [key[len(at) :].decode() for key, _ in self._records.under(at)]

    def feed(self, since: int) -> Iterator[tuple[int, int, str]]:
        """The cursor, store number and key of each change after `since`."""
        at = self._feed_at
        for key, place in self._records.range(at + (since + 1).to_bytes(_CURSOR_BYTES), end_of(at)):
            if len(place) <= SEQ_BYTES:
                raise DamagedError("a record of the change feed is cut short")
            number = int.from_bytes(place[:SEQ_BYTES])
            yield int.from_bytes(key[len(at) :]), number, place[SEQ_BYTES:].decode()

    def save(self) -> None:
        self._records.pending[self._cursor_at] = self.cursor.to_bytes(_CURSOR_BYTES)
