"""The stores of one database, and each store's tips among any entry's ancestors."""

from collections.abc import Sequence

from msgspec import Struct, msgpack

from plait.core.entry_layout import MAX_LINKS
from plait.core.errors import InvalidError, quote
from plait.core.graph import Graph, Node, Reach
from plait.core.records import Family, Records, last_number, pack


class Store(Struct, array_like=True, gc=False):
    number: int
    name: str
    type: str
    tips: list[int]
    #: For each lane, the latest entry that writes the store.
    heads: dict[int, int]
    #: How many entries that count write it. With none, it does not exist for reads.
    counted: int = 0
    #: The version of the plug-in whose view the stored state is; 0 while that is out of date.
    folded: int = 0
    #: No key of the stored state is greater, so a new row of a table needs no look-up.
    last_key: str = ""


class _Place(Struct, array_like=True, omit_defaults=True, gc=False):
    parents: list[int]
    #: Tips among the ancestors that the entry had no room to link. They stay tips.
    unlinked: list[int] = []


_encode = msgpack.Encoder().encode
_decode_place = msgpack.Decoder(_Place).decode
# Concurrent branches ask again and again for the same point of each other's lanes.
_CACHED_SEEKS = 1024


class Stores:
    def __init__(self, records: Records, prefix: bytes, graph: Graph) -> None:
        self._records = records
        self._graph = graph
        self._stores_at = prefix + Family.STORES
        self._writes_at = prefix + Family.WRITES
        self._changed: set[int] = set()
        self._seeks: dict[tuple[int, int, int], int] = {}
        self.all = [msgpack.decode(data, type=Store) for _, data in records.under(self._stores_at)]
        self._named: dict[str, dict[str, Store]] = {}
        for store in self.all:
            self._named.setdefault(store.name, {})[store.type] = store

    def get(self, name: str, type_name: str) -> Store | None:
        types = self._named.get(name)
        return types.get(type_name) if types else None

    def types_of(self, name: str) -> list[str]:
        return [store.type for store in self._named.get(name, {}).values() if store.counted]

    def tips_within(self, store: Store | None, reach: Reach) -> list[int]:
        """The store's tips among the entries of `reach`."""
        if store is None:
            return []
        graph = self._graph
        for tip in store.tips:
            if not graph.covers(reach, tip):
                break
        else:
            return store.tips
        lanes, floor = graph.lanes, reach.floor
        reached = [n for n in store.heads if lanes[n].first <= floor or n in reach.lanes]
        latest = (self._latest_write(store, lane, reach.bound(lane)) for lane in reached)
        tops = graph.maximal(seq for seq in latest if seq)
        if len(store.heads) <= MAX_LINKS:
            return [top.seq for top in tops]
        # An unlinked tip is still one unless some branch that has it as an ancestor has linked it.
        unlinked = [(top, set(self._place(store, top).unlinked)) for top in tops]
        return [top.seq for top in tops] + [
            seq
            for seq in set().union(*(seqs for _, seqs in unlinked))
            if all(seq in seqs or not graph.covers(top, seq) for top, seqs in unlinked)
        ]

    def _latest_write(self, store: Store, lane: int, bound: int) -> int:
        if store.heads[lane] <= bound:
            return store.heads[lane]
        question = (store.number, lane, bound)
        if question not in self._seeks:
            if len(self._seeks) >= _CACHED_SEEKS:
                self._seeks.clear()
            at = self._writes_at + pack(store.number) + pack(lane)
            found = next(self._records.range(at, at + pack(bound + 1), reverse=True), None)
            self._seeks[question] = last_number(found[0]) if found else 0
        return self._seeks[question]

    def linked(self, tips: Sequence[int]) -> Sequence[int]:
        """Those of a store's tips that an entry links."""
        if len(tips) <= MAX_LINKS:
            return tips
        graph = self._graph
        return sorted(tips, key=lambda seq: graph.order(graph.node(seq)))[-MAX_LINKS:]

    def links(self, tips: Sequence[int]) -> tuple[bytes, ...]:
        node = self._graph.node
        if len(tips) == 1:
            return (node(tips[0]).id,)
        return tuple(sorted((node(seq).id for seq in self.linked(tips)), reverse=True))

    def append(self, name: str, type_name: str, node: Node, tips: list[int]) -> Store:
        """Note that `node` writes a store whose tips among its ancestors are `tips`."""
        store = self.get(name, type_name)
        if store is None:
            store = Store(len(self.all), name, type_name, [], {})
            self.all.append(store)
            self._named.setdefault(name, {})[type_name] = store
        if tips is store.tips and len(tips) <= MAX_LINKS:
            place = _Place(tips)
            store.tips = [node.seq]
        else:
            linked = set(self.linked(tips))
            place = _Place(sorted(linked), sorted(set(tips) - linked))
            store.tips = [seq for seq in store.tips if seq not in linked] + [node.seq]
        store.heads[node.lane] = node.seq
        store.counted += not node.void
        self._records.pending[self._place_key(store, node)] = _encode(place)
        self._changed.add(store.number)
        return store

    def _place_key(self, store: Store, node: Node) -> bytes:
        return self._writes_at + pack(store.number) + pack(node.lane) + pack(node.seq)

    def _place(self, store: Store, node: Node) -> _Place:
        data = self._records.get(self._place_key(store, node))
        if data is None:
            raise InvalidError(f"entry {node.id.hex()} does not write store {quote(store.name)}")
        return _decode_place(data)

    def parents(self, store: Store, node: Node) -> list[int]:
        """The entry's parents in the store. It is an error if it does not write the store."""
        return self._place(store, node).parents

    def touch(self, store: Store) -> None:
        self._changed.add(store.number)

    def save(self) -> None:
        for number in self._changed:
            self._records.pending[self._stores_at + pack(number)] = _encode(self.all[number])
        self._changed.clear()
