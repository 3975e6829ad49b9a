"""Entries that arrived before their parents, which another peer is probably sending."""

from typing import Generic, TypeVar

from plait.core.entry import Entry

# Seconds of the fastest writer's commits. What does not fit is dropped and asked for later.
MAX_WAITING_ENTRIES = 4096
MAX_WAITING_BYTES = 8 * 1024 * 1024

Sender = TypeVar("Sender")


class Waiting(Generic[Sender]):
    def __init__(self) -> None:
        self._by_parent: dict[bytes, list[tuple[Entry, Sender]]] = {}
        self._ids: set[bytes] = set()
        self._size_bytes = 0

    def __len__(self) -> int:
        return len(self._ids)

    def __contains__(self, entry_id: bytes) -> bool:
        return entry_id in self._ids

    def add(self, entry: Entry, parent: bytes, sender: Sender) -> None:
        size_bytes = self._size_bytes + len(entry.raw)
        has_room = len(self) < MAX_WAITING_ENTRIES and size_bytes <= MAX_WAITING_BYTES
        if has_room and entry.id not in self._ids:
            self._by_parent.setdefault(parent, []).append((entry, sender))
            self._ids.add(entry.id)
            self._size_bytes = size_bytes

    def release(self, parent: bytes) -> list[tuple[Entry, Sender]]:
        """Take out the entries that waited for `parent`."""
        released = self._by_parent.pop(parent, [])
        for entry, _ in released:
            self._ids.remove(entry.id)
            self._size_bytes -= len(entry.raw)
        return released

    def sent_by(self, sender: Sender) -> list[Entry]:
        return [entry for group in self._by_parent.values() for entry, by in group if by is sender]

    def forget(self, sender: Sender) -> None:
        for parent in list(self._by_parent):
            for entry, by in self.release(parent):
                if by is not sender:
                    self.add(entry, parent, by)
