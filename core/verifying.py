"""Checks a database by building it again from its entries, through the gate, and comparing."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import msgspec

from plait.core.backend import Reader
from plait.core.crdts.registry import BUILT_IN
from plait.core.engine import Engine
from plait.core.entry import Entry
from plait.core.errors import DamagedError, InvalidError, quote
from plait.core.leveldb import LevelBackend
from plait.core.records import SEQ_BYTES, Family, end_of
from plait.core.replica import Replica
from plait.core.state import decode_fold
from plait.core.stores import Store

# How much is read for each taking of the lock, so that other work goes on.
_STEP = 200
_STEP_BYTES = 4 * 1024 * 1024
_MAX_PROBLEMS = 50
# The rest holds cursors and plug-in checkpoints, which depend on how entries were batched.
_COMPARED = set(Family) - {Family.FEED, Family.CHECKPOINTS, Family.SUMMARY}


def verify(
    engine: Engine, db: bytes, scratch: Path | None, progress: Callable[[int, int], None]
) -> list[str]:
    """The problems found. The rebuilt copy lives under `scratch` meanwhile."""
    with engine.lock:
        live = engine.catch_up(db)
        prefix, total, tips = live.prefix, live.graph.count, set(live.graph.tips)
        stored = engine.records.backend.snapshot()
    with (
        tempfile.TemporaryDirectory(prefix="verify-", dir=scratch) as folder,
        closing(Engine(LevelBackend(Path(folder)), engine.key)) as rebuilt,
    ):

        def records(owner: Engine, reader: Reader, at: bytes) -> Iterator[tuple[bytes, bytes]]:
            for chunk in _chunks(owner, reader, at):
                # The caller stops the check by raising here.
                progress(total, total)
                yield from chunk

        try:
            _rebuild(rebuilt, db, _chunks(engine, stored, prefix + Family.ENTRIES), total, progress)
            replica = rebuilt.replica(db)
            problems = [] if tips == replica.graph.tips else ["the list of tips is wrong"]
            for family in sorted(_COMPARED):
                found = records(engine, stored, prefix + family)
                expected = records(rebuilt, rebuilt.records.backend, replica.prefix + family)
                problems += islice(_compare(replica, family, found, expected), _MAX_PROBLEMS)
            # No other copy to compare the feed with, but reading it checks its checksums.
            for family in Family.FEED, Family.CHECKPOINTS:
                sum(1 for _ in records(engine, stored, prefix + family))
        except (DamagedError, InvalidError) as error:
            return [str(error)]
        except msgspec.DecodeError as error:
            return [str(DamagedError(f"a record does not decode: {error}"))]
    return problems[:_MAX_PROBLEMS]


def _rebuild(
    rebuilt: Engine,
    db: bytes,
    chunks: Iterator[list[tuple[bytes, bytes]]],
    total: int,
    progress: Callable[[int, int], None],
) -> None:
    done = 0
    for chunk in chunks:
        with rebuilt.batch():
            for _, raw in chunk:
                done += 1
                try:
                    if not rebuilt.admit(Entry(raw), db):
                        raise InvalidError("it is stored twice")
                except InvalidError as error:
                    raise DamagedError(f"entry number {done}: {error}") from None
        progress(done, total)
    if done != total or not total:
        raise DamagedError(f"it holds {done} of the database's {total} entries")


def _chunks(engine: Engine, reader: Reader, prefix: bytes) -> Iterator[list[tuple[bytes, bytes]]]:
    """The records under `prefix`, without it."""
    start = prefix
    while True:
        chunk, size_bytes = [], 0
        with engine.lock:
            for key, value in islice(reader.range(start, end_of(prefix)), _STEP):
                chunk.append((key[len(prefix) :], value))
                start, size_bytes = key + b"\0", size_bytes + len(value)
                if size_bytes > _STEP_BYTES:
                    break
        if not chunk:
            return
        yield chunk
        # Python's locks are not fair; this lets a waiting thread in.
        time.sleep(0)


def _comparable(
    replica: Replica, family: Family, items: Iterator[tuple[bytes, bytes]]
) -> Iterator[tuple[bytes, Any]]:
    for key, value in items:
        if family is Family.STORES:
            store = msgspec.msgpack.decode(value, type=Store)
            yield key, msgspec.structs.replace(store, folded=0, last_key="")
        elif family is not Family.STATE:
            yield key, value
        elif (fold := decode_fold(value)).count:
            owner = _store_of(replica, key)
            if owner is None or owner.type in BUILT_IN:
                yield key, msgspec.structs.replace(fold, cursor=0)
            elif owner.folded:
                yield key, fold.encoded_cell


def _store_of(replica: Replica, key: bytes) -> Store | None:
    number = int.from_bytes(key[:SEQ_BYTES])
    return replica.stores.all[number] if number < len(replica.stores.all) else None


def _compare(
    replica: Replica,
    family: Family,
    found: Iterator[tuple[bytes, bytes]],
    expected: Iterator[tuple[bytes, bytes]],
) -> Iterator[str]:
    pairs = zip_longest(_comparable(replica, family, found), _comparable(replica, family, expected))
    for have, want in pairs:
        if have == want:
            continue
        key = min(item[0] for item in (have, want) if item)
        store = _store_of(replica, key) if family is Family.STATE else None
        if store:
            name = quote(key[SEQ_BYTES:].decode(errors="replace"))
            yield f"key {name} of store {quote(store.name)} is not what its entries fold to"
        else:
            yield f"record {key.hex()} of the index {family.name.lower()} is wrong or missing"
        # Once a record is missing, the two sides no longer line up.
        if not have or not want or have[0] != want[0]:
            return
