"""The half of a session that gives entries to a member: on request, and then as they are made."""

from collections.abc import Iterable, Iterator

from plait.core.graph import Graph, Reach, reach_of
from plait.protocol.frames import pack_entries
from plait.protocol.messages import Done, Entries, Fetch, Held, Message, PeerError, Probe, Want
from plait.protocol.search import Search

# The receiver stores a batch with one disk sync and holds its lock meanwhile: about 10 ms.
BATCH_ENTRIES = 128
_BATCH_BYTES = 128 * 1024
# Bounds one turn's work where the peer holds nearly everything.
_EXAMINED_AT_ONCE = 2048


def _batch(raws: Iterable[bytes]) -> list[bytes]:
    batch, size_bytes = [], 0
    for raw in raws:
        batch.append(raw)
        size_bytes += len(raw)
        if len(batch) == BATCH_ENTRIES or size_bytes >= _BATCH_BYTES:
            break
    return batch


class Sending:
    def __init__(self, db: bytes, own_id: bytes, graph: Graph) -> None:
        self._db = db
        self._own_id = own_id
        #: What the peer has told us, or shown us, that it holds.
        self.confirmed = Reach(0, {})
        #: That, and what a search has found.
        self._theirs = Reach(0, {})
        self._opening_tips = graph.tip_nodes()
        #: Entries up to here are sent, or are not ours to send.
        self._cursor = graph.count
        #: New entries are pushed only to a peer that is likely to hold their parents.
        self._is_live = False
        self._request = 0
        self._search: Search | None = None
        #: While a `Want` is being answered, the last seq of the answer.
        self._until: int | None = None
        self._fetched: list[int] | None = None
        #: Whether to push what others wrote, too. In a mesh their authors do that.
        self.relays = False

    def confirm(self, held: Reach) -> None:
        self.confirmed.include(held)
        self._theirs.include(held)

    def on_want(self, want: Want, graph: Graph) -> None:
        found = [graph.find(entry_id) for entry_id in want.have]
        for node in filter(None, found):
            self.confirm(node)
        self._theirs = reach_of([self.confirmed])
        # Pushes may have crossed the request, and only a probe, which queues behind them, tells.
        is_exact = want.exact and all(found) and not self._is_live
        self._search = None if is_exact else Search(self._theirs, graph.count)
        self._request, self._fetched = want.request, None
        self._cursor, self._until = 0, graph.count

    def on_held(self, held: Held) -> None:
        if self._search and self._search.asked and held.request == self._request:
            if len(held.flags) != len(self._search.asked):
                raise PeerError("`held` does not answer the last `probe`")
            self._search.learn(held.flags)

    def on_fetch(self, fetch: Fetch, graph: Graph) -> None:
        if self._until is not None:
            self.on_halt(graph)
        self._request = fetch.request
        self._fetched = sorted({node.seq for node in map(graph.find, fetch.ids) if node})

    def on_halt(self, graph: Graph) -> None:
        self._search = self._until = self._fetched = None
        self._is_live = False
        self._opening_tips, self._cursor = graph.tip_nodes(), graph.count

    def is_busy(self, graph: Graph) -> bool:
        """Whether entries are still to go out. Tips sent meanwhile would be asked for again."""
        return self._until is not None or (self._is_live and self._cursor < graph.count)

    def has_more(self, graph: Graph) -> bool:
        """Whether `poll` would do something now."""
        if self._fetched is not None:
            return True
        return not self._search.asked if self._search else self.is_busy(graph)

    def poll(self, graph: Graph, may_push: bool) -> Iterator[Message]:
        if self._fetched is not None:
            batch = _batch(map(graph.raw, self._fetched))
            self._fetched = self._fetched[len(batch) :] or None
            yield from self._entries(batch)
            if self._fetched is None:
                yield Done(self._db, self._request)
        elif self._until is not None:
            yield from self._answer(graph, self._until)
        elif not may_push:
            self._is_live = False
        else:
            self._is_live = self._is_live or all(map(self.confirmed.has, self._opening_tips))
            if self._is_live:
                yield from self._push(graph)

    def _answer(self, graph: Graph, until: int) -> Iterator[Message]:
        if self._search:
            if self._search.asked:
                return
            if asked := self._search.ask(graph):
                yield Probe(self._db, self._request, [node.id for node in asked])
                return
            self._search = None
        yield from self._advance(graph, until, own_only=False)
        if self._cursor >= until:
            self._until, self._is_live = None, True
            yield Done(self._db, self._request)

    def _push(self, graph: Graph) -> Iterator[Message]:
        own_heads = (graph.lanes[lane].head for lane in graph.lanes_of.get(self._own_id, ()))
        if self.relays or max(own_heads, default=0) > self._cursor:
            yield from self._advance(graph, graph.count, own_only=not self.relays)
        else:
            self._cursor = graph.count

    def _advance(self, graph: Graph, until: int, own_only: bool) -> Iterator[Message]:
        theirs = self._theirs
        first = self._cursor = max(self._cursor, theirs.floor)
        is_all_new = not own_only and max(theirs.lanes.values(), default=0) <= first
        if is_all_new and until - first > BATCH_ENTRIES:
            batch = _batch(graph.raws(first + 1, until))
            if batch:
                self._cursor += len(batch)
                return self._entries(batch)

        def lacking() -> Iterator[bytes]:
            while self._cursor < min(until, first + _EXAMINED_AT_ONCE):
                self._cursor += 1
                node = graph.node(self._cursor)
                if not theirs.has(node) and (not own_only or graph.signer(node) == self._own_id):
                    yield graph.raw(node.seq)

        return self._entries(_batch(lacking()))

    def _entries(self, batch: list[bytes]) -> Iterator[Message]:
        if batch:
            yield Entries(self._db, pack_entries(batch))
