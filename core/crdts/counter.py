"""`counter`: changes add up, and a tombstone starts the key again."""

from collections.abc import Iterator
from typing import Any

from plait.core.cbor import TOMBSTONE
from plait.core.crdts.interface import Op
from plait.core.crdts.keyed import KeyedCrdt, Path
from plait.core.errors import InvalidError
from plait.core.values import check_value


def _total(cell: Any) -> int:
    return 0 if cell is TOMBSTONE else int(cell)


class Counter(KeyedCrdt):
    name = "counter"
    ops = ("increment", "put", "delete")

    def check_change(self, change: Any) -> None:
        if change is not TOMBSTONE and type(change) is not int:
            raise InvalidError("a counter takes only integers")

    def merge_cell(self, cell: Any, change: Any) -> Any:
        return change if change is TOMBSTONE else _total(cell) + change

    def change_for(self, cell: Any, op: Op) -> Any:
        if op.op == "delete":
            return TOMBSTONE
        self.check_change(op.value)
        change = op.value if op.op == "increment" else op.value - _total(cell)
        check_value(_total(cell) + change, local=True)
        return change

    def combine_changes(self, cell: Any, first: Any, second: Any) -> Any:
        # One change cannot both reset and add, so it adds the difference.
        after = self.merge_cell(self.merge_cell(cell, first), second)
        return after if after is TOMBSTONE else after - _total(cell)

    def writes(self, change: Any) -> Iterator[tuple[Path, Any]]:
        # Increments all look alike here, so they conflict with a reset but not with each other.
        yield ((), TOMBSTONE) if change is TOMBSTONE else (("sum",), True)
