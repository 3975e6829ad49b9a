"""The LevelDB back end: every write synced, every read checksummed."""

import errno
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from plait.core.backend import Writes
from plait.core.durable import sync_folder, write_file
from plait.core.errors import DamagedError, NewerFormatError, StorageError
from plait.core.leveldb_files import Tally, make_stand_in, missing_log, remove_stand_ins

if sys.version_info >= (3, 13):
    import plyvel_next as plyvel
else:
    import plyvel

FORMAT_VERSION = 1
# Opening LevelDB rewrites its files, so the version stands in a file that is read first.
_FORMAT_FILE = "FORMAT"
_MIB = 1024 * 1024
# plyvel raises RuntimeError for a handle that is closed.
_FAULTS = (plyvel.Error, RuntimeError)
# A table that is cut short makes LevelDB read past its end, which it calls an invalid argument.
_SIGNS_OF_DAMAGE = ("Corruption", "No such file", ".ldb: Invalid argument")
_SIGNS_OF_NO_ROOM = (os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT))
# Every batch counts itself under this key, which sorts after all others.
_BATCHES = b"\xff" * 16


def _translate(error: Exception) -> StorageError:
    cause = error.args[0] if error.args else error
    text = cause.decode(errors="replace") if isinstance(cause, bytes) else str(cause)
    if isinstance(error, plyvel.CorruptionError) or any(sign in text for sign in _SIGNS_OF_DAMAGE):
        return DamagedError(text)
    if "/LOCK:" in text:
        return StorageError(f"another program has the store open ({text})")
    return StorageError(f"the disk refused ({text})")


def refuse_newer(folder: Path) -> bool:
    """Raise for a store of a later format. Returns whether the folder is marked as ours."""
    try:
        marker = (folder / _FORMAT_FILE).read_bytes()[:20].strip()
    except FileNotFoundError:
        return False
    if marker.isdigit() and int(marker) > FORMAT_VERSION:
        raise NewerFormatError(
            f"{folder} is in format {int(marker)}, newer than this plait's format "
            f"{FORMAT_VERSION}; upgrade plait. Nothing was changed"
        )
    return marker == b"%d" % FORMAT_VERSION


class LevelReader:
    def __init__(self, handle: Any) -> None:
        self._handle = handle

    def get(self, key: bytes) -> bytes | None:
        try:
            value: bytes | None = self._handle.get(key, verify_checksums=True)
        except _FAULTS as error:
            raise _translate(error) from None
        return value

    def range(
        self, start: bytes, stop: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        try:
            with self._handle.raw_iterator(verify_checksums=True) as cursor:
                # A raw iterator reports a damaged block at the very step that skips it.
                cursor.seek(stop if reverse else start)
                if reverse:
                    cursor.prev() if cursor.valid() else cursor.seek_to_last()
                step = cursor.prev if reverse else cursor.next
                while cursor.valid() and start <= (key := cursor.key()) < stop:
                    yield key, cursor.value()
                    step()
        except _FAULTS as error:
            raise _translate(error) from None


class LevelBackend(LevelReader):
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._failure: StorageError | None = None
        self._tally = Tally(folder)
        self._batches = 0
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            marked = refuse_newer(folder)
            # LevelDB takes a folder without CURRENT for a new one, and deletes the tables in it.
            has_data = any(file.suffix in (".ldb", ".log", ".sst") for file in folder.iterdir())
            if has_data and not (marked and (folder / "CURRENT").exists()):
                raise DamagedError(f"{_FORMAT_FILE} or CURRENT is missing or unreadable")
            if log := missing_log(folder):
                raise DamagedError(f"{log} is missing, or the MANIFEST is cut short")
            if not marked:
                write_file(folder / _FORMAT_FILE, b"%d\n" % FORMAT_VERSION)
                sync_folder(folder.parent)
        except OSError as error:
            raise StorageError(f"cannot open the store {folder}: {error.strerror}") from None
        self._open(create=not has_data)

    def _open(self, create: bool) -> None:
        """On a full disk, this opens for reading alone and leaves `_failure` set."""
        try:
            self._handle, self._failure = self._open_folder(self._folder, create), None
            remove_stand_ins(self._folder)
        except StorageError as error:
            if create or not any(sign in str(error) for sign in _SIGNS_OF_NO_ROOM):
                raise
            remove_stand_ins(self._folder)
            try:
                self._handle = self._open_folder(make_stand_in(self._folder), create=False)
            except (OSError, StorageError):
                remove_stand_ins(self._folder)
                raise error from None
            self._failure = error
        try:
            self._batches = int.from_bytes(self.get(_BATCHES) or b"")
            if (lost := self._tally.read() - self._batches) > 0:
                raise DamagedError(f"its files lack the last {lost} of the writes made to them")
        except StorageError as error:
            self._failure = error
            self.close()
            raise

    def _open_folder(self, folder: Path, create: bool) -> Any:
        try:
            return plyvel.DB(
                os.fsencode(folder),
                create_if_missing=create,
                paranoid_checks=True,
                bloom_filter_bits=10,
                # Each flush rewrites the young tables, and compressing them again is most of
                # LevelDB's work. Four times the default buffer halves it.
                write_buffer_size=16 * _MIB,
                max_file_size=1 * _MIB,
                lru_cache_size=8 * _MIB,
                # Open tables are mapped into memory. This is the fewest that LevelDB allows.
                max_open_files=74,
            )
        except _FAULTS as error:
            raise _translate(error) from None

    def write(self, writes: Writes) -> None:
        if self._failure:
            raise self._failure
        try:
            batch = self._handle.write_batch(sync=True)
            put, delete = batch.put, batch.delete
            for key, value in writes.items():
                if value is None:
                    delete(key)
                else:
                    put(key, value)
            self._batches += 1
            put(_BATCHES, count := self._batches.to_bytes(8))
            batch.write()
        except _FAULTS as error:
            self._failure = _translate(error)
            raise self._failure from None
        self._tally.write(count)

    def recover(self) -> bool:
        # A failed write may leave half a record in the log, and anything appended behind it would
        # be lost. Only reopening starts a new log. That needs room.
        if self._failure is None:
            return False
        if isinstance(self._failure, DamagedError) or not self._has_room():
            raise self._failure.with_traceback(None)
        self._handle.close()
        self._open(create=False)
        return True

    def _has_room(self) -> bool:
        try:
            logs_bytes = sum(log.stat().st_size for log in self._folder.glob("*.log"))
            with tempfile.TemporaryFile(dir=self._folder) as probe:
                os.posix_fallocate(probe.fileno(), 0, logs_bytes + _MIB)
        except OSError:
            return False
        return True

    def snapshot(self) -> LevelReader:
        try:
            return _Snapshot(self._handle.snapshot())
        except _FAULTS as error:
            raise _translate(error) from None

    def compact(self, start: bytes, stop: bytes) -> None:
        if self._failure is None:
            with suppress(*_FAULTS):
                self._handle.compact_range(start=start, stop=stop)

    def close(self) -> None:
        # Compacting an empty range turns the log into a table: smaller, and no replay at start.
        self.compact(_BATCHES + b"\0", _BATCHES + b"\0")
        self._handle.close()
        self._tally.close()
        remove_stand_ins(self._folder)


class _Snapshot(LevelReader):
    def range(
        self, start: bytes, stop: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        try:
            yield from self._handle.iterator(
                start=start, stop=stop, reverse=reverse, verify_checksums=True
            )
        except _FAULTS as error:
            raise _translate(error) from None


def salvage(folder: Path, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Whatever LevelDB can still read under `prefix` in `folder`, which this rewrites."""
    try:
        plyvel.repair_db(os.fsencode(folder), paranoid_checks=True)
        with plyvel.DB(os.fsencode(folder)) as handle, handle.raw_iterator() as cursor:
            # Checksums stay off: the gate checks each entry, and good ones share damaged blocks.
            with suppress(plyvel.CorruptionError):
                cursor.seek(prefix)
            while cursor.valid():
                if cursor.key().startswith(prefix):
                    yield cursor.key(), cursor.value()
                with suppress(plyvel.CorruptionError):
                    cursor.next()
    except _FAULTS as error:
        raise _translate(error) from None
