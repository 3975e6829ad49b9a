"""The graph of one database: tips, entry order, refs, and ancestry without walking.

Each entry lies in a *lane*: a chain of one signer's entries, each an ancestor of the next. A
signer has one lane unless it forks its own history. An entry's ancestors are then a prefix of
every lane, so a number for each lane says who they are. Most of those numbers are left out,
because a *floor* says that all entries up to some seq are ancestors.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from heapq import heappop, heappush
from itertools import groupby

from msgspec import Struct, msgpack

from plait.core.entry import Entry
from plait.core.errors import DamagedError, NotFoundError
from plait.core.records import SEQ_BYTES, Family, Records, end_of, last_number, pack

# About 3 MB. Most look-ups are for the latest entries, so the cache simply starts over when full.
_CACHED_NODES = 8192
# Bounds what one entry costs. Later entries carry on, so a floor that lags only takes more room.
_FLOOR_STEPS = 64
# A signer's first lanes are tried for reuse even where no parent lies in them.
_LANES_TRIED = 8

Order = tuple[int, bytes, bytes]


class Reach(Struct, array_like=True, gc=False):
    """A set of entries that holds the ancestors of all its members."""

    floor: int
    lanes: dict[int, int]

    def bound(self, lane: int) -> int:
        """The set holds exactly those entries of `lane` whose seq is at most this."""
        return max(self.floor, self.lanes.get(lane, 0))

    def has(self, node: "Node") -> bool:
        return node.seq <= self.floor or node.seq <= self.lanes.get(node.lane, 0)

    def include(self, other: "Reach") -> None:
        self.floor = max(self.floor, other.floor)
        for lane, seq in other.lanes.items():
            if seq > self.lanes.get(lane, 0):
                self.lanes[lane] = seq


def reach_of(parts: Iterable[Reach]) -> Reach:
    reach = Reach(0, {})
    for part in parts:
        reach.include(part)
    return reach


class Node(Reach, array_like=True, gc=False):
    """What an entry implies. As a `Reach` it is the entry with its ancestors."""

    seq: int
    id: bytes
    clock: int
    lane: int
    parents: list[int]
    #: The spine ancestors 1, 2, 4, ... clocks below, for each power of two that divides `clock`.
    skips: list[int]
    void: bool


class Lane(Struct, array_like=True, gc=False):
    signer: bytes
    first: int
    head: int


_encode = msgpack.Encoder().encode
_decode_node = msgpack.Decoder(Node).decode


class Graph:
    def __init__(self, records: Records, prefix: bytes) -> None:
        self._records = records
        self._entries_at = prefix + Family.ENTRIES
        self._nodes_at = prefix + Family.NODES
        self._ids_at = prefix + Family.IDS
        self._order_at = prefix + Family.ORDER
        self._void_at = prefix + Family.VOID
        self._lanes_at = prefix + Family.LANES
        self._lane_entries_at = prefix + Family.LANE_ENTRIES
        self._summary_at = prefix + Family.SUMMARY
        self._by_seq: dict[int, Node] = {}
        self._by_id: dict[bytes, Node] = {}
        self._moved_lanes: set[int] = set()

        summary = records.get(self._summary_at)
        count, tips = msgpack.decode(summary) if summary else (0, ())
        self.count: int = count
        self.tips: set[int] = set(tips)
        self.lanes = [msgpack.decode(data, type=Lane) for _, data in records.under(self._lanes_at)]
        self.lanes_of: dict[bytes, list[int]] = {}
        for number, lane in enumerate(self.lanes):
            self.lanes_of.setdefault(lane.signer, []).append(number)

    def node(self, seq: int) -> Node:
        node = self._by_seq.get(seq)
        if node is None:
            node = _decode_node(self._required(self._nodes_at, seq))
            self._remember(node)
        return node

    def raw(self, seq: int) -> bytes:
        return self._required(self._entries_at, seq)

    def _required(self, family: bytes, seq: int) -> bytes:
        data = self._records.get(family + pack(seq))
        if data is None:
            raise DamagedError(f"a record of entry number {seq} is missing")
        return data

    def raws(self, first: int, last: int) -> Iterator[bytes]:
        at = self._entries_at
        return (raw for _, raw in self._records.range(at + pack(first), at + pack(last + 1)))

    def find(self, entry_id: bytes) -> Node | None:
        if node := self._by_id.get(entry_id):
            return node
        seq = self._records.get(self._ids_at + entry_id)
        return self.node(int.from_bytes(seq)) if seq else None

    def holds(self, entry: Entry) -> bool:
        """Look-ups that miss make LevelDB compact, so the usual new entry needs none."""
        lanes = self.lanes_of.get(entry.identity, ())
        for lane in lanes:
            if len(lanes) > _LANES_TRIED or self.node(self.lanes[lane].head).clock >= entry.clock:
                return self.find(entry.id) is not None
        return False

    def require(self, entry_id: bytes) -> Node:
        if node := self.find(entry_id):
            return node
        raise NotFoundError(f"there is no entry {entry_id.hex()} in this database")

    def _remember(self, node: Node) -> None:
        if len(self._by_seq) >= _CACHED_NODES:
            self._by_seq.clear()
            self._by_id.clear()
        self._by_seq[node.seq] = self._by_id[node.id] = node

    def signer(self, node: Node) -> bytes:
        return self.lanes[node.lane].signer

    def order(self, node: Node) -> Order:
        return node.clock, self.lanes[node.lane].signer, node.id

    def covers(self, reach: Reach, seq: int) -> bool:
        return seq <= reach.floor or seq <= reach.lanes.get(self.node(seq).lane, 0)

    def tip_nodes(self) -> list[Node]:
        return [self.node(seq) for seq in sorted(self.tips)]

    def maximal(self, seqs: Iterable[int]) -> list[Node]:
        """Those of the entries that are no ancestor of another."""
        kept, seen = [], Reach(0, {})
        for seq in sorted(seqs, reverse=True):
            if not self.covers(seen, seq):
                kept.append(self.node(seq))
                seen.include(kept[-1])
        return kept

    def skips(self, parents: Sequence[Node]) -> list[Node]:
        """The spine ancestors that an entry on `parents` keeps; each is found from the last."""
        skips = [parents[0] if len(parents) == 1 else max(parents, key=self.order)]
        clock = skips[0].clock + 1
        while clock % (1 << len(skips)) == 0:
            skips.append(self.node(skips[-1].skips[len(skips) - 1]))
        return skips

    def append(
        self, entry: Entry, parents: Sequence[Node], skips: Sequence[Node], below: Reach, void: bool
    ) -> Node:
        """Store an admitted entry, whose ancestors are `below`."""
        seq = self.count = self.count + 1
        lane = self._extend_lane(entry.identity, parents, below, seq)
        parent_seqs = [parent.seq for parent in parents]
        self.tips.difference_update(parent_seqs)
        if self.tips:
            floor = below.floor
            while floor < below.floor + _FLOOR_STEPS and self.covers(below, floor + 1):
                floor += 1
            lanes = {number: last for number, last in below.lanes.items() if last > floor}
            lanes[lane] = seq
        else:
            floor, lanes = seq, {}
        self.tips.add(seq)
        skip_seqs = [skip.seq for skip in skips]
        node = Node(floor, lanes, seq, entry.id, entry.clock, lane, parent_seqs, skip_seqs, void)
        self._remember(node)

        pending, at = self._records.pending, pack(seq)
        pending[self._entries_at + at] = entry.raw
        pending[self._nodes_at + at] = _encode(node)
        pending[self._ids_at + entry.id] = at
        pending[self._order_at + pack(entry.clock) + at] = b""
        pending[self._lane_entries_at + pack(lane) + at] = b""
        if void:
            self.set_void(node, True)
        return node

    def _extend_lane(self, signer: bytes, parents: Sequence[Node], below: Reach, seq: int) -> int:
        own = self.lanes_of.setdefault(signer, [])
        for number in own[:_LANES_TRIED] + [parent.lane for parent in parents]:
            lane = self.lanes[number]
            if lane.signer == signer and lane.head <= below.bound(number):
                lane.head = seq
                break
        else:
            number = len(self.lanes)
            self.lanes.append(Lane(signer, seq, seq))
            own.append(number)
        self._moved_lanes.add(number)
        return number

    def set_void(self, node: Node, void: bool) -> None:
        node.void = void
        self._remember(node)
        pending, at = self._records.pending, pack(node.seq)
        pending[self._nodes_at + at] = _encode(node)
        pending[self._void_at + pack(node.clock) + at] = b"" if void else None

    def save(self) -> None:
        pending = self._records.pending
        for number in self._moved_lanes:
            pending[self._lanes_at + pack(number)] = _encode(self.lanes[number])
        self._moved_lanes.clear()
        pending[self._summary_at] = _encode((self.count, sorted(self.tips)))

    def in_lane(self, lane: int, first: int, last: int, reverse: bool = False) -> Iterator[int]:
        """The seqs from `first` to `last` that lie in `lane`."""
        at = self._lane_entries_at + pack(lane)
        found = self._records.range(at + pack(first), at + pack(last + 1), reverse)
        return (last_number(key) for key, _ in found)

    def listing(self, after: Node | None, void_only: bool, reverse: bool) -> Iterator[Node]:
        index = self._void_at if void_only else self._order_at
        return (node for node, _ in self.ordered(index, after, reverse))

    def ordered(
        self, index: bytes, after: Node | None, reverse: bool, top_clock: int | None = None
    ) -> Iterator[tuple[Node, bytes]]:
        """An index whose keys end in clock and seq, with its values, in entry order."""
        start, stop = index, end_of(index) if top_clock is None else index + pack(top_clock + 1)
        if after and reverse:
            stop = index + pack(after.clock + 1)
        elif after:
            start = index + pack(after.clock)
        items = self._records.range(start, stop, reverse)
        for _, tied in groupby(items, key=lambda item: item[0][:-SEQ_BYTES]):
            group = [(self.node(last_number(key)), value) for key, value in tied]
            group.sort(key=lambda item: self.order(item[0]), reverse=reverse)
            if after and group[0][0].clock == after.clock:
                del group[: sum(self._passed(node, after, reverse) for node, _ in group)]
            yield from group

    def _passed(self, node: Node, mark: Node, reverse: bool) -> bool:
        return node.seq == mark.seq or (self.order(node) > self.order(mark)) == reverse

    def descend(
        self, tops: Iterable[int], parents_of: Callable[[Node], Iterable[int]]
    ) -> Iterator[tuple[Node, set[int]]]:
        """Walk down in entry order. With each node comes the frontier, of which it is the greatest.

        All that the walk has passed sorts after the frontier and its ancestors.
        """
        frontier: set[int] = set()
        heap: list[tuple[int, int, Node]] = []
        while True:
            for seq in tops:
                if seq not in frontier:
                    frontier.add(seq)
                    node = self.node(seq)
                    heappush(
                        heap, (-node.clock, -int.from_bytes(self.signer(node) + node.id), node)
                    )
            if not heap:
                return
            node = heappop(heap)[2]
            yield node, frontier
            frontier.remove(node.seq)
            tops = parents_of(node)

    def boundary(
        self, tops: Iterable[int], parents_of: Callable[[Node], Sequence[int]]
    ) -> Node | None:
        """The lowest common ancestor that every path down from `tops` passes through."""
        for node, frontier in self.descend(tops, parents_of):
            if len(frontier) == 1:
                return node
            # A path ends here, so it passes through nothing that the other paths have yet to meet.
            if not parents_of(node):
                break
        return None
