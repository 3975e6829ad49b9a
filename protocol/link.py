"""What the sync state machine keeps for one authenticated connection."""

import logging
from collections.abc import Callable

from msgspec import Struct

from plait.core.errors import PlaitError
from plait.protocol.messages import Message, Reason, Refuse
from plait.protocol.session import NEVER, Session

log = logging.getLogger("plait")

#: Called with None once the database is stored, or with why it is not.
JoinCallback = Callable[[PlaitError | None], None]


class Counts(Struct):
    bytes_in: int = 0
    bytes_out: int = 0
    entries_in: int = 0
    duplicates_in: int = 0
    round_trips: int = 0


class Shown(Struct):
    """The peer's latest `Show`. What we learn later can change what it proves."""

    settings: bytes
    #: How many `_settings` entries we held when we last judged it.
    judged_with: int = 0


class Link:
    def __init__(self, device: bytes, name: str, counts: Counts) -> None:
        self.device = device
        self.name = name
        self.counts = counts
        #: Where the peer listens, as far as its owner can tell.
        self.address: tuple[str, int] | None = None
        self.sessions: dict[bytes, Session] = {}
        #: When to poll again, even if nothing happens meanwhile.
        self.deadline = NEVER
        #: Whether the peer shares a database with us, or is about to.
        self.is_trusted = False
        #: Why this device could not store or read something for the peer.
        self.problem: str | None = None
        self.refusals: dict[bytes, Reason] = {}
        #: The refusals that the peer waits out in silence, so that it must be told if they change.
        self.suspended: dict[bytes, Reason] = {}
        self.shown: dict[bytes, Shown] = {}
        #: Databases that could not be read, each with the time to try again.
        self.unreadable: dict[bytes, float] = {}
        self.joins: dict[bytes, list[JoinCallback]] = {}
        self.join_messages: list[Message] = []
        self.denied_joins = 0
        self.turn = 0

    def report(self, error: PlaitError) -> None:
        if self.problem != str(error):
            self.problem = str(error)
            log.error("cannot sync with %r: %s", self.name, error)

    def refuse(self, db: bytes, reason: Reason) -> None:
        self.refusals[db] = self.suspended[db] = reason
        if reason in ("unknown", "revoked"):
            del self.suspended[db]

    def take_replies(self) -> list[Message]:
        replies = self.join_messages + [Refuse(*refusal) for refusal in self.refusals.items()]
        self.join_messages, self.refusals = [], {}
        return replies
