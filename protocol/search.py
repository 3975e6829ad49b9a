"""Finds which of our entries a peer holds, by asking about a few at a time.

A peer holds a prefix of each lane. Between the last entry known to be held and the first known to
be lacking, each round asks about both ends, which settles a signer that never forked, and about
the ladder of `refs` down from the upper end, which at least halves what remains of a fork.
"""

from collections.abc import Iterator

from plait.core.graph import Graph, Node, Reach
from plait.protocol.messages import MAX_IDS

# Thirty rounds settle a billion entries. After this many, sending too much is cheaper than asking.
MAX_ROUNDS = 64


class Search:
    def __init__(self, theirs: Reach, top: int) -> None:
        self._theirs = theirs
        self._top = top
        self._first_lacking: dict[int, int] = {}
        self._rounds = 0
        #: The question that awaits its answer.
        self.asked: list[Node] = []

    def ask(self, graph: Graph) -> list[Node]:
        """The next question. When it is empty, `theirs` is all that the peer holds."""
        self._rounds += 1
        chosen: dict[int, Node] = {}
        for lane in range(len(graph.lanes) if self._rounds <= MAX_ROUNDS else 0):
            chosen.update((node.seq, node) for node in self._candidates(graph, lane))
            if len(chosen) >= MAX_IDS:
                break
        self.asked = list(chosen.values())[:MAX_IDS]
        return self.asked

    def _is_open(self, node: Node) -> bool:
        return not self._theirs.has(node) and node.seq < self._limit(node.lane)

    def _limit(self, lane: int) -> int:
        return self._first_lacking.get(lane, self._top + 1)

    def _candidates(self, graph: Graph, lane: int) -> Iterator[Node]:
        low = self._theirs.bound(lane) + 1
        high = min(self._limit(lane) - 1, graph.lanes[lane].head)
        first = next(graph.in_lane(lane, low, high), 0) if low <= high else 0
        if not first:
            return
        last = next(graph.in_lane(lane, first, high, reverse=True))
        yield graph.node(first)
        # The ladder follows the spine, which can leave a side branch at once; the middle cannot.
        yield graph.node(next(graph.in_lane(lane, (first + last) // 2, last)))
        node = graph.node(last)
        while self._is_open(node):
            yield node
            if not node.skips:
                return
            node = graph.node(node.skips[-1])

    def learn(self, flags: bytes) -> None:
        for node, is_held in zip(self.asked, flags, strict=True):
            if is_held:
                self._theirs.include(node)
            else:
                self._first_lacking[node.lane] = min(node.seq, self._limit(node.lane))
        self.asked = []
