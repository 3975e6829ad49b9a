"""What the daemon's threads share: the databases, the sync state machine, and one lock.

The event loop never takes the lock. It hands all work on the databases to a thread.
"""

import logging
import os
import threading
from collections.abc import Callable
from contextlib import suppress

from plait.config.paths import Paths
from plait.config.settings import Settings
from plait.core.checkers import Checkers
from plait.core.engine import Engine
from plait.core.errors import StorageError
from plait.core.members import is_device
from plait.core.repair import Orphans
from plait.daemon.book import Book
from plait.protocol.link import Link
from plait.protocol.sync import Sync

log = logging.getLogger("plait")

VERSION = "0.1.0"


class Device:
    def __init__(self, paths: Paths, settings: Settings, engine: Engine, repaired: bool) -> None:
        self.paths = paths
        self.settings = settings
        self.engine = engine
        self.id = engine.key.id
        self.instance = os.urandom(8)
        self.started_ms = engine.now_ms()
        self.repaired = repaired
        self.checkers = Checkers()
        self.book = Book(paths.state_dir / "peers.json")
        self.wakers: dict[Link, Callable[[], None]] = {}
        self.sync = Sync(engine, lambda link: self.wakers[link]())
        #: Notified after every batch, and when the daemon stops.
        self.data_changed = threading.Condition(engine.lock)
        #: Notified then too, and after every message from a peer.
        self.sync_changed = threading.Condition(engine.lock)
        #: The devices worth dialling. Replaced whole, so the event loop can read it.
        self.members: frozenset[bytes] = frozenset()
        self.on_members_change: Callable[[], None] = lambda: None
        self._orphans = Orphans(paths.store)
        self.has_orphans = self._orphans.exist()
        self._members_as_of: dict[bytes, int] = {}

        with engine.lock:
            listed = set(map(bytes.fromhex, self.book.pages.databases))
            self.sync.joining.lost = listed - engine.numbers.keys()
            self.refresh_members()
        engine.on_change = self._changed

    def _changed(self, dbs: set[bytes]) -> None:
        self.sync.changed(dbs)
        if any(self._settings_count(db) != self._members_as_of.get(db) for db in dbs):
            self.refresh_members()
        self.notify_all()

    def _settings_count(self, db: bytes) -> int | None:
        with suppress(StorageError):
            return len(self.engine.replica(db).settings_seqs) if db in self.engine.numbers else None
        return None

    def notify_all(self) -> None:
        self.data_changed.notify_all()
        self.sync_changed.notify_all()

    def refresh_members(self) -> None:
        members: set[bytes] = set()
        replicas = list(self.engine.readable())
        for replica in replicas:
            with suppress(StorageError):
                members.update(key for key in replica.access.grants_to if is_device(replica, key))
                topic = self.sync.topic(replica.id)
                topic.expects_own_entries |= self.repaired or self.has_orphans
                members.update(filter(None, [topic.sponsor]))
        self._members_as_of = {replica.id: len(replica.settings_seqs) for replica in replicas}
        self.sync.joining.lost -= self.engine.numbers.keys()
        held = self.engine.numbers.keys() | self.sync.joining.lost
        self.book.pages.databases = sorted(db.hex() for db in held)
        # What damage has taken may include the grants, so then every contact is worth asking.
        if self.repaired or self.has_orphans or self.sync.joining.lost:
            members.update(map(bytes.fromhex, list(self.book.pages.contacts)))
        self.members = frozenset(members - {self.id})
        self.on_members_change()

    def adopt_orphans(self) -> None:
        """Admit what a repair had to leave out, once a peer or a backup has filled a gap."""
        with self.engine.lock:
            topics = [self.sync.topic(replica.id) for replica in self.engine.readable()]
            is_pulling = any(s.receiving.is_pulling for topic in topics for s in topic.sessions)
            if is_pulling or not self._orphans.may_fit(self.engine):
                return
        self.has_orphans = self._orphans.retry(self.engine) > 0
