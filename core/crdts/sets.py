"""`set`: each key is an observed-remove set, so an add survives a concurrent remove.

Every add marks its member with a fresh random dot, and a remove names the dots it has seen.
Members are held in their deterministic encoding. A cell is `[deleted, {member: dots}]` and a
change is `[deleted, {member: [dots removed, dots added]}]`. `deleted` only decides whether a key
without members reads as deleted or as the empty list.
"""

import os
from collections.abc import Iterator
from typing import Any

from plait.core import cbor
from plait.core.cbor import TOMBSTONE
from plait.core.crdts.interface import Op
from plait.core.crdts.keyed import KeyedCrdt, Path
from plait.core.errors import InvalidError
from plait.core.values import check_value

_DOT_BYTES = 8


def _members(cell: Any) -> dict[bytes, list[bytes]]:
    return {} if cell is TOMBSTONE else cell[1]


def _is_pair(value: Any) -> bool:
    return type(value) is list and len(value) == 2


def _are_dots(dots: Any) -> bool:
    return type(dots) is list and all(type(dot) is bytes and len(dot) == _DOT_BYTES for dot in dots)


def _sort_key(member: Any) -> tuple[int, Any, bytes]:
    rank = {type(None): 0, bool: 1, int: 2, float: 2, str: 3}.get(type(member), 4)
    return rank, member if 0 < rank < 4 else 0, cbor.encode_deterministic(member)


class Set(KeyedCrdt):
    name = "set"
    ops = ("add", "remove", "put", "delete")

    def check_change(self, change: Any) -> None:
        if not (_is_pair(change) and type(change[0]) is bool and type(change[1]) is dict):
            raise InvalidError("a set's change is not [deleted, edits]")
        for member, edit in change[1].items():
            if type(member) is not bytes or not _is_pair(edit) or not all(map(_are_dots, edit)):
                raise InvalidError("a set's edit is not member: [dots removed, dots added]")
            check_value(cbor.DELTA.decode_deterministic(member), depth=1)

    def merge_cell(self, cell: Any, change: Any) -> Any:
        members = dict(_members(cell))
        for member, (removed, added) in change[1].items():
            if dots := sorted(set(members.pop(member, ())).difference(removed).union(added)):
                members[member] = dots
        return [change[0], members]

    def change_for(self, cell: Any, op: Op) -> Any:
        held = _members(cell)
        if op.op == "put" and type(op.value) is not list:
            raise InvalidError("`put` on a set needs a list of members")
        values = {"put": op.value, "delete": []}.get(op.op, [op.value])
        check_value(values)
        edits = {}
        if op.op in ("put", "delete"):
            edits = {member: [dots, []] for member, dots in held.items()}
        for member in map(cbor.encode_deterministic, values):
            added = [] if op.op == "remove" else [os.urandom(_DOT_BYTES)]
            edits[member] = [held.get(member, []), added]
        stays_deleted = op.op == "remove" and not held and (cell is TOMBSTONE or cell[0])
        return [op.op == "delete" or stays_deleted, edits]

    def combine_changes(self, cell: Any, first: Any, second: Any) -> Any:
        edits = dict(first[1])
        for member, (removed, added) in second[1].items():
            was_removed, was_added = edits.get(member, ((), ()))
            edits[member] = [
                sorted({*was_removed, *removed}.difference(was_added)),
                sorted(set(was_added).difference(removed).union(added)),
            ]
        return [second[0], edits]

    def writes(self, change: Any) -> Iterator[tuple[Path, Any]]:
        return iter(())

    def show(self, cell: Any) -> Any:
        if cell is TOMBSTONE or (cell[0] and not cell[1]):
            return TOMBSTONE
        return sorted(map(cbor.DELTA.decode, cell[1]), key=_sort_key)
