"""All databases of one device, one lock around them, and the batches that change them."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from operator import attrgetter

import msgspec

from plait.core.backend import Backend
from plait.core.entry import Entry
from plait.core.errors import (
    DamagedError,
    InvalidEntryError,
    NotFoundError,
    StorageError,
)
from plait.core.graph import Node
from plait.core.keys import DeviceKey
from plait.core.records import (
    CATALOG,
    LAST_NUMBER,
    LEFT,
    NOTES,
    Records,
    database_prefix,
    end_of,
)
from plait.core.replica import Replica
from plait.core.text import pick

# Deleting a database holds the lock for this many keys at a time: some tens of milliseconds.
_DELETED_AT_ONCE = 10_000


class Engine:
    """Hold `lock` for every use. Nobody else sees a batch before it is on disk."""

    def __init__(
        self, backend: Backend, key: DeviceKey, clock: Callable[[], float] = time.time
    ) -> None:
        self.key = key
        self.lock = threading.RLock()
        self.records = Records(backend)
        #: Called, with the lock held, with the databases that a batch has changed durably.
        self.on_change: Callable[[set[bytes]], None] = lambda changed: None
        self._clock = clock
        self._last_key = 0
        self._touched: set[bytes] | None = None
        self._abandoned: BaseException | None = None
        self._replicas: dict[bytes, Replica] = {}
        self.numbers: dict[bytes, int] = {}
        self._read_catalog()

    def _read_catalog(self) -> None:
        found = self.records.under(CATALOG)
        self.numbers = {key[len(CATALOG) :]: int.from_bytes(number) for key, number in found}

    def now_ms(self) -> int:
        return max(0, int(self._clock() * 1000))

    def new_key(self) -> str:
        """A key that sorts by time: 48 bits of milliseconds and 80 random ones, never falling."""
        drawn = self.now_ms() << 80 | int.from_bytes(os.urandom(10))
        self._last_key = max(drawn, self._last_key + 1)
        return f"{self._last_key:032x}"

    def replica(self, db: bytes) -> Replica:
        """Valid while the lock is held and no batch fails."""
        if db not in self._replicas:
            if db not in self.numbers:
                raise NotFoundError(f"there is no database {db.hex()} on this device")
            try:
                self._replicas[db] = self._open_replica(db, self.numbers[db])
            except (msgspec.DecodeError, LookupError) as error:
                raise DamagedError(f"database {db.hex()} does not load: {error!r}") from None
        return self._replicas[db]

    def _open_replica(self, db: bytes, number: int) -> Replica:
        # Cursors start from the time of opening, in microseconds. A database that was restored,
        # rebuilt or joined again then gives out cursors above all that its watchers hold.
        least_cursor = min(self.now_ms() * 1000, 2**52)
        return Replica(self.records, database_prefix(number), db, least_cursor)

    def readable(self) -> Iterator[Replica]:
        """Every database but the damaged, so that those do not take the others down."""
        for db in list(self.numbers):
            try:
                replica = self.replica(db)
            except StorageError:
                continue
            yield replica

    def find(self, text: str, name_of: Callable[[Replica], str] = attrgetter("name")) -> bytes:
        """The database with this name, ID or unique ID prefix."""
        names = {replica.id: name_of(replica) for replica in self.readable()}
        try:
            return pick(text, dict.fromkeys(self.numbers, "") | names, "db", "database")
        except NotFoundError:
            # The name may be that of a database which does not load; then that is the error.
            for db in self.numbers:
                self.replica(db)
            raise

    @contextmanager
    def batch(self) -> Iterator[None]:
        """What the block writes is on disk when it ends, or else none of it is.

        Batches nest, and share the outermost one's disk sync.
        """
        with self.lock:
            if self._touched is not None:
                yield
                return
            if self.records.backend.recover():
                self._replicas.clear()
                self._read_catalog()
                self.on_change(set(self.numbers))
            touched = self._touched = set()
            try:
                yield
                if self._abandoned:
                    raise self._abandoned
                for db in touched & self.numbers.keys():
                    self._replicas[db].save()
                self.records.flush()
            except BaseException:
                self._roll_back(touched)
                raise
            finally:
                self._touched = self._abandoned = None
            if touched:
                self.on_change(touched)

    def _roll_back(self, touched: set[bytes]) -> None:
        self.records.discard()
        for db in touched:
            self._replicas.pop(db, None)
        if touched:
            self._read_catalog()

    def admit(self, entry: Entry, db: bytes | None = None) -> Node | None:
        """Pass an entry through the gate of its database, or of `db`, inside a batch.

        A root adds its database. A caller may catch `InvalidEntryError` and carry on.
        """
        assert self._touched is not None, "entries are admitted inside a batch"
        db = db or entry.database
        is_new = db not in self.numbers
        if not is_new:
            replica = self.replica(db)
        elif entry.tag:
            raise InvalidEntryError("graph", "tag", "names a database that is not on this device")
        else:
            number = int.from_bytes(self.records.get(LAST_NUMBER) or b"") + 1
            replica = self._open_replica(db, number)
        try:
            node = replica.admit(entry)
        except InvalidEntryError:
            raise
        except BaseException as error:
            # Half of the entry may be in the batch, whatever the caller does about the error.
            self._abandoned = error
            self._touched.add(db)
            raise
        if is_new:
            self.records.pending[LAST_NUMBER] = self.records.pending[CATALOG + db] = (
                number.to_bytes(3)
            )
            self.numbers[db], self._replicas[db] = number, replica
        if node:
            self._touched.add(db)
        return node

    def settle(self, db: bytes) -> None:
        """Let reads inside the open batch see the entries that sorted before others."""
        try:
            self.replica(db).key_folds.settle()
        except BaseException as error:
            self._abandoned = error
            raise

    def catch_up(self, db: bytes) -> Replica:
        """The replica, once the stores whose plug-in has appeared or changed are folded."""
        if self.replica(db).plugin_folds.outdated():
            # Reads fold such a store themselves while there is no room to store it.
            with suppress(StorageError), self.batch():
                self._touch(db)
        return self.replica(db)

    def _touch(self, db: bytes) -> None:
        assert self._touched is not None
        self.replica(db)
        self._touched.add(db)

    def notes(self, db: bytes, prefix: bytes = b"") -> dict[bytes, bytes]:
        """Small local records that go when the database goes. They are never sent to a peer."""
        at = NOTES + db + prefix
        return {key[len(at) :]: value for key, value in self.records.under(at)}

    def note(self, db: bytes, name: bytes) -> bytes | None:
        return self.records.get(NOTES + db + name)

    def set_note(self, db: bytes, name: bytes, value: bytes | None) -> None:
        with self.batch():
            self.records.pending[NOTES + db + name] = value

    def leave(self, db: bytes) -> None:
        """Forget a database at once. `sweep` then deletes its records."""
        with self.batch():
            assert self._touched is not None
            if db not in self.numbers:
                raise NotFoundError(f"there is no database {db.hex()} on this device")
            for name in self.notes(db):
                self.set_note(db, name, None)
            self._touched.add(db)
            self._replicas.pop(db, None)
            self.records.pending[LEFT + database_prefix(self.numbers.pop(db))] = b""
            self.records.pending[CATALOG + db] = None

    def sweep(self) -> None:
        """Delete the records of databases that were left. Takes the lock a little at a time."""
        with self.lock:
            prefixes = [key[len(LEFT) :] for key, _ in self.records.under(LEFT)]
        for prefix in prefixes:
            start: bytes | None = prefix
            while start:
                with self.batch():
                    found = islice(self.records.range(start, end_of(prefix)), _DELETED_AT_ONCE)
                    keys = [key for key, _ in found]
                    self.records.pending.update(dict.fromkeys(keys or [LEFT + prefix]))
                start = keys[-1] if keys else None
            with self.lock:
                self.records.backend.compact(prefix, end_of(prefix))

    def close(self) -> None:
        with self.lock:
            self.records.backend.close()
