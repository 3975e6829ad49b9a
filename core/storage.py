"""The public way to open a store with no daemon."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from plait.core import members
from plait.core.backend import MemoryBackend
from plait.core.database import Database
from plait.core.engine import Engine
from plait.core.entry import Entry
from plait.core.keys import DeviceKey, format_recovery_key
from plait.core.leveldb import LevelBackend


class Storage:
    """The databases of one device. Made by `open` or `in_memory`; `key` signs its commits."""

    def __init__(self, _engine: Engine) -> None:
        self._engine = _engine

    @classmethod
    def open(cls, folder: str | os.PathLike[str], key: DeviceKey) -> Self:
        """Open or create a LevelDB folder, which only one process can have open."""
        return cls(Engine(LevelBackend(Path(folder)), key))

    @classmethod
    def in_memory(cls, key: DeviceKey) -> Self:
        return cls(Engine(MemoryBackend(), key))

    def create(self, name: str, device_name: str = "") -> tuple[Database, str]:
        """A new database and its recovery key, which is stored nowhere."""
        with self._engine.lock:
            db, recovery = members.create(self._engine, name, device_name)
        return Database(self._engine, db), format_recovery_key(recovery)

    def database(self, db: str) -> Database:
        """By name, ID or unique ID prefix."""
        with self._engine.lock:
            return Database(self._engine, self._engine.find(db))

    def databases(self) -> list[Database]:
        with self._engine.lock:
            return [Database(self._engine, db) for db in self._engine.numbers]

    def add(self, entries: Iterable[bytes]) -> int:
        """Admit entries, parents first, all or none. A root adds its database.

        Returns how many were new. They survive a crash once this returns.
        """
        with self._engine.batch():
            return sum(self._engine.admit(Entry(bytes(raw))) is not None for raw in entries)

    def close(self) -> None:
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
