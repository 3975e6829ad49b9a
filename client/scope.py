"""What a database, a transaction and a snapshot share: they hand out stores and read for them."""

from collections.abc import Iterable
from typing import Any, TypeVar

import msgspec

from plait.client.caller import Caller, given
from plait.client.connection import Json
from plait.client.errors import InvalidError, MissingKeyError, NotFoundError
from plait.client.records import DatabaseInfo, Value
from plait.client.stores import Counter, Doc, KeyValue, Path, Set, Store, Table
from plait.client.twin import Handle, M

S = TypeVar("S", bound=Store[Any])


class Scope(Handle[M]):
    def __init__(self, mode: M, caller: Caller, db: str, at: list[str] | None = None) -> None:
        super().__init__(mode)
        self._caller = caller
        self._db = db
        self._at = at

    def kv(self, name: str) -> KeyValue[M]:
        return KeyValue(self, name)

    def doc(self, name: str) -> Doc[M]:
        return Doc(self, name)

    def table(self, name: str) -> Table[M]:
        return Table(self, name)

    def counter(self, name: str) -> Counter[M]:
        return Counter(self, name)

    def set(self, name: str) -> Set[M]:
        return Set(self, name)

    def store(self, name: str) -> Store[M]:
        """The store of that name, whatever its type."""
        return Store(self, name)

    def open(self, handle: type[S], name: str) -> S:
        """A store through a subclass of `Store`, such as a plug-in's handle."""
        return handle(self, name)

    async def _write(self, ops: list[Json]) -> str | None:
        raise NotImplementedError

    async def _insert(self, op: Json) -> str:
        """Gets the row's key ahead, so that a transaction can use it before its commit."""
        key: str = (await self._caller.call("new_key", {}))["key"]
        await self._write([{**op, "op": "put", "key": key}])
        return key

    def _pending(self, store: Store[Any], key: str | None) -> list[Json]:
        """The uncommitted ops that a read of `key`, or of the whole store, must see."""
        return []

    async def _get(self, store: Store[Any], key: str, path: Path) -> Value:
        try:
            answer = await self._read("get", store, {"key": key, "path": path})
        except NotFoundError as error:
            await self._rule_out_mistakes(store)
            raise MissingKeyError(error.message) from None
        return msgspec.convert(answer, Value)

    async def _scan(self, store: Store[Any], **params: Any) -> Json:
        try:
            return await self._read("scan", store, params)
        except NotFoundError:
            await self._rule_out_mistakes(store)
            return {"items": [], "next": None}

    async def _read(self, method: str, store: Store[Any], params: Json) -> Json:
        ops = self._pending(store, params.get("key")) or None
        place = {"db": self._db, "store": store.name, "type": store.type, "at": self._at}
        return await self._caller.call(method, given({**place, "ops": ops, **params}))

    async def _rule_out_mistakes(self, store: Store[Any]) -> None:
        """A store nobody has written is empty. A lost database or a wrong type must not look so."""
        info = await self._caller.ask(DatabaseInfo, "db.info", db=self._db)
        for entry in self._at or ():
            await self._caller.call("merge_base", {"db": self._db, "entries": [entry]})
        types = [each.type for each in info.stores if each.name == store.name]
        if store.type and types and store.type not in types:
            raise InvalidError(
                f"the store {store.name!r} is of type {' and '.join(types)}, not {store.type}"
            )


class Snapshot(Scope[M]):
    """A database as it was at some tips. Its stores can only be read."""

    async def _write(self, ops: list[Json]) -> str | None:
        raise InvalidError("a snapshot cannot be written; use a transaction with `parents`")


def entry_list(entries: str | Iterable[str]) -> list[str]:
    return [entries] if isinstance(entries, str) else list(entries)
