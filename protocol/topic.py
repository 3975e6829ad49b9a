"""What all the sessions of one database share."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from heapq import nlargest
from itertools import count
from typing import TYPE_CHECKING

from plait.core.engine import Engine
from plait.core.entry import Entry
from plait.core.errors import InvalidEntryError, MissingParentError, StorageError
from plait.core.grants import NO_ROLE, READ
from plait.core.graph import Node
from plait.core.replica import Replica
from plait.protocol.messages import MAX_IDS, PeerError
from plait.protocol.receiving import STALLED_S, tips_digest_of
from plait.protocol.waiting import Waiting

if TYPE_CHECKING:
    from plait.protocol.session import Session

log = logging.getLogger("plait")

# A peer that keeps getting asked and never delivers holds the others back for no longer than this.
_LONGEST_WAIT_S = 3 * STALLED_S

_PAUSED = b"paused"
_JOINING = b"joining"  # the inviter's ID, the ID of the entry with our grant, the database's name
_SPONSORED = b"sponsored"  # how many entries we held when all of them had come from the inviter
_REVOKED = b"revoked"  # who said so, then how many `_settings` entries we held


class Topic:
    def __init__(self, engine: Engine, db: bytes) -> None:
        self.engine = engine
        self.db = db
        self.sessions: list[Session] = []
        self.waiting: Waiting[Session] = Waiting()
        self.requests = count(1)
        #: An `ask` that only announcements made since the latest join can answer.
        self.joining_ask = 0
        #: When a peer last brought a new entry.
        self.brought_at = float("-inf")
        #: A peer brought entries signed with our key, though we had not just joined or repaired.
        self.met_own_entries = False
        self.expects_own_entries = False
        names = _PAUSED, _JOINING, _SPONSORED, _REVOKED
        self._notes = {name: engine.note(db, name) for name in names}
        self._summary: tuple[int, list[bytes], bytes] = (0, [], b"")

    @property
    def replica(self) -> Replica:
        return self.engine.replica(self.db)

    @contextmanager
    def batch(self) -> Iterator[None]:
        """A batch that may set notes. If it fails, they are as before in memory too."""
        before = self._notes.copy()
        try:
            with self.engine.batch():
                yield
        except BaseException:
            self._notes = before
            raise

    def _set_note(self, name: bytes, value: bytes | None) -> None:
        self.engine.set_note(self.db, name, value)
        self._notes[name] = value

    @property
    def paused(self) -> bool:
        return self._notes[_PAUSED] is not None

    def set_paused(self, paused: bool) -> None:
        self._set_note(_PAUSED, b"1" if paused else None)

    @property
    def sponsor(self) -> bytes | None:
        """The inviter, until the history has brought our grant."""
        note = self._notes[_JOINING]
        return note[:32] if note and note[32:64] not in self.replica.access.index_of else None

    @property
    def joining_name(self) -> str | None:
        """What the inviter calls the database, while the history that names it is on its way."""
        note = self._notes[_JOINING]
        return note[64:].decode() if note and self.sponsor else None

    def set_joining(self, sponsor: bytes, grant: bytes, name: str) -> None:
        with self.batch():
            has_given_all = self.replica.graph.count == 1 or self._has_given_all(sponsor)
            self._set_note(_JOINING, sponsor + grant + name.encode())
            self._set_note(_SPONSORED, self._count() if has_given_all else None)
        self.expects_own_entries = True
        self.joining_ask = next(self.requests)

    def end_joining(self) -> None:
        """Stop waiting for a grant that may never come. A failed write only matters at a start."""
        with suppress(StorageError):
            self._set_note(_JOINING, None)
        self._notes[_JOINING] = None

    def _count(self) -> bytes:
        return self.replica.graph.count.to_bytes(8)

    def _has_given_all(self, device: bytes) -> bool:
        return device == self.sponsor and self._notes[_SPONSORED] == self._count()

    @property
    def revoked_by(self) -> bytes | None:
        """A member's word that we are revoked. It stands until we learn more of `_settings`."""
        note = self._notes[_REVOKED]
        is_current = note and int.from_bytes(note[32:]) == len(self.replica.settings_seqs)
        return note[:32] if note and is_current else None

    def set_revoked_by(self, device: bytes | None) -> None:
        if device != self.revoked_by:
            self._set_note(
                _REVOKED, device and device + len(self.replica.settings_seqs).to_bytes(4)
            )

    def admits(self, device: bytes) -> bool:
        """An inviter whose own grant has not arrived is taken at its word, but only while it can
        learn nothing by that: anybody who has seen the root can pose as one.
        """
        rank = self.replica.access.rank_now(device)
        return rank <= READ or (rank == NO_ROLE and self._has_given_all(device))

    def summary(self) -> tuple[list[bytes], bytes]:
        """The tips to announce, and the digest of all tips."""
        graph = self.replica.graph
        if self._summary[0] != graph.count:
            ids = [graph.node(seq).id for seq in nlargest(len(graph.tips), graph.tips)]
            self._summary = graph.count, ids[:MAX_IDS], tips_digest_of(ids)
        return self._summary[1:]

    def turn_at(self, waiting_since: float) -> float:
        """From when another peer may be asked. Asking one at a time downloads the history once."""
        times = (session.receiving.progress_at for session in self.sessions)
        free_at = max((at + STALLED_S for at in times if at is not None), default=float("-inf"))
        return min(free_at, max(waiting_since, self.brought_at) + _LONGEST_WAIT_S)

    def admit(self, entries: Iterable[Entry], sender: "Session", now: float) -> int:
        """Store what passes the gate in one batch, and return how many were here already.

        An invalid entry ends the batch, and raises `PeerError` once those before it are stored.
        """
        engine = self.engine
        admitted: list[tuple[Node, Session]] = []
        duplicates, refusal = 0, None
        with self.batch():
            has_given_all = self._has_given_all(sender.device)
            for entry in entries:
                try:
                    duplicates += not self._admit_one(entry, sender, admitted)
                except InvalidEntryError as error:
                    refusal = PeerError(f"entry {entry.id.hex()[:16]} was refused: {error}")
                    break
            if has_given_all and admitted and all(by is sender for _, by in admitted):
                self._set_note(_SPONSORED, self._count())
        if admitted:
            self.brought_at = now
            if sender.receiving.is_pulling:
                sender.receiving.progress_at = now
        graph = self.replica.graph
        own_lanes = graph.lanes_of.get(engine.key.id, ())
        covered: dict[Session, Node] = {}
        # The last entry of a batch usually stands for all of them.
        for node, by in reversed(admitted):
            if by not in covered or not covered[by].has(node):
                covered[by] = node
                by.sending.confirm(node)
            if node.lane in own_lanes and not self.expects_own_entries:
                self.met_own_entries = True
        if refusal:
            raise refusal
        return duplicates

    def _admit_one(
        self, entry: Entry, sender: "Session", admitted: list[tuple[Node, "Session"]]
    ) -> bool:
        """Admit an entry and all that waited for it. False if it was here already."""
        is_new, ready = entry.id not in self.waiting, [(entry, sender)]
        while ready:
            candidate, by = ready.pop()
            try:
                node = self.engine.admit(candidate, self.db)
            except MissingParentError as error:
                self.waiting.add(candidate, error.parent, by)
                continue
            except InvalidEntryError as error:
                if by is sender:
                    raise
                log.warning("device %s sent an invalid entry: %s", by.device.hex()[:16], error)
                continue
            if node:
                admitted.append((node, by))
            elif candidate is entry:
                is_new = False
            if self.waiting:
                ready += self.waiting.release(candidate.id)
        return is_new
