"""The sync of one database with one peer. Both ends run the same rules.

1. To a device that it counts as a member, each end announces its `Tips`.
2. An end that lacks an announced tip sends `Want`. The other finds the common history with
   `Probe` and `Held`, streams `Entries` oldest first, and says `Done`.
3. From then on each end pushes the entries it writes, and announces those it relays. A pushed
   entry whose parent is missing waits; `Fetch` fills a small gap, and `Want` any other.
4. `Tips` from a device that is no member get `Refuse`. It may then `Show` what admits it, and is
   asked for its entries, but is told nothing until those have made it a member.

Nothing here queues: what is to be sent is worked out when the connection has room for it.
"""

from collections.abc import Iterator
from contextlib import suppress

from plait.core.errors import StorageError
from plait.core.grants import role_name
from plait.core.graph import Graph
from plait.protocol import messages as m
from plait.protocol.receiving import Receiving
from plait.protocol.sending import Sending
from plait.protocol.topic import Topic
from plait.protocol.vouching import latest_settings

# Changes are announced at once, but then at most this often for each peer of the database, so that
# what a device spends on announcing does not grow with its group.
_ANNOUNCE_PAUSE_S = 0.025

NEVER = float("inf")


class Session:
    def __init__(self, topic: Topic, device: bytes) -> None:
        self.topic = topic
        self.device = device
        self.is_member = False
        #: Why the peer does not sync this database with us, if it has said so.
        self.refusal: m.Reason | None = None
        self.sending = self._new_sending()
        self.receiving = Receiving(topic.db)
        self.ask = 0
        self._announced: tuple[int, bool, int, int] | None = None
        self._announce_from = 0.0
        self._shown = 0
        self._waiting_since: float | None = None
        #: When to poll again, even if nothing happens meanwhile.
        self.deadline = NEVER

    def _new_sending(self) -> Sending:
        return Sending(self.topic.db, self.topic.engine.key.id, self.topic.replica.graph)

    @property
    def is_open(self) -> bool:
        return self.is_member and self.refusal is None and self.receiving.latest is not None

    @property
    def is_in_step(self) -> bool:
        latest = self.receiving.latest
        return self.is_open and latest is not None and latest.digest == self.topic.summary()[1]

    def become_member(self) -> None:
        self.is_member = True
        self.receiving.vouched = False
        self._reopen()

    def _reopen(self) -> None:
        self.refusal, self._announced = None, None

    def on_message(self, message: m.DbMessage, now: float) -> None:
        """For all but `Entries`. A device that has only vouched can just answer our request."""
        graph = self.topic.replica.graph
        match message:
            case m.Probe():
                self.receiving.on_probe(message)
            case m.Done():
                if self.receiving.on_done(message):
                    self.topic.waiting.forget(self)
            case m.Refuse():
                self._on_refuse(message.reason)
            case _ if not self.is_member:
                pass
            case m.Tips():
                self._on_tips(message, now)
            case m.Show():
                self._reopen()
            case m.Want():
                self.sending.on_want(message, graph)
            case m.Held():
                self.sending.on_held(message)
            case m.Fetch():
                self.sending.on_fetch(message, graph)
            case m.Halt():
                self.sending.on_halt(graph)

    def _on_tips(self, tips: m.Tips, now: float) -> None:
        if self.refusal:
            self._reopen()
        self.receiving.on_tips(tips, now)
        self.sending.relays = tips.sole
        if self.topic.revoked_by == self.device:
            with suppress(StorageError):
                self.topic.set_revoked_by(None)

    def _on_refuse(self, reason: m.Reason) -> None:
        # The peer has dropped all that it kept for this session, so we start afresh too.
        self.sending, self.receiving = self._new_sending(), Receiving(self.topic.db)
        self.topic.waiting.forget(self)
        self.refusal, self._shown = reason, 0
        if reason == "revoked" and self.is_member:
            with suppress(StorageError):
                self.topic.set_revoked_by(self.device)

    def absorb(self) -> None:
        graph = self.topic.replica.graph
        self.receiving.absorb(graph, self.topic.summary()[1], self.sending.confirm)

    def poll(self, now: float) -> Iterator[m.Message]:
        self.deadline = NEVER
        self.absorb()
        if self.topic.sponsor:
            self._end_hopeless_join()
        graph = self.topic.replica.graph
        yield from self.receiving.replies(graph)
        if self.is_member:
            if self._announced is None:
                yield from self._announce(graph, now)
            yield from self.sending.poll(graph, may_push=self.is_open)
            if self.sending.has_more(graph):
                self.deadline = now
            if self.is_open and not self.sending.is_busy(graph):
                yield from self._announce(graph, now)
            elif self.refusal in ("unknown", "revoked"):
                yield from self._show()
        yield from self._request(graph, now)

    def _end_hopeless_join(self) -> None:
        """The inviter has gone, or lost its grant, but we are a member anyway and have all."""
        topic = self.topic
        if not (self.is_in_step and topic.admits(topic.engine.key.id)):
            return
        if self.device == topic.sponsor:
            # Its last announcement may be older than the grant.
            self.ask = max(self.ask, topic.joining_ask)
            if self.receiving.answered >= topic.joining_ask:
                topic.end_joining()
        elif not any(other.device == topic.sponsor and other.is_open for other in topic.sessions):
            topic.end_joining()

    def _others(self) -> int:
        return sum(other is not self and other.is_open for other in self.topic.sessions)

    def _announce(self, graph: Graph, now: float) -> Iterator[m.Message]:
        others, latest = self._others(), self.receiving.latest
        news = (graph.count, not others, self.ask, latest.ask if latest else 0)
        if news == self._announced:
            return
        if self._announced and news[1:] == self._announced[1:] and now < self._announce_from:
            self.deadline = min(self.deadline, self._announce_from)
            return
        self._announced = news
        self._announce_from = now + _ANNOUNCE_PAUSE_S * (others + 1)
        tips, digest = self.topic.summary()
        yield m.Tips(self.topic.db, tips, digest, *news)

    def _show(self) -> Iterator[m.Message]:
        replica = self.topic.replica
        if self._shown != len(replica.settings_seqs):
            self._shown = len(replica.settings_seqs)
            role = role_name(replica.access.rank_now(self.device)) or ""
            yield m.Show(replica.id, replica.name[:255], role, latest_settings(replica))

    def _request(self, graph: Graph, now: float) -> Iterator[m.Message]:
        topic = self.topic
        due = self.receiving.due(topic.brought_at if self._others() else None)
        if due is None:
            self._waiting_since = None
            return
        if self._waiting_since is None:
            self._waiting_since = now
        due = max(due, topic.turn_at(self._waiting_since))
        if now < due:
            self.deadline = min(self.deadline, due)
        else:
            self._waiting_since = None
            yield self.receiving.request(
                graph, next(topic.requests), topic.waiting.sent_by(self), now
            )
