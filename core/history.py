"""The writes to a key, and the changes since a cursor."""

from collections.abc import Iterator, Sequence
from typing import Any

from plait.core import cbor
from plait.core.answers import Change, Version, held
from plait.core.crdts.registry import BUILT_IN, require_crdt
from plait.core.entry import Entry
from plait.core.graph import Node, reach_of
from plait.core.plugin_folds import view_of
from plait.core.replica import WHOLE_STORE, Replica
from plait.core.snapshot import PAGE_BYTES, show
from plait.core.stores import Store
from plait.core.values import descend

# Bounds how long one turn of a watcher holds the lock.
_CHANGES_EXAMINED = 500


def version_at(replica: Replica, node: Node, value: Any, path: Sequence[str] = ()) -> Version:
    entry = Entry(replica.graph.raw(node.seq))
    # The value may be part of a cached delta, which the caller must not be able to change.
    own_copy = cbor.DELTA.decode(cbor.encode(descend(value, path)))
    return Version(node.id.hex(), entry.identity.hex(), entry.time, node.void, **held(own_copy))


def writes_to(
    replica: Replica, store: Store, key: str, after: Node | None
) -> Iterator[tuple[Node, Version | None]]:
    """Newest first. A plug-in's entries that leave the key as it was come with None."""
    folds = replica.key_folds
    if store.type in BUILT_IN:
        for node in folds.writes(store, key, after):
            yield node, version_at(replica, node, folds.value_after(store, key, node))
        return
    crdt, plugin = require_crdt(store.type), replica.plugin_folds
    for node in folds.writes(store, WHOLE_STORE, after):
        below = reach_of(map(replica.graph.node, node.parents))
        state = plugin.state_at(store, crdt, replica.stores.tips_within(store, below))
        before = view_of(crdt, state).get(key)
        now = view_of(crdt, plugin.merge(store, crdt, state, node)).get(key)
        value = cbor.TOMBSTONE if now is None else cbor.DELTA.decode(now)
        yield node, None if now == before else version_at(replica, node, value)


def changes_since(
    replica: Replica, since: int, name: str | None, type_name: str | None, prefix: str
) -> tuple[list[Change], int]:
    """Some changes in cursor order, and the cursor to ask with next."""
    changes: list[Change] = []
    size_bytes = 0
    for examined, (cursor, number, key) in enumerate(replica.state.feed(since)):
        if examined >= _CHANGES_EXAMINED or size_bytes > PAGE_BYTES // 8:
            return changes, since
        since, store = cursor, replica.stores.all[number]
        is_wanted = store.name == name if name is not None else not store.name.startswith("_")
        if is_wanted and type_name in (None, store.type) and key.startswith(prefix):
            fold = replica.state.get(store, key)
            size_bytes += len(fold.encoded_cell) + len(key)
            value = held(show(store.type, fold))
            changes.append(Change(cursor, store.name, store.type, key, fold.entry.hex(), **value))
    return changes, replica.state.cursor
