"""Reads the deltas of stored entries, and keeps the latest ones decoded."""

import logging
from typing import Any

from plait.core.crdts.interface import Crdt
from plait.core.crdts.registry import BUILT_IN, PLUGIN_FAULTS
from plait.core.entry import Entry
from plait.core.errors import InvalidError, quote
from plait.core.graph import Graph, Node
from plait.core.stores import Store

log = logging.getLogger("plait")

#: Stands for a delta that its type refuses. It changes nothing, but its entry is valid.
BROKEN: Any = object()

# Counted as encoded, plus the objects around each; decoded deltas take a few times as much.
_CACHE_BYTES = 2 * 1024 * 1024
_OVERHEAD_BYTES = 128


class Deltas:
    """Callers share the decoded deltas, and so must not change them."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._cache: dict[tuple[int, int], Any] = {}
        self._size_bytes = 0

    def of(self, store: Store, crdt: Crdt[Any], node: Node) -> Any:
        if (store.number, node.seq) not in self._cache:
            payload = Entry(self._graph.raw(node.seq)).payload
            data = next(delta.data for delta in payload if delta[:2] == (store.name, store.type))
            return self.decode(store, crdt, node, data)
        return self._cache[store.number, node.seq]

    def decode(self, store: Store, crdt: Crdt[Any], node: Node, data: bytes) -> Any:
        try:
            delta = crdt.decode(data)
        except PLUGIN_FAULTS as error:
            report_broken(store, node, error)
            delta = BROKEN
        if self._size_bytes > _CACHE_BYTES:
            self.forget()
        self._size_bytes += len(data) + _OVERHEAD_BYTES
        self._cache[store.number, node.seq] = delta
        return delta

    def forget(self) -> None:
        self._cache.clear()
        self._size_bytes = 0


def report_broken(store: Store, node: Node, error: BaseException) -> None:
    """Raises what is this process's fault: to skip the delta here alone would be to diverge."""
    is_own_code = store.type in BUILT_IN
    if isinstance(error, MemoryError) or (is_own_code and not isinstance(error, InvalidError)):
        raise error
    log.warning("entry %s changes nothing in store %s: %s", node.id.hex(), quote(store.name), error)
