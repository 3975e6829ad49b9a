"""A device on either back end, with a probe between the database and its storage."""

import tempfile
from pathlib import Path

from plait.core import DeviceKey, NotFoundError, Storage, StorageError
from plait.core.backend import MemoryBackend
from plait.core.engine import Engine
from plait.core.history import changes_since
from plait.core.leveldb import LevelBackend
from tests.model import GONE, Key, Model, encode

BACKENDS = ("memory", "leveldb")
# The cast of the histories in docs/format.md.
R, A, B, C, W, X, N, S = map(Key, "RABCWXNS")


def team(**options):
    model = Model(**options)
    model.create(A, (R, "admin:0"), (B, "admin:2"), (C, "admin:2"), (W, "write"))
    return model


def exact(value):
    """A form that tells 1 from 1.0 and from true."""
    return value, encode(value)


def held(answer):
    return GONE if answer.deleted else answer.value


def hexes(ids):
    return sorted((entry_id.hex() for entry_id in ids), reverse=True)


class Neutral:
    """The curve's neutral point, for which this signature verifies over any message."""

    id = (1).to_bytes(32, "little")

    def sign(self, message):
        return self.id + bytes(32)


class Probe:
    """Passes all on to a real back end, counts records and batches, and can refuse to write."""

    def __init__(self, backend):
        self._backend = backend
        self.reads = self.writes = self.batches = 0
        self.is_full = False

    def __getattr__(self, name):
        return getattr(self._backend, name)

    def get(self, key):
        self.reads += 1
        return self._backend.get(key)

    def range(self, start, stop, reverse=False):
        self.reads += 1
        for item in self._backend.range(start, stop, reverse):
            self.reads += 1
            yield item

    def write(self, writes):
        if self.is_full:
            raise StorageError("the disk refused (No space left on device)")
        self.batches += 1
        self.writes += len(writes)
        self._backend.write(writes)


class Device:
    def __init__(self, backend, key=A):
        self.key = DeviceKey(key.seed)
        self._memory = MemoryBackend() if backend == "memory" else None
        self._folder = None if self._memory else tempfile.TemporaryDirectory(prefix="plait-")
        self._open()

    def _open(self):
        self.probe = Probe(self._memory or LevelBackend(Path(self._folder.name)))
        # A clock that stands still makes equal commits collide, and is no help to cursors.
        self.engine = Engine(self.probe, self.key, clock=lambda: 1_700_000_000)
        self.storage = Storage(self.engine)
        self.add = self.storage.add

    def reopen(self):
        self.storage.close()
        self._open()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.storage.close()
        if self._folder:
            self._folder.cleanup()

    @property
    def db(self):
        [only] = self.storage.databases()
        return only

    @property
    def replica(self):
        return self.engine.catch_up(bytes.fromhex(self.db.id))

    def commit(self, *ops, **options):
        with self.db.transaction(**options) as transaction:
            for op in ops:
                transaction.apply(op)
        return transaction.entry

    def pull(self, *others):
        for other in others:
            self.add(other.db.entries())

    def state(self, name, type=None, at=None):
        """Empty for a store that does not exist."""
        try:
            return {item.key: item.value for item in self.db.scan(name, type=type, at=at)}
        except NotFoundError:
            return {}

    def void(self):
        return {node.id for node in self.replica.graph.listing(None, True, False)}

    def roles(self):
        return {bytes.fromhex(member.id): member.role for member in self.db.members()}

    def records(self):
        return dict(self.probe.range(b"", b"\xff"))

    def changes(self, since=0, store=None, type=None, prefix=""):
        """All changes after a cursor, and the next cursor."""
        found = []
        while True:
            changes, cursor = changes_since(self.replica, since, store, type, prefix)
            found += changes
            if cursor == since:
                return found, cursor
            since = cursor
