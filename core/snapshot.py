"""Reads of one database: at its tips, or as of earlier entries."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from plait.core.answers import Item, Page, Value
from plait.core.cbor import TOMBSTONE
from plait.core.crdts.interface import Crdt
from plait.core.crdts.registry import BUILT_IN, require_crdt
from plait.core.errors import AmbiguousError, InvalidError, NotFoundError, quote
from plait.core.graph import Node, reach_of
from plait.core.plugin_folds import as_fold, guarded, view_of
from plait.core.replica import Replica
from plait.core.state import UNWRITTEN, Fold
from plait.core.stores import Store
from plait.core.text import parse_id
from plait.core.values import check_key, check_path, check_value, descend, encode_text, same

# JSON can be six times as long as CBOR, and a page must fit a line of 16 MiB.
PAGE_BYTES = 2 * 1024 * 1024
# A page ends early after this many keys, so that a rare match cannot hold the lock for long.
_KEYS_EXAMINED = 25_000


def show(type_name: str, fold: Fold) -> Any:
    """A key's JSON value, or the tombstone."""
    crdt = BUILT_IN.get(type_name)
    return crdt.show(fold.cell) if crdt else fold.cell


def version_of(fold: Fold) -> str | None:
    return f"{fold.count:x}.{fold.digest:016x}" if fold.entry else None


def nodes_of(replica: Replica, ids: Sequence[str], parameter: str) -> list[Node]:
    if not ids:
        raise InvalidError(f"`{parameter}` must name at least one entry")
    return [replica.graph.require(parse_id(text, parameter)) for text in dict.fromkeys(ids)]


class Snapshot:
    """Valid while the engine's lock is held. `at` None means the present."""

    def __init__(self, replica: Replica, at: Sequence[Node] | None = None) -> None:
        self.replica = replica
        self.reach = None if at is None else reach_of(at)
        self._top_clock = max(node.clock for node in at) if at else 0

    def types_of(self, name: str) -> list[str]:
        return self.replica.stores.types_of(name)

    def type_of(self, name: str, type_name: str | None) -> str:
        types = self.types_of(name)
        if type_name in types:
            return type_name
        if type_name is None and len(types) > 1:
            listed = " and ".join(map(quote, sorted(types)))
            raise AmbiguousError(f"store {quote(name)} exists as {listed}; say which `type`")
        if type_name is None and types:
            return types[0]
        kind = "" if type_name is None else f" of type {quote(type_name)}"
        raise NotFoundError(f"there is no store {quote(name)}{kind}")

    def store(self, name: str, type_name: str | None, void_too: bool = False) -> Store:
        stores = self.replica.stores
        if void_too and (type_name is not None or not self.types_of(name)):
            found = [s for s in stores.all if s.name == name and type_name in (None, s.type)]
            if found:
                return found[0]
        store = stores.get(name, self.type_of(name, type_name))
        assert store is not None
        return store

    def plugin_state(self, name: str, crdt: Crdt[Any]) -> Any:
        replica = self.replica
        store = replica.stores.get(name, crdt.name)
        if store is None:
            return guarded(crdt, crdt.empty)
        return replica.plugin_folds.state_at(store, crdt, self.store_tips(store))

    def store_tips(self, store: Store) -> list[int]:
        return self.replica.stores.tips_within(store, self.reach) if self.reach else store.tips

    def _folded_now(self, store: Store) -> dict[str, Fold] | None:
        """The keys of a plug-in's store, where the stored ones will not do."""
        crdt, tips = require_crdt(store.type), self.store_tips(store)
        if store.folded == crdt.version and tips is store.tips:
            return None
        if not tips:
            return {}
        top = self.replica.plugin_folds.top(tips)
        view = view_of(crdt, self.plugin_state(store.name, crdt))
        return {key: as_fold(encoded, top) for key, encoded in view.items()}

    def _rewind(self, store: Store, key: str, present: Fold) -> Fold:
        folds = self.replica.key_folds
        if self.reach is None or folds.is_within(present, self.reach):
            return present
        return folds.at(store, key, self.reach, self._top_clock)

    def fold(self, name: str, type_name: str, key: str) -> Fold:
        store = self.replica.stores.get(name, type_name)
        if store is None:
            return UNWRITTEN
        if type_name not in BUILT_IN and (folded := self._folded_now(store)) is not None:
            return folded.get(key, UNWRITTEN)
        return self._rewind(store, key, self.replica.state.get(store, key))

    def folds(
        self, name: str, type_name: str, prefix: str, start: str
    ) -> Iterator[tuple[str, Fold]]:
        """In key order, from `start` on."""
        store = self.replica.stores.get(name, type_name)
        if store is None:
            return iter(())
        if type_name not in BUILT_IN and (folded := self._folded_now(store)) is not None:
            return between(folded, prefix, start)
        stored = self.replica.state.scan(store, prefix.encode(), start.encode())
        if self.reach is None:
            return stored
        return ((key, self._rewind(store, key, fold)) for key, fold in stored)

    def get(self, name: str, key: str, path: Sequence[str] | None, type_name: str | None) -> Value:
        check_key(key)
        if path:
            check_path(path)
        type_name = self.type_of(name, type_name)
        fold = self.fold(name, type_name, key)
        value = show(type_name, fold)
        if value is TOMBSTONE:
            raise NotFoundError(f"store {quote(name)} has no key {quote(key)}")
        value = descend(value, path or ())
        if value is TOMBSTONE:
            raise NotFoundError(f"key {quote(key)} holds nothing at the path {quote(path)}")
        return Value(value, fold.entry.hex() or None, version_of(fold))

    def scan(
        self,
        name: str,
        type_name: str | None,
        prefix: str,
        after: str | None,
        limit: int,
        where: Mapping[str, Any] | None,
        deleted: bool,
    ) -> Page:
        encode_text(prefix, "`prefix`")
        encode_text(after or "", "`after`")
        for field, wanted in (where or {}).items():
            encode_text(field, "a field of `where`")
            check_value(wanted)
        if limit < 1:
            raise InvalidError("`limit` must be 1 or more")
        type_name = self.type_of(name, type_name)
        found = self.folds(name, type_name, prefix, "" if after is None else after + "\0")
        items: list[Item] = []
        size_bytes, last = 0, after
        for examined, (key, fold) in enumerate(found):
            if examined >= _KEYS_EXAMINED:
                return Page(items, last)
            value = show(type_name, fold)
            if fold.count and (deleted or value is not TOMBSTONE) and _matches(value, where):
                size_bytes += len(fold.encoded_cell) + 4 * len(key) + 8
                if len(items) >= limit or (items and size_bytes > PAGE_BYTES):
                    return Page(items, items[-1].key)
                items.append(
                    Item(key, deleted=True) if value is TOMBSTONE else Item(key, value=value)
                )
            last = key
        return Page(items, None)


def between(folds: Mapping[str, Fold], prefix: str, start: str) -> Iterator[tuple[str, Fold]]:
    # Code points sort as their UTF-8 does.
    return ((key, folds[key]) for key in sorted(folds) if key >= start and key.startswith(prefix))


def _matches(row: Any, where: Mapping[str, Any] | None) -> bool:
    return not where or (
        type(row) is dict
        and all(field in row and same(row[field], value) for field, value in where.items())
    )
