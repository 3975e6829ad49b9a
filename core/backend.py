"""What the database needs of a sorted key-value store, and one that lives in memory."""

from bisect import bisect_left, insort
from collections.abc import Iterator, Mapping
from typing import Protocol

#: None deletes the key.
Writes = Mapping[bytes, bytes | None]


class Reader(Protocol):
    def get(self, key: bytes) -> bytes | None: ...

    def range(
        self, start: bytes, stop: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        """The keys from `start` up to but without `stop`."""


class Backend(Reader, Protocol):
    def write(self, writes: Writes) -> None:
        """All or nothing; once this returns, the writes survive a crash."""

    def recover(self) -> bool:
        """Get ready to write after a failed write. True if that write may have become visible."""

    def snapshot(self) -> Reader: ...

    def compact(self, start: bytes, stop: bytes) -> None:
        """Give back the room of deleted keys."""

    def close(self) -> None: ...


class MemoryBackend:
    def __init__(self, values: Mapping[bytes, bytes] | None = None) -> None:
        self._values = dict(values or {})
        self._keys = sorted(self._values)

    def get(self, key: bytes) -> bytes | None:
        return self._values.get(key)

    def range(
        self, start: bytes, stop: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        # Finding each key afresh lets the caller write between two steps.
        while (low := bisect_left(self._keys, start)) < (high := bisect_left(self._keys, stop)):
            key = self._keys[high - 1 if reverse else low]
            start, stop = (start, key) if reverse else (key + b"\0", stop)
            yield key, self._values[key]

    def write(self, writes: Writes) -> None:
        for key, value in writes.items():
            if value is not None:
                if key not in self._values:
                    insort(self._keys, key)
                self._values[key] = value
            elif self._values.pop(key, None) is not None:
                del self._keys[bisect_left(self._keys, key)]

    def recover(self) -> bool:
        return False

    def snapshot(self) -> "MemoryBackend":
        return MemoryBackend(self._values)

    def compact(self, start: bytes, stop: bytes) -> None:
        pass

    def close(self) -> None:
        pass
