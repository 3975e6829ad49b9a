"""What the built-in types share: each key folds by itself.

A state maps keys to *cells*, and a delta maps keys to *changes*. That lets the database keep and
refold one key without touching the others. A key that nobody wrote has the tombstone as its cell.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from plait.core import cbor
from plait.core.cbor import TOMBSTONE
from plait.core.crdts.interface import Crdt, Op
from plait.core.errors import InvalidError
from plait.core.values import check_key

Keyed = dict[str, Any]
Path = tuple[str, ...]


class KeyedCrdt(Crdt[Keyed]):
    ops: ClassVar[tuple[str, ...]]
    #: Whether every change replaces the cell, so that a fold needs only the last.
    overwrites: ClassVar[bool] = False

    @abstractmethod
    def check_change(self, change: Any) -> None: ...

    @abstractmethod
    def merge_cell(self, cell: Any, change: Any) -> Any: ...

    @abstractmethod
    def change_for(self, cell: Any, op: Op) -> Any: ...

    @abstractmethod
    def combine_changes(self, cell: Any, first: Any, second: Any) -> Any: ...

    @abstractmethod
    def writes(self, change: Any) -> Iterator[tuple[Path, Any]]:
        """The paths that a change sets, with their values: where it can be in a conflict."""

    def show(self, cell: Any) -> Any:
        """A cell's JSON value, or the tombstone."""
        return cell

    def empty(self) -> Keyed:
        return {}

    def merge(self, state: Keyed, delta: Keyed) -> Keyed:
        merged = dict(state)
        for key, change in delta.items():
            merged[key] = self.merge_cell(state.get(key, TOMBSTONE), change)
        return merged

    def encode(self, value: Keyed) -> bytes:
        return cbor.encode_deterministic(value)

    def decode(self, data: bytes) -> Keyed:
        delta = cbor.DELTA.decode_deterministic(data)
        if type(delta) is not dict:
            raise InvalidError("the delta is not a map")
        for key, change in delta.items():
            check_key(key)
            self.check_change(change)
        return delta

    def delta(self, state: Keyed, op: Op) -> Keyed:
        if op.op not in self.ops:
            raise InvalidError(f"a {self.name} store takes only {', '.join(self.ops)}")
        if op.path and self.name != "doc":
            raise InvalidError(f"`path` needs a doc store, and this is a {self.name} store")
        assert op.key is not None
        return {op.key: self.change_for(state.get(op.key, TOMBSTONE), op)}

    def combine(self, state: Keyed, first: Keyed, second: Keyed) -> Keyed:
        combined = first | second
        for key in first.keys() & second.keys():
            combined[key] = self.combine_changes(state.get(key, TOMBSTONE), first[key], second[key])
        return combined

    def view(self, state: Keyed) -> Mapping[str, Any]:
        return {key: self.show(cell) for key, cell in state.items()}
