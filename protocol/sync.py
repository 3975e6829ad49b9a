"""The sync state machine of one device: messages in, messages out, the time as an argument.

Its owner makes a `Link` for each authenticated connection, passes what arrives to `receive`, and
sends what `poll` gives: when `wake` asks, and at the link's `deadline`. Every call needs the
engine's lock. `PeerError` is the peer's fault and ends its connection.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

from msgspec import Struct

from plait.core.engine import Engine
from plait.core.entry import Entry
from plait.core.errors import InvalidEntryError, StorageError
from plait.protocol import messages as m
from plait.protocol.frames import unpack_entries
from plait.protocol.joining import Joining
from plait.protocol.link import Link
from plait.protocol.messages import PeerError
from plait.protocol.session import NEVER, Session
from plait.protocol.topic import Topic
from plait.protocol.vouching import would_admit

# Far more databases than two devices share; it bounds the refusals owed to one that does not read.
_MAX_REFUSALS = 4096
_RETRY_UNREADABLE_S = 30.0
_POLL_BYTES = 1024 * 1024


class Batch(Struct):
    """The entries of `Entries` messages, with their structure checked."""

    db: bytes
    entries: list[Entry]


def parse_batch(message: m.Entries) -> Batch:
    """Needs no lock, so an owner can do this, and check signatures, before it calls `receive`."""
    try:
        return Batch(message.db, [Entry(raw) for raw in unpack_entries(message.packed)])
    except InvalidEntryError as error:
        raise PeerError(f"an entry was refused: {error}") from None


class Sync:
    def __init__(self, engine: Engine, wake: Callable[[Link], None]) -> None:
        self.engine = engine
        self.links: list[Link] = []
        self.joining = Joining(engine, self.topic)
        self.wake = wake
        self._topics: dict[bytes, Topic] = {}

    def topic(self, db: bytes) -> Topic:
        if db not in self._topics:
            self.engine.replica(db)
            self._topics[db] = Topic(self.engine, db)
        return self._topics[db]

    def topics(self) -> list[Topic]:
        return [topic for db, topic in self._topics.items() if db in self.engine.numbers]

    def connect(self, link: Link) -> None:
        self.links.append(link)
        self.wake(link)

    def disconnect(self, link: Link) -> None:
        self.links.remove(link)
        for db in list(link.sessions):
            self._end(link, db)

    def changed(self, dbs: set[bytes]) -> None:
        """Call after a batch has changed, added or removed these databases, or paused them."""
        for db in dbs - self.engine.numbers.keys():
            self._topics.pop(db, None)
            for link in self.links:
                if db in link.sessions:
                    self._end(link, db, "unknown")
        for link in self.links:
            self.wake(link)

    def _end(self, link: Link, db: bytes, reason: m.Reason | None = None) -> None:
        session = link.sessions.pop(db)
        session.topic.sessions.remove(session)
        session.topic.waiting.forget(session)
        if reason:
            link.refusals[db] = reason
        self._wake_topic(db)

    def _wake_topic(self, db: bytes) -> None:
        for link in self.links:
            if db in link.sessions:
                self.wake(link)

    def _reason(self, link: Link, db: bytes) -> m.Reason | None:
        """Why the peer gets nothing of a database, or None if it may."""
        if db not in self.engine.numbers:
            return "unknown"
        topic = self.topic(db)
        if topic.admits(link.device):
            return "paused" if topic.paused else "unreadable" if db in link.unreadable else None
        return "revoked" if link.device in topic.replica.access.grants_to else "unknown"

    def session(self, link: Link, db: bytes) -> Session | None:
        """The session as the roles stand now: every use of one goes through here."""
        session, reason = link.sessions.get(db), self._reason(link, db)
        if reason is None:
            session = session or self._start(link, db)
            if not session.is_member:
                session.become_member()
        elif session and (session.is_member or session.topic.paused):
            self._end(link, db, reason)
            return None
        return session

    def _start(self, link: Link, db: bytes) -> Session:
        topic = self.topic(db)
        link.sessions[db] = Session(topic, link.device)
        topic.sessions.append(link.sessions[db])
        return link.sessions[db]

    def receive(self, link: Link, message: m.Message | Batch, now: float) -> None:
        if not isinstance(message, m.DbMessage | Batch):
            raise PeerError(f"`{type(message).__name__.lower()}` came after the handshake")
        try:
            if isinstance(message, m.Join | m.Joined | m.Denied):
                self.joining.receive(link, message)
            else:
                self._receive(link, message, now)
        except StorageError as error:
            link.report(error)
            if session := link.sessions.get(message.db):
                session.receiving.on_storage_failure(now)
        self.wake(link)

    def _receive(self, link: Link, message: m.DbMessage | Batch, now: float) -> None:
        db = message.db
        session = self.session(link, db)
        if isinstance(message, m.Show) and not (session and session.is_member):
            self._on_show(link, message)
        elif isinstance(message, m.Tips) and not (session and session.is_member):
            if len(link.refusals) >= _MAX_REFUSALS:
                raise PeerError(f"it has named over {_MAX_REFUSALS} databases that we do not share")
            if session:
                self._end(link, db)
            link.refusals[db] = self._reason(link, db) or "unknown"
        elif session is None:
            return
        elif isinstance(message, Batch | m.Entries):
            entries = (message if isinstance(message, Batch) else parse_batch(message)).entries
            link.counts.entries_in += len(entries)
            link.counts.duplicates_in += session.topic.admit(entries, session, now)
            link.problem = None
        else:
            before = session.is_open, session.receiving.is_pulling
            session.on_message(message, now)
            if before != (session.is_open, session.receiving.is_pulling):
                self._wake_topic(db)

    def _on_show(self, link: Link, show: m.Show) -> None:
        if show.db not in self.engine.numbers:
            self.joining.on_offer(link, show)
            return
        topic = self.topic(show.db)
        # An error would tell a stranger that we hold the database.
        with suppress(PeerError):
            is_refused = not topic.paused and not topic.admits(link.device)
            if is_refused and would_admit(topic.replica, link.device, show.settings):
                session = link.sessions.get(show.db) or self._start(link, show.db)
                session.receiving.vouched = True

    def poll(self, link: Link, now: float) -> list[m.Message]:
        """What to send now: at most one batch of entries for each database."""
        link.unreadable = {db: at for db, at in link.unreadable.items() if at > now}
        sessions = []
        for db in list(self.engine.numbers):
            with suppress(StorageError):
                if session := self.session(link, db):
                    sessions.append(session)
        out = link.take_replies()
        size_bytes, link.deadline = 0, NEVER
        # Databases take turns at going first, since a large entry ends the poll.
        link.turn += 1
        for index in range(len(sessions)):
            if size_bytes > _POLL_BYTES:
                link.deadline = now
                break
            for message in self._poll_session(
                link, sessions[(index + link.turn) % len(sessions)], now
            ):
                out.append(message)
                link.counts.round_trips += isinstance(message, m.Want | m.Fetch | m.Probe | m.Held)
                size_bytes += len(message.packed) if isinstance(message, m.Entries) else 0
        link.deadline = min([link.deadline, *link.unreadable.values()])
        link.is_trusted = (
            bool(link.joins)
            or any(
                session.is_member or session.receiving.vouched for session in link.sessions.values()
            )
            or any(topic.paused and topic.admits(link.device) for topic in self.topics())
        )
        return out

    def _poll_session(self, link: Link, session: Session, now: float) -> Iterator[m.Message]:
        db = session.topic.db
        try:
            yield from session.poll(now)
        except StorageError as error:
            link.report(error)
            link.unreadable[db] = now + _RETRY_UNREADABLE_S
            self._end(link, db)
            yield m.Refuse(db, "unreadable" if session.is_member else "unknown")
        else:
            link.deadline = min(link.deadline, session.deadline)
