"""`doc`: maps merge field by field, and anything else replaces."""

from collections.abc import Iterator
from typing import Any

from cbor2 import CBORTag

from plait.core.cbor import REPLACE_TAG, TOMBSTONE
from plait.core.crdts.interface import Op
from plait.core.crdts.keyed import KeyedCrdt, Path
from plait.core.errors import InvalidError
from plait.core.values import check_depth, check_value, descend

#: What `writes` gives for an empty map, which turns anything but a map into one.
ANY_MAP = object()


class Doc(KeyedCrdt):
    name = "doc"
    ops = ("put", "merge", "delete")

    def check_change(self, change: Any, depth: int = 0) -> None:
        if type(change) is CBORTag:
            change = change.value
            if type(change) is not dict:
                raise InvalidError("only a map can be marked as a replacement")
        if type(change) is dict:
            check_depth(depth + 1)
            for field, inner in change.items():
                if type(field) is not str:
                    raise InvalidError("a key inside the value is not text")
                self.check_change(inner, depth + 1)
        elif change is not TOMBSTONE:
            check_value(change, depth)

    def merge_cell(self, cell: Any, change: Any) -> Any:
        if type(change) is CBORTag:
            cell, change = TOMBSTONE, change.value
        if type(change) is not dict:
            return change
        merged = dict(cell) if type(cell) is dict else {}
        for field, inner in change.items():
            # Deltas are always folded in order, so a field's tombstone need only stay in its entry.
            if inner is TOMBSTONE:
                merged.pop(field, None)
            else:
                merged[field] = self.merge_cell(merged.get(field, TOMBSTONE), inner)
        return merged

    def change_for(self, cell: Any, op: Op) -> Any:
        path = op.path or ()
        change = op.value
        if op.op == "delete":
            change = TOMBSTONE
            for length in range(len(path)):
                around = descend(cell, path[:length])
                if around is not TOMBSTONE and type(around) is not dict:
                    raise InvalidError("`path` leads through a value that is no map")
        elif op.op == "merge":
            if type(change) is not dict:
                raise InvalidError("`merge` needs a map as its value")
        elif type(change) is dict:
            change = CBORTag(REPLACE_TAG, change)
        for field in reversed(path):
            change = {field: change}
        return change

    def combine_changes(self, cell: Any, first: Any, second: Any) -> Any:
        if type(second) is not dict:
            return second
        if type(first) is not dict:
            # `first` wiped the old map, and a plain map would bring its fields back.
            return CBORTag(REPLACE_TAG, self.merge_cell(self.merge_cell(TOMBSTONE, first), second))
        combined = first | second
        for field in first.keys() & second.keys():
            combined[field] = self.combine_changes(TOMBSTONE, first[field], second[field])
        return combined

    def writes(self, change: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
        if type(change) is not dict:
            yield path, self.merge_cell(TOMBSTONE, change)
        elif not change:
            yield path, ANY_MAP
        else:
            for field, inner in change.items():
                yield from self.writes(inner, (*path, field))
