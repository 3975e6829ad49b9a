"""`kv` and `table`: the later write to a key wins."""

from collections.abc import Iterator
from typing import Any, ClassVar

from plait.core.cbor import TOMBSTONE
from plait.core.crdts.interface import Op
from plait.core.crdts.keyed import KeyedCrdt, Path
from plait.core.values import check_value


class Kv(KeyedCrdt):
    name = "kv"
    ops: ClassVar[tuple[str, ...]] = ("put", "delete")
    overwrites = True

    def check_change(self, change: Any) -> None:
        if change is not TOMBSTONE:
            check_value(change)

    def merge_cell(self, cell: Any, change: Any) -> Any:
        return change

    def change_for(self, cell: Any, op: Op) -> Any:
        return TOMBSTONE if op.op == "delete" else op.value

    def combine_changes(self, cell: Any, first: Any, second: Any) -> Any:
        return second

    def writes(self, change: Any) -> Iterator[tuple[Path, Any]]:
        yield (), change


class Table(Kv):
    name = "table"
    ops = ("insert", "put", "delete")
