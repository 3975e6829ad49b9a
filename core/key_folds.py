"""Folds the built-in types one key at a time.

Every write to a key is listed in entry order, and every eighth that counts keeps the fold so far
as a checkpoint. A write that sorts last is merged straight into the state. One that sorts earlier,
or that flips between void and counting, makes its key fold again from the checkpoint below it, once
for the whole batch. So the work follows what diverged, even while no boundary forms.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any

from plait.core import cbor
from plait.core.crdts.keyed import KeyedCrdt
from plait.core.crdts.registry import BUILT_IN
from plait.core.deltas import BROKEN, Deltas
from plait.core.graph import Graph, Node, Reach
from plait.core.records import Family, Records, pack
from plait.core.state import UNWRITTEN, Fold, State, decode_fold, encode_fold
from plait.core.stores import Store

# A fold takes half this many steps on average. A checkpoint copies the whole value, so a large one
# gets only every fourth.
_CHECKPOINT_EVERY = 8
_LARGE_CELL_BYTES = 1024


class KeyFolds:
    def __init__(
        self, records: Records, prefix: bytes, graph: Graph, deltas: Deltas, state: State
    ) -> None:
        self._records = records
        self._graph = graph
        self._deltas = deltas
        self._state = state
        self._versions_at = prefix + Family.VERSIONS
        #: For each key that must fold again, its store and the lowest clock that changed.
        self._unsettled: dict[tuple[int, str], tuple[Store, int]] = {}

    def _index(self, store: Store, key: str) -> bytes:
        text = key.encode()
        return self._versions_at + pack(store.number) + len(text).to_bytes(2) + text

    def list_write(
        self, store: Store, key: str, node: Node, checkpoint: Fold | None = None
    ) -> None:
        place = self._index(store, key) + pack(node.clock) + pack(node.seq)
        self._records.pending[place] = encode_fold(checkpoint) if checkpoint else b""

    def append(self, store: Store, crdt: KeyedCrdt, node: Node, data: bytes) -> None:
        delta = self._deltas.decode(store, crdt, node, data)
        if delta is BROKEN:
            return
        for key, change in delta.items():
            checkpoint = None
            if not node.void:
                old = self._state.get(store, key)
                if (store.number, key) in self._unsettled or not self._sorts_last(node, old):
                    self._unsettle(store, key, node)
                else:
                    cell = change if crdt.overwrites else crdt.merge_cell(old.cell, change)
                    new = self._after(old, node)
                    new.encoded_cell = cbor.encode(cell)
                    if _is_checkpoint(new):
                        checkpoint = copy(new)
                    self._state.put(store, key, old, new)
            self.list_write(store, key, node, checkpoint)

    def _sorts_last(self, node: Node, fold: Fold) -> bool:
        if node.clock != fold.clock:
            return node.clock > fold.clock
        return self._graph.order(node) > self._graph.order(self._graph.require(fold.entry))

    def _after(self, fold: Fold, node: Node) -> Fold:
        """`fold` after one more write, but for its cell."""
        heads = [seq for seq in fold.heads if not self._graph.covers(node, seq)]
        heads.append(node.seq)
        digest = fold.digest ^ int.from_bytes(node.id[:8])
        return Fold(fold.count + 1, digest, heads, node.clock, node.id, b"")

    def flip(self, store: Store, crdt: KeyedCrdt, node: Node) -> None:
        delta = self._deltas.of(store, crdt, node)
        for key in () if delta is BROKEN else delta:
            self._unsettle(store, key, node)

    def _unsettle(self, store: Store, key: str, node: Node) -> None:
        _, clock = self._unsettled.get((store.number, key), (store, node.clock))
        self._unsettled[store.number, key] = store, min(clock, node.clock)

    def settle(self) -> None:
        if not self._unsettled:
            return
        # All reads come before all writes, so the pending keys are sorted once, not for each key.
        plans = [
            (store, key, *self.since_checkpoint(store, key, _below(clock)))
            for (_, key), (store, clock) in self._unsettled.items()
        ]
        self._unsettled.clear()
        for store, key, base, writes in plans:
            for node, has_checkpoint in writes:
                if has_checkpoint:
                    self.list_write(store, key, node)
            counted = [node for node, _ in writes if not node.void]
            old, new = self._state.get(store, key), self._fold(store, key, base, counted, save=True)
            # A key that vanishes keeps an entry to name, for the change that tells its watchers.
            new.entry = new.entry or old.entry
            self._state.put(store, key, old, new)

    def since_checkpoint(
        self, store: Store, key: str, usable: Callable[[Fold], bool], top_clock: int | None = None
    ) -> tuple[Fold, list[tuple[Node, bool]]]:
        """The last usable checkpoint, and the writes after it with whether each has one."""
        base, writes = UNWRITTEN, []
        for node, data in self._graph.ordered(self._index(store, key), None, True, top_clock):
            if data and usable(checkpoint := decode_fold(data)):
                base = checkpoint
                break
            writes.append((node, bool(data)))
        return base, writes[::-1]

    def _fold(
        self, store: Store, key: str, base: Fold, writes: Sequence[Node], save: bool = False
    ) -> Fold:
        crdt = BUILT_IN[store.type]
        fold, cell = copy(base), base.cell
        for node in writes:
            fold = self._after(fold, node)
            may_be_checkpoint = save and fold.count % _CHECKPOINT_EVERY == 0
            is_needed = may_be_checkpoint or node is writes[-1]
            if is_needed or not crdt.overwrites:
                cell = crdt.merge_cell(cell, self.change(store, key, node))
            if is_needed:
                fold.encoded_cell = cbor.encode(cell)
            if may_be_checkpoint and _is_checkpoint(fold):
                self.list_write(store, key, node, fold)
        return fold

    def change(self, store: Store, key: str, node: Node) -> Any:
        return self._deltas.of(store, BUILT_IN[store.type], node)[key]

    def is_within(self, fold: Fold, reach: Reach) -> bool:
        return all(self._graph.covers(reach, seq) for seq in fold.heads)

    def at(self, store: Store, key: str, reach: Reach, top_clock: int) -> Fold:
        """The key as of `reach`, whose greatest clock is `top_clock`."""
        base, writes = self.since_checkpoint(
            store, key, lambda checkpoint: self.is_within(checkpoint, reach), top_clock
        )
        return self._fold(store, key, base, [n for n, _ in writes if reach.has(n) and not n.void])

    def value_after(self, store: Store, key: str, node: Node) -> Any:
        """What the key held just after a write, on that write's branch, even if it is void."""
        crdt = BUILT_IN[store.type]
        before = UNWRITTEN if crdt.overwrites else self.at(store, key, node, node.clock - 1)
        return crdt.show(crdt.merge_cell(before.cell, self.change(store, key, node)))

    def writes(self, store: Store, key: str, after: Node | None) -> Iterator[Node]:
        """Newest first, void ones too."""
        return (node for node, _ in self._graph.ordered(self._index(store, key), after, True))


def _is_checkpoint(fold: Fold) -> bool:
    is_large = len(fold.encoded_cell) > _LARGE_CELL_BYTES
    return fold.count % (_CHECKPOINT_EVERY * (4 if is_large else 1)) == 0


def _below(clock: int) -> Callable[[Fold], bool]:
    return lambda checkpoint: checkpoint.clock < clock
