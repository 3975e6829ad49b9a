"""The sync state machine of one device: messages in, messages out, the time as an argument.

Its owner makes a `Link` for each authenticated connection, passes what arrives to `receive`, and
sends what `poll` gives: when `wake` asks, and at the link's `deadline`. Every call needs the
engine's lock. `PeerError` is the peer's fault and ends its connection.
"""

from collections.abc import Callable

from msgspec import Struct

from plait.core.engine import Engine
from plait.core.entry import Entry
from plait.core.errors import InvalidEntryError, StorageError
from plait.protocol import messages as m
from plait.protocol.frames import unpack_entries
from plait.protocol.joining import MAX_OFFERS_FROM_ONE, Joining
from plait.protocol.link import Link, Shown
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
        # Not only among `dbs`: a removal that seemed to fail can take effect with a later batch.
        for db in [db for db in self._topics if db not in self.engine.numbers]:
            del self._topics[db]
            for link in self.links:
                if db in link.sessions:
                    self._end(link, db, "unknown")
                elif db in link.suspended:
                    link.refuse(db, "unknown")
                if db in link.shown:
                    link.shown[db].judged_with = 0
        for link in self.links:
            self.wake(link)

    def _end(self, link: Link, db: bytes, reason: m.Reason | None = None) -> None:
        session = link.sessions.pop(db)
        session.topic.sessions.remove(session)
        session.topic.waiting.forget(session)
        if reason:
            link.refuse(db, reason)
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
            link.suspended.pop(db, None)
            link.shown.pop(db, None)
            session = session or self._start(link, db)
            if not session.is_member:
                session.become_member()
            return session
        if session and (session.is_member or session.topic.paused):
            self._end(link, db, reason)
        elif link.suspended.get(db, reason) != reason:
            link.refuse(db, reason)
        if db in link.shown and db in self.engine.numbers and db not in link.unreadable:
            self._judge(link, self.topic(db), reason)
        return link.sessions.get(db)

    def _judge(self, link: Link, topic: Topic, reason: m.Reason) -> None:
        """Ask a refused device for its entries if what it has shown would admit it."""
        db, shown, held = topic.db, link.shown[topic.db], len(topic.replica.settings_seqs)
        if topic.paused or shown.judged_with == held:
            return
        if would_admit(topic.replica, link.device, shown.settings):
            (link.sessions.get(db) or self._start(link, db)).receiving.vouch()
        elif db in link.sessions:
            self._end(link, db, reason)
        shown.judged_with = held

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
            session = link.sessions.get(message.db)
            if session and isinstance(message, Batch | m.Entries):
                session.receiving.on_storage_failure(now)
            else:
                # The message is lost, so both ends must start afresh.
                self._give_up(link, message.db, now)
                if isinstance(message, m.Tips) and not session:
                    link.refuse(message.db, link.suspended.get(message.db, "unknown"))
        self.wake(link)

    def _give_up(self, link: Link, db: bytes, now: float) -> None:
        link.unreadable[db] = now + _RETRY_UNREADABLE_S
        if session := link.sessions.get(db):
            self._end(link, db, "unreadable" if session.is_member else "unknown")

    def _receive(self, link: Link, message: m.DbMessage | Batch, now: float) -> None:
        db = message.db
        if isinstance(message, m.Show):
            self._on_show(link, message)
        elif isinstance(message, m.Tips | m.Refuse):
            link.shown.pop(db, None)
        session = self.session(link, db)
        if isinstance(message, m.Tips) and not (session and session.is_member):
            if len(link.refusals) >= _MAX_REFUSALS:
                raise PeerError(f"it has named over {_MAX_REFUSALS} databases that we do not share")
            if session:
                self._end(link, db)
            link.refuse(db, self._reason(link, db) or "unknown")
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
        link.shown[show.db] = Shown(show.settings)
        if show.db not in self.engine.numbers:
            self.joining.on_offer(link, show)
            offered = [db for db in link.shown if db not in self.engine.numbers]
            if len(offered) > MAX_OFFERS_FROM_ONE:
                del link.shown[offered[0]]

    def poll(self, link: Link, now: float) -> list[m.Message]:
        """What to send now: at most one batch of entries for each database."""
        link.unreadable = {db: at for db, at in link.unreadable.items() if at > now}
        sessions, is_paused_member = [], False
        for db in list(self.engine.numbers):
            try:
                if session := self.session(link, db):
                    sessions.append(session)
                elif self._topics[db].paused:
                    is_paused_member |= self._topics[db].admits(link.device)
            except StorageError:
                self._give_up(link, db, now)
        out = link.take_replies()
        size_bytes, link.deadline = 0, NEVER
        # Databases take turns at going first, since a large entry ends the poll.
        link.turn += 1
        for index in range(len(sessions)):
            if size_bytes > _POLL_BYTES:
                link.deadline = now
                break
            session = sessions[(index + link.turn) % len(sessions)]
            for message in self._poll_session(link, session, now):
                out.append(message)
                link.counts.round_trips += isinstance(message, m.Want | m.Fetch | m.Probe | m.Held)
                size_bytes += len(message.packed) if isinstance(message, m.Entries) else 0
        link.deadline = min([link.deadline, *link.unreadable.values()])
        link.is_trusted = (
            bool(link.joins)
            or is_paused_member
            or any(each.is_member or each.receiving.vouched for each in link.sessions.values())
        )
        return out

    def _poll_session(self, link: Link, session: Session, now: float) -> list[m.Message]:
        try:
            messages = list(session.poll(now))
        except StorageError as error:
            link.report(error)
            self._give_up(link, session.topic.db, now)
            return link.take_replies()
        link.deadline = min(link.deadline, session.deadline)
        return messages
