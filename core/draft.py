"""A commit in the making: ops become deltas, and reads see them."""

from collections.abc import Iterator, Sequence
from heapq import merge
from operator import itemgetter
from typing import Any

from msgspec import UNSET, Struct

from plait.core import cbor
from plait.core.crdts.interface import Crdt, Op
from plait.core.crdts.registry import BUILT_IN, PLUGIN_FAULTS, plugin_failure, require_crdt
from plait.core.engine import Engine
from plait.core.errors import ConflictError, InvalidError, NotFoundError, PlaitError, quote
from plait.core.grants import WRITE
from plait.core.graph import Node
from plait.core.plugin_folds import guarded, view_of
from plait.core.replica import WHOLE_STORE, Replica
from plait.core.snapshot import Snapshot, between, show, version_of
from plait.core.state import UNWRITTEN, Fold
from plait.core.values import check_key, check_path, check_value, encode_text
from plait.core.writing import require_rank, require_rank_above, write

_TYPE_MADE_BY = {
    "put": "kv",
    "delete": "kv",
    "merge": "doc",
    "insert": "table",
    "increment": "counter",
    "add": "set",
    "remove": "set",
}


class _Edit(Struct):
    """What the draft does to one key of a built-in store, or to all of a plug-in's."""

    before: Any
    after: Any
    delta: Any


class Draft(Snapshot):
    def __init__(self, engine: Engine, replica: Replica, parents: Sequence[Node] | None) -> None:
        super().__init__(replica, parents)
        self._engine = engine
        self._parents = parents
        self._edits: dict[tuple[str, str], dict[str, _Edit]] = {}
        self._new_types: dict[str, list[str]] = {}
        #: The keys of the rows inserted.
        self.keys: list[str] = []

    @property
    def has_ops(self) -> bool:
        return bool(self._edits)

    def types_of(self, name: str) -> list[str]:
        return self._new_types.get(name) or super().types_of(name)

    def apply(self, op: Op) -> None:
        """A refused op leaves the draft as it was."""
        try:
            self._apply(op)
        except PlaitError as error:
            error.args = (f"{quote(op.op)} on store {quote(op.store)}: {error}",)
            raise

    def _apply(self, op: Op) -> None:
        crdt = require_crdt(self._type_for(op))
        is_built_in = crdt.name in BUILT_IN
        _check_op(op, is_built_in)
        if is_built_in and op.op == "insert":
            op = Op(op.op, op.store, self._engine.new_key(), op.value, op.type, op.path)
        key = op.key if is_built_in and op.key else WHOLE_STORE
        edit = self._edits.get((op.store, crdt.name), {}).get(key)
        if edit:
            before, state = edit.before, edit.after
        elif not is_built_in:
            before = state = self.plugin_state(op.store, crdt)
        elif BUILT_IN[crdt.name].overwrites:
            before = state = {}
        else:
            before = state = {key: super().fold(op.store, crdt.name, key).cell}
        try:
            delta = crdt.delta(state, op)
            after = crdt.merge(state, delta)
            if edit:
                delta = crdt.combine(before, edit.delta, delta)
        except PlaitError:
            raise
        except ValueError as error:
            raise InvalidError(str(error)) from None
        except PLUGIN_FAULTS as error:
            raise plugin_failure(crdt, error) from None
        if not self.types_of(op.store):
            self._new_types[op.store] = [crdt.name]
        self._edits.setdefault((op.store, crdt.name), {})[key] = _Edit(before, after, delta)
        if is_built_in and op.op == "insert":
            self.keys.append(key)

    def _type_for(self, op: Op) -> str:
        check_key(op.store, "the store's name")
        if op.store.startswith("_"):
            raise InvalidError("names that start with `_` are reserved")
        types = self.types_of(op.store)
        if types and op.type is not None and op.type not in types:
            raise InvalidError(f"it is a {quote(types[0])} store, not a {quote(op.type)} one")
        if types:
            return self.type_of(op.store, op.type)
        if op.type is not None:
            return op.type
        if op.op not in _TYPE_MADE_BY:
            raise InvalidError(f"no such op; use {', '.join(_TYPE_MADE_BY)}, or give a `type`")
        return "doc" if op.path else _TYPE_MADE_BY[op.op]

    def _edited(self, name: str, type_name: str) -> dict[str, Fold]:
        edits = self._edits.get((name, type_name), {})
        if type_name in BUILT_IN:
            cells = {key: cbor.encode(edit.after[key]) for key, edit in edits.items()}
        else:
            cells = view_of(require_crdt(type_name), edits[WHOLE_STORE].after)
        return {key: Fold(1, 0, [], 0, b"", cell) for key, cell in cells.items()}

    def fold(self, name: str, type_name: str, key: str) -> Fold:
        edits = self._edits.get((name, type_name), {})
        if key in edits:
            return Fold(1, 0, [], 0, b"", cbor.encode(edits[key].after[key]))
        if WHOLE_STORE in edits:
            return self._edited(name, type_name).get(key, UNWRITTEN)
        return super().fold(name, type_name, key)

    def folds(
        self, name: str, type_name: str, prefix: str, start: str
    ) -> Iterator[tuple[str, Fold]]:
        if (name, type_name) not in self._edits:
            return super().folds(name, type_name, prefix, start)
        edited = self._edited(name, type_name)
        stored = super().folds(name, type_name, prefix, start) if type_name in BUILT_IN else ()
        untouched = (item for item in stored if item[0] not in edited)
        return merge(between(edited, prefix, start), untouched, key=itemgetter(0))

    def expect(self, name: str, key: str, version: str | None, type_name: str | None) -> None:
        """Compare with the present, whatever the draft's parents and ops."""
        check_key(key)
        present, found = Snapshot(self.replica), None
        try:
            type_name = present.type_of(name, type_name)
        except NotFoundError:
            pass
        else:
            fold = present.fold(name, type_name, key)
            found = None if show(type_name, fold) is cbor.TOMBSTONE else version_of(fold)
        if found != version:
            now = "is absent" if found is None else "exists" if version is None else "has changed"
            raise ConflictError(f"key {quote(key)} of store {quote(name)} {now}; read it again")

    def commit(self, note: str | None = None) -> Node:
        require_rank(self.replica, self._engine.key.id, WRITE, "write to")
        if self.reach:
            require_rank_above(self.replica, self._engine.key.id, WRITE, self.reach)
        payload = {}
        for (name, type_name), edits in self._edits.items():
            if crdt := BUILT_IN.get(type_name):
                data = crdt.encode({key: edit.delta[key] for key, edit in edits.items()})
            else:
                data = _encode_checked(require_crdt(type_name), edits[WHOLE_STORE])
            payload[name, type_name] = data
        if note is not None:
            encode_text(note, "the note")
        return write(self._engine, self.replica, payload, self._parents, note)


def _check_op(op: Op, is_built_in: bool) -> None:
    if is_built_in:
        if (op.key is None) != (op.op == "insert"):
            raise InvalidError("`key` is missing" if op.key is None else "it makes its own `key`")
        if (op.value is UNSET) != (op.op == "delete"):
            raise InvalidError("`value` is missing" if op.value is UNSET else "it takes no `value`")
    if op.key is not None:
        check_key(op.key)
    if op.path:
        check_path(op.path)
    if op.value is not UNSET:
        check_value(op.value, len(op.path or ()), local=True)


def _encode_checked(crdt: Crdt[Any], edit: _Edit) -> bytes:
    """An entry is for ever, so a delta that the plug-in could not read back is refused now."""
    data = guarded(crdt, lambda: bytes(crdt.encode(edit.delta)))
    view_of(crdt, guarded(crdt, lambda: crdt.merge(edit.before, crdt.decode(data))))
    return data
