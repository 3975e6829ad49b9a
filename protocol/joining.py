"""Getting into a database: with a ticket, or by accepting an offer."""

from collections.abc import Callable
from typing import NamedTuple

from plait.core.engine import Engine
from plait.core.entry import Entry
from plait.core.errors import ForbiddenError, InvalidEntryError, PlaitError, StorageError
from plait.protocol.invitations import redeem
from plait.protocol.link import JoinCallback, Link
from plait.protocol.messages import Denied, Join, Joined, PeerError, Show
from plait.protocol.topic import Topic

# A secret has 128 bits, so this guards our time, not the secret. A typo fails the checksum first.
MAX_DENIED_JOINS = 3
_MAX_UNSENT_REPLIES = 64
# Anybody on the network can make offers, so the oldest give way.
MAX_OFFERS = 64
MAX_OFFERS_FROM_ONE = 16


class Offer(NamedTuple):
    """Only `device` is proved; the rest is that device's word."""

    db: bytes
    name: str
    role: str
    device: bytes
    device_name: str
    address: tuple[str, int] | None


class Joining:
    def __init__(self, engine: Engine, topic: Callable[[bytes], Topic]) -> None:
        self._engine = engine
        self._topic = topic
        self._offers: dict[tuple[bytes, bytes], Offer] = {}
        self.declined: set[bytes] = set()
        #: Databases that damage has taken from this device. An offer of one is accepted unasked.
        self.lost: set[bytes] = set()

    def offers(self) -> list[Offer]:
        hidden = self.declined | self._engine.numbers.keys()
        return [offer for offer in self._offers.values() if offer.db not in hidden]

    def on_offer(self, link: Link, show: Show) -> None:
        if show.db in self.lost and show.db not in link.joins:
            self.join(link, show.db, b"", lambda error: None)
        self._offers[show.db, link.device] = Offer(
            show.db, show.name, show.role, link.device, link.name, link.address
        )
        from_device = [key for key in self._offers if key[1] == link.device]
        if len(from_device) > MAX_OFFERS_FROM_ONE:
            del self._offers[from_device[0]]
        elif len(self._offers) > MAX_OFFERS:
            del self._offers[next(iter(self._offers))]

    def join(self, link: Link, db: bytes, secret: bytes, done: JoinCallback) -> None:
        link.joins.setdefault(db, []).append(done)
        link.join_messages.append(Join(db, secret))

    def receive(self, link: Link, message: Join | Joined | Denied) -> None:
        if isinstance(message, Join):
            self._answer(link, message)
            return
        if message.db not in link.joins:
            raise PeerError("it answered a join that was not asked for")
        error: PlaitError | None = None
        if isinstance(message, Denied):
            error = ForbiddenError(f"the join was refused: {message.reason}")
        else:
            try:
                self._store_root(link, message)
            except (InvalidEntryError, StorageError) as failure:
                error = failure
        link.joins[message.db].pop(0)(error)
        if not link.joins[message.db]:
            del link.joins[message.db]

    def _answer(self, link: Link, join: Join) -> None:
        if link.denied_joins >= MAX_DENIED_JOINS or len(link.join_messages) >= _MAX_UNSENT_REPLIES:
            raise PeerError("too many attempts to join on one connection")
        try:
            reply = redeem(self._engine, join.db, link.device, link.name, join.secret)
        except StorageError as error:
            link.report(error)
            reply = Denied(join.db, "the inviter's disk has failed; try again once that is mended")
        link.denied_joins += isinstance(reply, Denied)
        link.join_messages.append(reply)

    def _store_root(self, link: Link, joined: Joined) -> None:
        root = Entry(joined.root)
        if root.tag or root.id != joined.db:
            raise InvalidEntryError("graph", "entry", "is not the root that the ticket names")
        # The root and the note share a batch: with the root alone we would not know whom to ask.
        is_held = joined.db in self._engine.numbers
        with self._topic(joined.db).batch() if is_held else self._engine.batch():
            self._engine.admit(root)
            self._topic(joined.db).set_joining(link.device, joined.grant, joined.name)
        self.lost.discard(joined.db)
        for key in [key for key in self._offers if key[0] == joined.db]:
            del self._offers[key]
