"""Inputs that can be read twice, outputs that appear whole, and scratch space on disk."""

import os
import shutil
import sqlite3
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

STANDARD_STREAM = "-"


@contextmanager
def open_seekable(name: str) -> Iterator[BinaryIO]:
    """Open a file. Standard input, a pipe or a device is copied to a temporary file first."""
    with ExitStack() as stack:
        if name == STANDARD_STREAM:
            source = sys.stdin.buffer
        else:
            source = stack.enter_context(open(name, "rb"))
            if stat.S_ISREG(os.fstat(source.fileno()).st_mode):
                yield source
                return
        copy = stack.enter_context(tempfile.TemporaryFile())
        shutil.copyfileobj(source, copy)
        copy.seek(0)
        yield copy


def size_bytes(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size


def output_name(name: str) -> str:
    # These may lead to a file that the shell appends to, which must not be replaced.
    return STANDARD_STREAM if name in ("/dev/stdout", "/dev/fd/1", "/proc/self/fd/1") else name


@contextmanager
def replacing(name: str, mode: int | None = None) -> Iterator[BinaryIO]:
    """Write a file so that, even after a crash, it holds all of the old bytes or all of the new.

    Without `mode` the file keeps its permissions. A pipe or a device is written in place.
    """
    if name == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if os.path.exists(name) and not os.path.isfile(name):
        with open(name, "wb") as device:
            yield device
        return
    target = Path(os.path.realpath(name))
    try:
        descriptor, draft = tempfile.mkstemp(dir=target.parent, prefix=".plait-", suffix=".part")
    except OSError as error:
        raise OSError(error.errno, error.strerror, name) from None
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            # FAT, as on most USB sticks, has no permissions to set.
            with suppress(PermissionError):
                os.fchmod(descriptor, _usual_mode(target) if mode is None else mode)
            os.fsync(descriptor)
        os.replace(draft, target)
    except BaseException:
        Path(draft).unlink(missing_ok=True)
        raise
    folder = os.open(target.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _usual_mode(path: Path) -> int:
    if path.exists():
        return stat.S_IMODE(path.stat().st_mode)
    umask = os.umask(0o077)
    os.umask(umask)
    return 0o666 & ~umask


@contextmanager
def scratch_database() -> Iterator[sqlite3.Connection]:
    """A database in a nameless temporary file, for what must not grow in memory."""
    try:
        with closing(sqlite3.connect("")) as database:
            database.execute("PRAGMA journal_mode = OFF")
            yield database
    except sqlite3.OperationalError as error:
        message = f"cannot use a temporary file ({error}); set TMPDIR to a folder with room"
        raise OSError(message) from error
