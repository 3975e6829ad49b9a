"""Folds a plug-in's store as a whole, from checkpoints at boundaries.

Walking down a store's graph in entry order, all that the walk has passed sorts after its frontier.
So the state at the top is the state at the frontier with the passed deltas folded on. A frontier
of one entry is an LCA boundary. Narrow frontiers get checkpoints too, so that the cost stays
bounded among devices that all write at once.
"""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from hashlib import sha256
from typing import Any, NamedTuple, TypeVar

from msgspec import msgpack

from plait.core import cbor
from plait.core.crdts.interface import Crdt
from plait.core.crdts.registry import BUILT_IN, PLUGIN_FAULTS, find_crdt, plugin_failure
from plait.core.deltas import BROKEN, Deltas, report_broken
from plait.core.errors import InvalidError, quote
from plait.core.graph import Graph, Node
from plait.core.records import Family, Records, end_of, pack
from plait.core.state import UNWRITTEN, Fold, State
from plait.core.stores import Store, Stores
from plait.core.values import check_key, check_value

log = logging.getLogger("plait")

_CHECKPOINT_EVERY = 64
# Large states get fewer checkpoints, so that they add at most this much to each entry.
_CHECKPOINT_BYTES_AN_ENTRY = 256
_WIDEST_FRONTIER = 32

Result = TypeVar("Result")


class _Checkpoint(NamedTuple):
    frontier: list[int]
    state: Any
    #: How many more entries to fold before the next one is stored.
    due_in: int


def guarded(crdt: Crdt[Any], call: Callable[..., Result], *arguments: Any) -> Result:
    try:
        return call(*arguments)
    except PLUGIN_FAULTS as error:
        raise plugin_failure(crdt, error) from None


def view_of(crdt: Crdt[Any], state: Any) -> dict[str, bytes]:
    """Each key of the plug-in's view with its value, checked and encoded."""

    def encode() -> dict[str, bytes]:
        view = crdt.view(state)
        for key, value in view.items():
            check_key(key)
            check_value(value)
        return {key: cbor.encode_deterministic(value) for key, value in view.items()}

    return guarded(crdt, encode)


def as_fold(encoded: bytes, top: Node) -> Fold:
    """A key of a view as a record. Which keys a delta writes is unknown, so the value decides."""
    return Fold(1, int.from_bytes(sha256(encoded).digest()[:8]), [], top.clock, top.id, encoded)


def _spacing(data: bytes) -> int:
    return max(_CHECKPOINT_EVERY, len(data) // _CHECKPOINT_BYTES_AN_ENTRY)


class PluginFolds:
    def __init__(
        self,
        records: Records,
        prefix: bytes,
        graph: Graph,
        stores: Stores,
        deltas: Deltas,
        state: State,
    ) -> None:
        self._records = records
        self._graph = graph
        self._stores = stores
        self._deltas = deltas
        self._state = state
        self._checkpoints_at = prefix + Family.CHECKPOINTS
        self._latest: dict[int, _Checkpoint] = {}
        self._failed: set[int] = set()
        self._used: dict[int, Crdt[Any]] = {}
        self._plugged = {store.number for store in stores.all if store.type not in BUILT_IN}

    def append(self, store: Store) -> None:
        self._plugged.add(store.number)
        self._failed.discard(store.number)
        store.folded = 0
        self._stores.touch(store)

    def flip(self, store: Store, node: Node) -> None:
        """Discard the checkpoints that may cover an entry whose verdict has flipped."""
        at = self._checkpoints_at + pack(store.number)
        for key, _ in list(self._records.range(at + pack(node.clock), end_of(at))):
            self._records.pending[key] = None
        self._latest.pop(store.number, None)
        self.append(store)

    def outdated(self) -> list[tuple[Store, Crdt[Any]]]:
        found = []
        for store in map(self._stores.all.__getitem__, self._plugged):
            if crdt := find_crdt(store.type):
                self._use(store, crdt)
                if store.folded != crdt.version and store.number not in self._failed:
                    found.append((store, crdt))
        return found

    def _use(self, store: Store, crdt: Crdt[Any]) -> None:
        """Forget what an earlier registration of the store's type has left in memory."""
        if self._used.setdefault(store.number, crdt) is not crdt:
            self._used[store.number] = crdt
            self._latest.pop(store.number, None)
            self._failed.discard(store.number)
            self._deltas.forget()

    def settle(self) -> None:
        for store, crdt in self.outdated() if self._plugged else ():
            try:
                view = view_of(crdt, self.state_at(store, crdt, store.tips, save=True))
            except InvalidError as error:
                log.error("store %s cannot be read: %s", quote(store.name), error)
                self._failed.add(store.number)
            else:
                self._store_view(store, view)
                store.folded = crdt.version
                self._stores.touch(store)

    def _store_view(self, store: Store, view: dict[str, bytes]) -> None:
        top = self.top(store.tips)
        stored = dict(self._state.scan(store))
        for key in sorted(stored.keys() | view.keys()):
            old, encoded = stored.get(key, UNWRITTEN), view.get(key, UNWRITTEN.encoded_cell)
            if encoded != old.encoded_cell:
                new = as_fold(encoded, top)
                new.count = int(key in view)
                self._state.put(store, key, old, new)

    def top(self, tips: Iterable[int]) -> Node:
        return max(map(self._graph.node, tips), key=self._graph.order)

    def state_at(
        self, store: Store, crdt: Crdt[Any], tips: Iterable[int], save: bool = False
    ) -> Any:
        self._use(store, crdt)
        passed: list[tuple[Node, list[int] | None]] = []
        base = None
        for node, frontier in self._graph.descend(tips, lambda n: self._stores.parents(store, n)):
            narrow = sorted(frontier) if len(frontier) <= _WIDEST_FRONTIER else None
            if narrow and (base := self._checkpoint(store, crdt, node, narrow)):
                break
            passed.append((node, narrow))
        _, state, due_in = base or ([], guarded(crdt, crdt.empty), _CHECKPOINT_EVERY)
        for node, narrow in reversed(passed):
            if not node.void:
                state = self.merge(store, crdt, state, node)
            due_in -= 1
            if save and narrow:
                if due_in <= 0:
                    due_in = self._save(store, crdt, node, narrow, state)
                self._latest[store.number] = _Checkpoint(narrow, state, due_in)
        return state

    def _save(
        self, store: Store, crdt: Crdt[Any], node: Node, frontier: list[int], state: Any
    ) -> int:
        """Store a checkpoint if the plug-in can encode it. Returns when the next one is due."""
        try:
            data = guarded(crdt, lambda: bytes(crdt.encode(state)))
        except InvalidError as error:
            log.warning("store %s gets no checkpoint: %s", quote(store.name), error)
            return _CHECKPOINT_EVERY
        record = msgpack.encode((crdt.version, frontier, data))
        self._records.pending[self._key(store, node)] = record
        return _spacing(data)

    def merge(self, store: Store, crdt: Crdt[Any], state: Any, node: Node) -> Any:
        delta = self._deltas.of(store, crdt, node)
        try:
            return state if delta is BROKEN else crdt.merge(state, delta)
        except PLUGIN_FAULTS as error:
            report_broken(store, node, error)
            return state

    def _key(self, store: Store, node: Node) -> bytes:
        return self._checkpoints_at + pack(store.number) + pack(node.clock) + pack(node.seq)

    def _checkpoint(
        self, store: Store, crdt: Crdt[Any], node: Node, frontier: list[int]
    ) -> _Checkpoint | None:
        latest = self._latest.get(store.number)
        if latest and latest.frontier == frontier:
            return latest
        if record := self._records.get(self._key(store, node)):
            version, stored_frontier, data = msgpack.decode(record)
            if (version, stored_frontier) == (crdt.version, frontier):
                # A checkpoint only saves time: the entries below it give the same state.
                with suppress(*PLUGIN_FAULTS):
                    return _Checkpoint(frontier, crdt.decode(data), _spacing(data))
        return None
