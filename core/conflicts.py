"""Concurrent writes that last-writer-wins would hide, and keeping one side of them."""

from collections.abc import Iterator
from typing import Any

from plait.core.answers import Conflict
from plait.core.cbor import TOMBSTONE
from plait.core.crdts.doc import ANY_MAP
from plait.core.crdts.interface import Op
from plait.core.crdts.keyed import Path
from plait.core.crdts.registry import BUILT_IN
from plait.core.errors import InvalidError, NotFoundError, quote
from plait.core.graph import Node
from plait.core.history import version_at
from plait.core.replica import Replica
from plait.core.stores import Store
from plait.core.values import descend, same

_Write = tuple[Node, Any]


def conflicts_in(replica: Replica, name: str | None, type_name: str | None) -> Iterator[Conflict]:
    if name is not None and not replica.stores.types_of(name):
        raise NotFoundError(f"there is no store {quote(name)}")
    for store in sorted(replica.stores.all, key=lambda store: (store.name, store.type)):
        is_wanted = name in (None, store.name) and type_name in (None, store.type)
        if is_wanted and store.type in BUILT_IN and not store.name.startswith("_"):
            yield from _conflicts(replica, store)


def _conflicts(replica: Replica, store: Store) -> Iterator[Conflict]:
    folds = replica.key_folds
    for key in replica.state.forked(store):
        for path, sides in sorted(_contested(replica, store, key).items()):
            versions = [
                version_at(replica, node, folds.value_after(store, key, node), path)
                for node in sides
            ]
            conflict = Conflict(store.name, store.type, key, versions)
            if path:
                conflict.path = list(path)
            yield conflict


def _contested(replica: Replica, store: Store, key: str) -> dict[Path, list[Node]]:
    """For each path of the key that is in conflict, the last write of each side, winner first."""
    graph = replica.graph
    heads = [graph.node(seq) for seq in replica.state.get(store, key).heads]
    standing = _standing_writes(replica, store, key, heads)
    seen_by = {
        node.seq: {head.seq for head in heads if head.has(node)}
        for writes in standing.values()
        for node, _ in writes
    }
    sides: dict[Path, set[int]] = {}
    for path, writes in standing.items():
        for length in range(len(path) + 1):
            for outer, outer_value in standing.get(path[:length], ()):
                for inner, value in writes:
                    is_open = seen_by[outer.seq].isdisjoint(seen_by[inner.seq])
                    if is_open and _differ(outer_value, path[length:], value):
                        sides.setdefault(path[:length], set()).update((outer.seq, inner.seq))
    return {
        path: sorted(graph.maximal(seqs), key=graph.order, reverse=True)
        for path, seqs in sides.items()
    }


def _standing_writes(
    replica: Replica, store: Store, key: str, heads: list[Node]
) -> dict[Path, list[_Write]]:
    """The writes that not every branch has seen, but for those their own branch has overwritten."""
    folds, crdt = replica.key_folds, BUILT_IN[store.type]
    _, recent = folds.since_checkpoint(
        store, key, lambda checkpoint: all(folds.is_within(checkpoint, head) for head in heads)
    )
    standing: dict[Path, list[_Write]] = {}
    for node, _ in reversed(recent):
        if node.void or all(head.has(node) for head in heads):
            continue
        for path, value in crdt.writes(folds.change(store, key, node)):
            later = (w for end in range(len(path) + 1) for w in standing.get(path[:end], ()))
            if not any(other.has(node) and written is not ANY_MAP for other, written in later):
                standing.setdefault(path, []).append((node, value))
    return standing


def _differ(outer: Any, steps: Path, inner: Any) -> bool:
    """Whether writing `outer`, and writing `inner` at `steps` inside it, disagree."""
    if outer is ANY_MAP:
        return not steps and inner is not ANY_MAP and type(inner) is not dict
    if steps and type(descend(outer, steps[:-1])) is not dict:
        return True
    found = descend(outer, steps)
    if inner is ANY_MAP:
        return type(found) is not dict
    return type(found) is not type(inner) or found != inner or not same(found, inner)


def ops_to_keep(replica: Replica, store: Store, key: str, chosen: Node) -> list[Op]:
    """The ops that bring back what `chosen` wrote.

    Any write settles all of a key's conflicts, so each of them gets the side of `chosen`, and
    fields that merged cleanly stay. Outside a conflict, the whole key comes back.
    """
    folds = replica.key_folds
    if store.type not in BUILT_IN:
        raise InvalidError("a plug-in's store has only its own ops to write with")
    if not any(node.seq == chosen.seq for node in folds.writes(store, key, None)):
        raise InvalidError(f"entry {chosen.id.hex()} does not write key {quote(key)}")
    contested = _contested(replica, store, key)
    kept: dict[Path, Node] = {(): chosen}
    if any(side.seq == chosen.seq for sides in contested.values() for side in sides):
        # Where the side is an earlier write of the same branch, `chosen` has built on it.
        kept = {
            path: side if side.has(chosen) else chosen
            for path, sides in sorted(contested.items())
            for side in reversed(sides)
            if side.has(chosen) or chosen.has(side)
        }
    written: dict[Path, Any] = {}
    for path, node in kept.items():
        value = descend(folds.value_after(store, key, node), path)
        outer = next((at for at in reversed(written) if path[: len(at)] == at), None)
        # An outer side brings its fields along, but what was chosen must come back as it was shown.
        if outer is None or (
            node.seq == chosen.seq and not same(value, descend(written[outer], path[len(outer) :]))
        ):
            written[path] = value
    return [
        Op("delete", store.name, key, type=store.type, path=path)
        if value is TOMBSTONE
        else Op("put", store.name, key, value, store.type, path)
        for path, value in written.items()
    ]
