"""Writes to any stores that become one entry, or nothing."""

from typing import Any, Self

from plait.client.caller import Caller, given
from plait.client.connection import Json
from plait.client.errors import InvalidError
from plait.client.scope import Scope
from plait.client.stores import Counter, Doc, KeyValue, Set, Store, Table
from plait.client.twin import M
from plait.client.values import checked

# In these types an op touches only its own key. A plug-in's op may touch any.
_KEYED_TYPES = {each.type for each in (Counter, Doc, KeyValue, Set, Table)}


class Transaction(Scope[M]):
    """Commits when its `with` block ends, unless an exception ends it.

    The ops wait in this process, so an open transaction locks nothing. Reads see them on top of
    the present state, or of `parents`. Afterwards `entry` is the commit's ID, or None if there
    was nothing to commit.
    """

    def __init__(
        self, mode: M, caller: Caller, db: str, parents: list[str] | None, note: str | None
    ) -> None:
        super().__init__(mode, caller, db, parents)
        self.entry: str | None = None
        self._note = note
        self._ops: list[Json] = []
        self._expected: list[Json] = []
        self._state = "not begun"

    def expect(self, store: str, key: str, version: str | None, *, type: str | None = None) -> None:
        """Commit only if the key still has `version`, from `read`; None means it is absent."""
        if self._state != "not begun":
            self._require("open")
        self._expected.append(
            given({"store": store, "key": key, "type": type}) | {"version": version}
        )

    async def _write(self, ops: list[Json]) -> None:
        self._require("open")
        # The copy keeps a value as it was written, whatever its owner does with it afterwards.
        self._ops += checked(ops, "ops")

    def _pending(self, store: Store[Any], key: str | None) -> list[Json]:
        ops = [op for op in self._ops if op["store"] == store.name]
        if key is None or store.type not in _KEYED_TYPES:
            return ops
        return [op for op in ops if op.get("key") == key]

    def _require(self, state: str) -> None:
        if self._state != state:
            raise InvalidError(f"the transaction is {self._state}; use it in one `with` block")

    async def _begin(self) -> Self:
        self._require("not begun")
        self._state = "open"
        return self

    async def _end(self, failed: bool) -> None:
        ops, self._ops, self._state = self._ops, [], "over"
        extras = given({"parents": self._at, "expect": self._expected or None, "note": self._note})
        if not failed and (ops or self._at or self._expected):
            answer = await self._caller.call("commit", {"db": self._db, "ops": ops, **extras})
            self.entry = answer["entry"]

    def __enter__(self) -> Self:
        return self._block(self._begin())

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._block(self._end(kind is not None))

    async def __aenter__(self) -> Self:
        return await self._begin()

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._end(kind is not None)
