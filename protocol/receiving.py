"""The half of a session that gets entries: what the peer has announced, and when to ask for it."""

from collections.abc import Callable, Iterator, Sequence
from hashlib import sha256
from heapq import nlargest

from msgspec import Struct

from plait.core.entry import Entry
from plait.core.graph import Graph, Reach
from plait.protocol.messages import MAX_IDS, Done, Fetch, Halt, Held, Message, Probe, Tips, Want

# With other peers about, an announced entry is usually on its way from its author already.
_GRACE_S = 0.1
# The grace goes on while entries keep coming from others, but for no longer than this.
_LONGEST_GRACE_S = 2.0
# A source that has brought nothing new for this long no longer keeps others from being asked.
STALLED_S = 5.0
_RETRY_AFTER_FAILURE_S = 2.0
# A gap that two small fetches do not fill is better found by a search.
_FETCH_ROUNDS = 2
_FETCHED_IDS = 32
_HINTS = 256


def tips_digest_of(ids: Sequence[bytes]) -> bytes:
    return sha256(b"".join(sorted(ids))).digest()


class _Heard(Struct):
    message: Tips
    at: float
    unknown: list[bytes]
    asked_for: bool = False


class Receiving:
    def __init__(self, db: bytes) -> None:
        self._db = db
        self.latest: Tips | None = None
        #: The greatest `answer` among the announcements that we hold in full.
        self.answered = 0
        #: The oldest announcement that we do not hold in full, and the newest.
        self._heard: list[_Heard] = []
        #: While a request is open, when it was made or last brought something new.
        self.progress_at: float | None = None
        #: The peer is no member yet, but has shown entries that would make it one.
        self.vouched = False
        self._has_asked_since_vouching = False
        self._request = 0
        self._is_first = True
        self._is_fetching = False
        self._fetch_rounds = 0
        self._not_before = 0.0
        self._probe: Probe | None = None
        self._owes_halt = False

    @property
    def is_pulling(self) -> bool:
        return self.progress_at is not None

    def vouch(self) -> None:
        self.vouched, self._has_asked_since_vouching = True, False

    def on_tips(self, tips: Tips, now: float) -> None:
        self.latest = tips
        if not self.is_pulling:
            self._heard = [heard for heard in self._heard if not heard.asked_for]
        self._heard[1:] = [_Heard(tips, now, tips.tips)]

    def on_probe(self, probe: Probe) -> None:
        if not self.is_pulling:
            # The request crossed a refusal. Unless told, the peer waits for our answer for ever.
            self._owes_halt = True
        elif probe.request == self._request:
            self._probe = probe

    def on_done(self, done: Done) -> bool:
        """Returns whether the peer has now sent all that it had."""
        if not self.is_pulling or done.request != self._request:
            return False
        self.progress_at = None
        self.vouched = self.vouched and (self._is_fetching or not self._has_asked_since_vouching)
        return not self._is_fetching

    def on_storage_failure(self, now: float) -> None:
        self._owes_halt = self._owes_halt or now >= self._not_before
        self._not_before = now + _RETRY_AFTER_FAILURE_S
        self.progress_at = None
        for heard in self._heard:
            heard.asked_for = False

    def absorb(self, graph: Graph, digest: bytes, confirm: Callable[[Reach], None]) -> None:
        """Take note of the announced tips that we hold by now."""
        for heard in self._heard[::-1]:
            if heard.message.digest == digest:
                confirm(Reach(graph.count, {}))
            else:
                found = {tip: graph.find(tip) for tip in heard.unknown}
                heard.unknown = [tip for tip, node in found.items() if not node]
                for node in filter(None, found.values()):
                    confirm(node)
                if heard.unknown or not _is_whole(heard.message):
                    continue
            self.answered = max(self.answered, heard.message.answer)
            del self._heard[: 2 if heard is self._heard[-1] else 1]
            self._is_first, self._fetch_rounds = False, 0
            return

    def due(self, others_brought_at: float | None) -> float | None:
        """When to ask. `others_brought_at` is None if nobody else could bring the entries."""
        if self.is_pulling:
            return None
        heard = next((heard for heard in self._heard if not heard.asked_for), None)
        if heard is None:
            return self._not_before if self.vouched else None
        if others_brought_at is None or (
            self._is_first and others_brought_at < heard.at - _GRACE_S
        ):
            return self._not_before
        quiet_from = min(max(heard.at, others_brought_at), heard.at + _LONGEST_GRACE_S)
        return max(self._not_before, quiet_from + _GRACE_S)

    def replies(self, graph: Graph) -> Iterator[Message]:
        if self._owes_halt:
            self._owes_halt = False
            yield Halt(self._db)
        if self._probe:
            probe, self._probe = self._probe, None
            flags = bytes(graph.find(entry_id) is not None for entry_id in probe.ids)
            yield Held(self._db, probe.request, flags)

    def request(self, graph: Graph, number: int, waiting: Sequence[Entry], now: float) -> Message:
        self._request, self.progress_at, self._is_first = number, now, False
        links = {link for entry in waiting for link in (*entry.next, *entry.refs)}
        gap = sorted(link for link in links - {e.id for e in waiting} if not graph.find(link))
        self._is_fetching = 0 < len(gap) <= _FETCHED_IDS and self._fetch_rounds < _FETCH_ROUNDS
        if self._is_fetching:
            self._fetch_rounds += 1
            return Fetch(self._db, number, gap)
        for heard in self._heard:
            heard.asked_for = True
        self._has_asked_since_vouching = True
        if self.latest is None:
            return Want(self._db, number, [], exact=False)
        # Each signer's latest entry helps where the peer does not know our tips.
        tips = nlargest(MAX_IDS - _HINTS, graph.tips)
        seqs = sorted({*tips, *nlargest(_HINTS, (lane.head for lane in graph.lanes))})
        return Want(
            self._db, number, [graph.node(seq).id for seq in seqs], len(tips) == len(graph.tips)
        )


def _is_whole(tips: Tips) -> bool:
    return len(tips.tips) < MAX_IDS or tips_digest_of(tips.tips) == tips.digest
