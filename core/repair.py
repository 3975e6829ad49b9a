"""Rebuilds a damaged store from the entries that still pass the gate.

An entry whose parents were lost cannot pass yet, but may be the only copy of a write. It waits in
a file of *orphans*, outside LevelDB, until peers have supplied the gap.
"""

import errno
import os
import re
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from heapq import merge
from itertools import chain, count, groupby, islice
from pathlib import Path
from typing import NamedTuple

from plait.core.durable import sync_folder, write_chunks
from plait.core.engine import Engine
from plait.core.entry import MAX_ENTRY_BYTES, Entry, has_valid_signature
from plait.core.errors import InvalidError, MissingParentError, StorageError
from plait.core.keys import DeviceKey
from plait.core.leveldb import LevelBackend, refuse_newer, salvage
from plait.core.leveldb_files import puts_in_logs
from plait.core.records import DATABASES, LEFT, SEQ_BYTES, Family, database_prefix

_PREFIX_BYTES = len(database_prefix(0))
_ENTRY_KEY_BYTES = _PREFIX_BYTES + 1 + SEQ_BYTES
_ENTRY_KEY = re.compile(
    b"%s.{%d}%s.{%d}" % (DATABASES, _PREFIX_BYTES - 1, Family.ENTRIES.value, SEQ_BYTES), re.DOTALL
)
_ORPHANS_FILE = "ORPHANS"
_BATCH_ENTRIES = 200
_SECTOR_BYTES = 4096


class Repaired(NamedTuple):
    set_aside: Path
    kept: int
    orphans: int


def repair(folder: Path, key: DeviceKey) -> Repaired:
    """The damaged folder is renamed and otherwise untouched. A crash leaves it to repair again."""
    refuse_newer(folder)
    copy, fresh = folder.with_name(f"{folder.name}.salvage"), _fresh(folder)
    try:
        try:
            for leftover in copy, fresh:
                shutil.rmtree(leftover, ignore_errors=True)
            _copy_what_reads(folder, copy)
            with closing(Engine(LevelBackend(fresh), key)) as engine:
                entries = chain(_entries_in(copy), Orphans(copy).entries())
                orphans = Orphans(fresh).admit_or_keep(engine, entries)
                kept = sum(replica.graph.count for replica in engine.readable())
        except BaseException:
            shutil.rmtree(fresh, ignore_errors=True)
            raise
        finally:
            shutil.rmtree(copy, ignore_errors=True)
        stamp = time.strftime("%Y%m%d-%H%M%S")
        names = (folder.with_name(f"{folder.name}.damaged-{stamp}-{n}") for n in count(1))
        set_aside = folder.rename(next(name for name in names if not name.exists()))
        finish_repair(folder)
    except OSError as error:
        raise StorageError(f"the repair of {folder} failed: {error}") from None
    return Repaired(set_aside, kept, orphans)


def _copy_what_reads(folder: Path, copy: Path) -> None:
    """A sector that the disk cannot read becomes zeros, and costs only the entries in it."""
    copy.mkdir(mode=0o700)
    for file in filter(Path.is_file, folder.iterdir()):
        with file.open("rb") as source, (copy / file.name).open("wb") as sink:
            size_bytes = file.stat().st_size
            for offset in range(0, size_bytes, _SECTOR_BYTES):
                try:
                    sink.write(os.pread(source.fileno(), _SECTOR_BYTES, offset))
                except OSError as error:
                    if error.errno != errno.EIO:
                        raise
                    sink.write(bytes(min(_SECTOR_BYTES, size_bytes - offset)))


def _fresh(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.rebuilt")


def finish_repair(folder: Path) -> None:
    """Put the rebuilt folder in place, also after a crash between the two renames."""
    if not folder.exists() and _fresh(folder).exists():
        _fresh(folder).rename(folder)
        sync_folder(folder.parent)


def _entries_in(folder: Path) -> Iterator[Entry]:
    """Parents first, as they were stored. Databases that were left stay left."""
    logged = sorted(puts_in_logs(folder, _ENTRY_KEY.pattern, _ENTRY_KEY_BYTES))
    left = {key[len(LEFT) :] for key, _ in salvage(folder, LEFT)}
    stored = (item for item in salvage(folder, DATABASES) if _ENTRY_KEY.fullmatch(item[0]))
    for (key, raw), _ in groupby(merge(stored, logged)):
        if key[:_PREFIX_BYTES] not in left:
            with suppress(InvalidError):
                yield Entry(raw)


class Orphans:
    def __init__(self, folder: Path) -> None:
        self._file = folder / _ORPHANS_FILE
        #: The entries, with their databases, whose arrival would let one in. None until a retry.
        self._awaited: set[tuple[bytes, bytes]] | None = None

    def entries(self) -> Iterator[Entry]:
        with suppress(FileNotFoundError), self._file.open("rb") as file:
            while size := file.read(4):
                with suppress(InvalidError):
                    yield Entry(file.read(min(int.from_bytes(size), MAX_ENTRY_BYTES)))

    def exist(self) -> bool:
        return self._file.exists()

    def may_fit(self, engine: Engine) -> bool:
        """Whether a retry could admit any. Needs the engine's lock."""
        return self._awaited is None or any(
            db in engine.numbers and engine.replica(db).graph.find(parent)
            for db, parent in self._awaited
        )

    def retry(self, engine: Engine) -> int:
        """Admit those whose parents have come. Returns how many still wait."""
        return self.admit_or_keep(engine, self.entries())

    def admit_or_keep(self, engine: Engine, entries: Iterable[Entry]) -> int:
        source, waiting = iter(entries), set[bytes]()
        awaited: set[tuple[bytes, bytes]] = set()

        def refused() -> Iterator[bytes]:
            while batch := list(islice(source, _BATCH_ENTRIES)):
                with engine.batch():
                    gaps = [(entry, _admit_or_find_gap(engine, entry)) for entry in batch]
                for entry, gap in gaps:
                    if gap and entry.id not in waiting:
                        waiting.add(entry.id)
                        if gap not in waiting:
                            awaited.add((entry.database, gap))
                        yield len(entry.raw).to_bytes(4) + entry.raw

        write_chunks(self._file, refused())
        self._awaited = awaited
        if not waiting:
            self._file.unlink()
        return len(waiting)


def _admit_or_find_gap(engine: Engine, entry: Entry) -> bytes | None:
    """The ID of the entry that this one must wait for, if it must."""
    if entry.tag and entry.tag not in engine.numbers:
        return entry.tag if has_valid_signature(entry.raw) else None
    try:
        engine.admit(entry)
    except InvalidError as error:
        return error.parent if isinstance(error, MissingParentError) else None
    return None
