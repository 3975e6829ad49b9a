"""Rebuilds a damaged store from the entries that still pass the gate.

An entry whose parents were lost cannot pass yet, but may be the only copy of a write. It waits in
a file of *orphans*, outside LevelDB, until peers have supplied the gap.
"""

import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

from plait.core.durable import sync_folder, write_chunks
from plait.core.engine import Engine
from plait.core.entry import Entry, has_valid_signature
from plait.core.errors import InvalidError, MissingParentError, StorageError
from plait.core.keys import DeviceKey
from plait.core.leveldb import LevelBackend, refuse_newer, salvage
from plait.core.records import DATABASES, LEFT, Family, database_prefix

_PREFIX_BYTES = len(database_prefix(0))
_ORPHANS_FILE = "ORPHANS"
_BATCH_ENTRIES = 200


class Repaired(NamedTuple):
    set_aside: Path
    kept: int
    orphans: int


def repair(folder: Path, key: DeviceKey) -> Repaired:
    """The damaged folder is renamed and otherwise untouched. A crash leaves it to repair again."""
    refuse_newer(folder)
    copy, fresh = folder.with_name(f"{folder.name}.salvage"), _fresh(folder)
    try:
        for leftover in copy, fresh:
            shutil.rmtree(leftover, ignore_errors=True)
        shutil.copytree(folder, copy)
        with closing(Engine(LevelBackend(fresh), key)) as engine:
            earlier = Orphans(folder).entries()
            waiting = Orphans(fresh)
            orphans = waiting.admit_or_keep(
                engine, (e for s in (_entries_in(copy), earlier) for e in s)
            )
            kept = sum(replica.graph.count for replica in engine.readable())
        shutil.rmtree(copy)
        stamp = time.strftime("%Y%m%d-%H%M%S")
        names = (folder.with_name(f"{folder.name}.damaged-{stamp}-{n}") for n in count(1))
        set_aside = folder.rename(next(name for name in names if not name.exists()))
        finish_repair(folder)
    except OSError as error:
        raise StorageError(f"the repair of {folder} failed: {error}") from None
    return Repaired(set_aside, kept, orphans)


def _fresh(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.rebuilt")


def finish_repair(folder: Path) -> None:
    """Put the rebuilt folder in place, also after a crash between the two renames."""
    if not folder.exists() and _fresh(folder).exists():
        _fresh(folder).rename(folder)
        sync_folder(folder.parent)


def _entries_in(folder: Path) -> Iterator[Entry]:
    """Parents first, as they were stored. Databases that were left stay left."""
    left = {key[len(LEFT) :] for key, _ in salvage(folder, LEFT)}
    for key, raw in salvage(folder, DATABASES):
        if key[_PREFIX_BYTES:][:1] == Family.ENTRIES and key[:_PREFIX_BYTES] not in left:
            with suppress(InvalidError):
                yield Entry(raw)


class Orphans:
    def __init__(self, folder: Path) -> None:
        self._file = folder / _ORPHANS_FILE

    def entries(self) -> Iterator[Entry]:
        with suppress(FileNotFoundError), self._file.open("rb") as file:
            while size := file.read(4):
                with suppress(InvalidError):
                    yield Entry(file.read(int.from_bytes(size)))

    def exist(self) -> bool:
        return self._file.exists()

    def retry(self, engine: Engine) -> int:
        """Admit those whose parents have come. Returns how many still wait."""
        return self.admit_or_keep(engine, self.entries())

    def admit_or_keep(self, engine: Engine, entries: Iterable[Entry]) -> int:
        source, waiting = iter(entries), 0

        def refused() -> Iterator[bytes]:
            nonlocal waiting
            while batch := list(islice(source, _BATCH_ENTRIES)):
                with engine.batch():
                    orphans = [entry.raw for entry in batch if _must_wait(engine, entry)]
                waiting += len(orphans)
                yield from (len(raw).to_bytes(4) + raw for raw in orphans)

        write_chunks(self._file, refused())
        if not waiting:
            self._file.unlink()
        return waiting


def _must_wait(engine: Engine, entry: Entry) -> bool:
    if entry.tag and entry.tag not in engine.numbers:
        return has_valid_signature(entry.raw)
    try:
        engine.admit(entry)
    except InvalidError as error:
        return isinstance(error, MissingParentError)
    return False
