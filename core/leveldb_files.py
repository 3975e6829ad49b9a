"""What LevelDB does not do with its own files: notice that some are cut short or gone, read past a
damaged record of a log, and open without room to write.
"""

import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

# Logs and manifests are blocks of records, each with a checksum, a length and a type.
_BLOCK_BYTES = 32 * 1024
_HEADER_BYTES = 7
_WHOLE, _FIRST, _LAST = 1, 2, 4
_VARINT = rb"([\x80-\xff]{0,9}[\x00-\x7f])"
# An edit that names a log starts with that field.
_LOG_NUMBER = re.compile(rb"\x02" + _VARINT)
_MEMORY_FOLDER = Path("/dev/shm")


def _number(varint: bytes) -> int:
    return sum((byte & 0x7F) << 7 * index for index, byte in enumerate(varint))


def _blocks(file: Path) -> Iterator[bytes]:
    with file.open("rb") as stream:
        while block := stream.read(_BLOCK_BYTES):
            yield block


def _records(file: Path) -> Iterator[bytes]:
    record = b""
    for block in _blocks(file):
        end = 0
        while (start := end + _HEADER_BYTES) <= len(block):
            end = start + int.from_bytes(block[start - 3 : start - 1], "little")
            kind = block[start - 1]
            record = (b"" if kind in (_WHOLE, _FIRST) else record) + block[start:end]
            if kind in (_WHOLE, _LAST) and end <= len(block):
                yield record


def missing_log(folder: Path) -> str | None:
    """The log that the manifest names, if it is not there.

    So it looks when a log is deleted or the manifest is cut short. LevelDB would open all the
    same, and delete the tables that the manifest no longer lists.
    """
    number = 0
    with suppress(FileNotFoundError, IsADirectoryError, ValueError):
        manifest = (folder / "CURRENT").read_bytes()[:64].decode("ascii").strip()
        for record in _records(folder / manifest):
            if found := _LOG_NUMBER.match(record):
                number = _number(found[1])
    name = f"{number:06}.log"
    return name if number and not (folder / name).exists() else None


def puts_in_logs(folder: Path, key_pattern: bytes, key_bytes: int) -> Iterator[tuple[bytes, bytes]]:
    """All in the logs that looks like a write to such a key, unchecked.

    LevelDB skips from a damaged record to the end of its block, and over sound records with it.
    """
    put = re.compile(re.escape(bytes([1, key_bytes])) + b"(%s)" % key_pattern + _VARINT, re.DOTALL)
    for log in folder.glob("*.log"):
        data, end = b"".join(block[_HEADER_BYTES:] for block in _blocks(log)), 0
        while found := put.search(data, end):
            end = found.end()
            if (size_bytes := _number(found[2])) < 8 * 1024 * 1024:
                yield found[1], data[end : end + size_bytes]


class Tally:
    """How many batches are on disk at least, kept outside LevelDB.

    LevelDB takes a log that is cut short for one that a crash interrupted. The tally is written
    after each batch is synced and is never synced itself, so it can lag but never lead.
    """

    def __init__(self, folder: Path) -> None:
        self._file = folder / "WRITTEN"
        self._descriptor: int | None = None

    def read(self) -> int:
        try:
            data = self._file.read_bytes()
        except OSError:
            return 0
        return int.from_bytes(data[:8]) if data[8:12] == zlib.crc32(data[:8]).to_bytes(4) else 0

    def write(self, count: bytes) -> None:
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._file, os.O_WRONLY | os.O_CREAT, 0o600)
            os.pwrite(self._descriptor, count + zlib.crc32(count).to_bytes(4), 0)
        except OSError:
            self.close()

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def stand_in_prefix(folder: Path) -> str:
    return f"plait-{sha256(os.fsencode(folder.resolve())).hexdigest()[:16]}-"


def make_stand_in(folder: Path) -> Path:
    """A private folder in memory that opens as `folder` does: links to the tables, copies of the
    rest. Opening LevelDB takes room, so this is how a store on a full disk is read.
    """
    stand_in = Path(tempfile.mkdtemp(prefix=stand_in_prefix(folder), dir=_MEMORY_FOLDER))
    for file in folder.resolve().iterdir():
        if file.suffix in (".ldb", ".sst"):
            (stand_in / file.name).symlink_to(file)
        elif file.suffix == ".log" or file.name.startswith(("CURRENT", "MANIFEST")):
            shutil.copyfile(file, stand_in / file.name)
    return stand_in


def remove_stand_ins(folder: Path) -> None:
    """Also those that a crash has left."""
    with suppress(OSError):
        for stand_in in _MEMORY_FOLDER.glob(f"{stand_in_prefix(folder)}*"):
            shutil.rmtree(stand_in, ignore_errors=True)
