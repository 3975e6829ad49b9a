"""A handle for each type of store.

A write returns its entry's ID once that is on disk. Inside a transaction it returns None, and
waits for the commit.
"""

from collections.abc import ItemsView, Iterable, Iterator, Mapping, MutableMapping, ValuesView
from typing import TYPE_CHECKING, Any, ClassVar

from msgspec import UNSET

from plait.client.caller import given
from plait.client.connection import Json
from plait.client.errors import MissingKeyError
from plait.client.pages import Pages
from plait.client.records import Value
from plait.client.twin import Handle, M, twin

if TYPE_CHECKING:
    from plait.client.scope import Scope

Path = list[str] | None


class Store(Handle[M]):
    """A store of any type, and the base of a plug-in's handle.

    A subclass sets `type`, sends its ops with `apply`, and is opened with `database.open`.
    """

    type: ClassVar[str | None] = None

    def __init__(self, scope: "Scope[M]", name: str) -> None:
        super().__init__(scope._mode)
        self.name = name
        self._scope = scope

    def __repr__(self) -> str:
        return f"<{self.type or 'store'} {self.name!r}>"

    @twin
    async def read(self, key: str, *, path: Path = None) -> Value:
        """The value, with its entry and the version that `expect` takes; or `MissingKeyError`."""
        return await self._read(key, path)

    @twin
    async def get(self, key: str, default: Any = None, *, path: Path = None) -> Any:
        return await self._get(key, default, path)

    def scan(
        self, prefix: str = "", *, after: str | None = None, where: Json | None = None
    ) -> Pages[tuple[str, Any]]:
        """`(key, value)` in key order. `where` maps a row's fields to what they must equal."""

        async def fetch(after: str | None) -> tuple[list[tuple[str, Any]], str | None]:
            page = await self._scope._scan(self, prefix=prefix, after=after, where=where)
            return [(item["key"], item["value"]) for item in page["items"]], page["next"]

        return Pages(self._mode, fetch, after)

    def deleted_keys(self, prefix: str = "") -> Pages[str]:
        """The keys that hold a tombstone."""

        async def fetch(after: str | None) -> tuple[list[str], str | None]:
            page = await self._scope._scan(self, prefix=prefix, after=after, deleted=True)
            return [item["key"] for item in page["items"] if item.get("deleted")], page["next"]

        return Pages(self._mode, fetch)

    @twin
    async def delete(self, key: str, *, path: Path = None) -> str | None:
        """Leave a tombstone, also where nothing was."""
        return await self._apply("delete", key, path=path)

    @twin
    async def apply(self, op: str, key: str | None = None, value: Any = UNSET) -> str | None:
        """Send one op of this store's type."""
        return await self._apply(op, key, value)

    def __getitem__(self, key: str) -> Any:
        return self._block(self._read(key)).value

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and self._block(self._get(key, UNSET)) is not UNSET

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self.scan())

    async def _read(self, key: str, path: Path = None) -> Value:
        return await self._scope._get(self, key, path)

    async def _get(self, key: str, default: Any, path: Path = None) -> Any:
        try:
            return (await self._read(key, path)).value
        except MissingKeyError:
            return default

    def _op(self, op: str, key: str | None, value: Any = UNSET, path: Path = None) -> Json:
        fields = given({"op": op, "store": self.name, "type": self.type, "key": key, "path": path})
        return fields if value is UNSET else {**fields, "value": value}

    async def _apply(
        self, op: str, key: str | None, value: Any = UNSET, path: Path = None
    ) -> str | None:
        return await self._scope._write([self._op(op, key, value, path)])


class KeyValue(Store[M], MutableMapping[str, Any]):
    """Keys and whole values. On a blocking client it is a mutable mapping."""

    type = "kv"

    @twin
    async def put(self, key: str, value: Any) -> str | None:
        return await self._apply("put", key, value)

    @twin
    async def update(  # type: ignore[override]
        self, other: Mapping[str, Any] | Iterable[tuple[str, Any]] = (), /, **more: Any
    ) -> None:
        """Put all these keys in one commit."""
        if ops := [self._op("put", key, value) for key, value in (dict(other) | more).items()]:
            await self._scope._write(ops)

    @twin
    async def clear(self) -> None:
        """Delete every key, in one commit."""
        pages, ops = self.scan(), []
        while await pages._fill():
            ops.append(self._op("delete", next(pages)[0]))
        if ops:
            await self._scope._write(ops)

    def __setitem__(self, key: str, value: Any) -> None:
        self._block(self._apply("put", key, value))

    def __delitem__(self, key: str) -> None:
        self._block(self._read(key))
        self._block(self._apply("delete", key))

    def __len__(self) -> int:
        """Reads the whole store."""
        return sum(1 for _ in self.scan())

    def __bool__(self) -> bool:
        return next(self.scan(), None) is not None

    def items(self) -> ItemsView[str, Any]:
        return _Items(self)

    def values(self) -> ValuesView[Any]:
        return _Values(self)


# The standard views would make a request for each key, and fail on one that a peer deletes.
class _Items(ItemsView[str, Any]):
    _mapping: KeyValue[Any]

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        return self._mapping.scan()


class _Values(ValuesView[Any]):
    _mapping: KeyValue[Any]

    def __iter__(self) -> Iterator[Any]:
        return (value for _, value in self._mapping.scan())


class Doc(Store[M]):
    """Nested maps, where concurrent writes to different fields all survive."""

    type = "doc"

    @twin
    async def put(self, key: str, value: Any, *, path: Path = None) -> str | None:
        """Afterwards the key, or the path in it, holds exactly `value`."""
        return await self._apply("put", key, value, path)

    @twin
    async def merge(self, key: str, fields: Json, *, path: Path = None) -> str | None:
        """Merge in `fields`, at every depth, and keep the others."""
        return await self._apply("merge", key, fields, path)


class Table(Store[M]):
    """Rows under generated keys, which sort by time."""

    type = "table"

    @twin
    async def insert(self, row: Json) -> str:
        """Add a row, and return its key."""
        return await self._scope._insert(self._op("insert", None, row))

    @twin
    async def put(self, key: str, row: Json) -> str | None:
        return await self._apply("put", key, row)


class Counter(Store[M]):
    """Integers, where concurrent increments add up."""

    type = "counter"

    @twin
    async def increment(self, key: str, amount: int = 1) -> str | None:
        return await self._apply("increment", key, amount)

    @twin
    async def value(self, key: str) -> int:
        """The sum; 0 for a key that is absent."""
        total: int = await self._get(key, 0)
        return total


class Set(Store[M]):
    """A set at each key, where an add survives a concurrent remove."""

    type = "set"

    @twin
    async def add(self, key: str, member: Any) -> str | None:
        return await self._apply("add", key, member)

    @twin
    async def remove(self, key: str, member: Any) -> str | None:
        return await self._apply("remove", key, member)

    @twin
    async def members(self, key: str) -> list[Any]:
        """The members, sorted; none for a key that is absent."""
        members: list[Any] = await self._get(key, [])
        return members
