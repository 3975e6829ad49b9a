"""One database: its stores, its past, its members and its sync."""

from collections.abc import Iterable
from typing import Any, TypeVar

import msgspec

from plait.client.caller import Caller, given
from plait.client.connection import Json
from plait.client.joining import OnProgress, wait_for_history
from plait.client.pages import Pages
from plait.client.records import Conflict, DatabaseInfo, Invitation, LogEntry, Member, Version
from plait.client.scope import Scope, Snapshot, entry_list
from plait.client.transaction import Transaction
from plait.client.twin import Awaiting, Blocking, M, Method, P, Twin, twin
from plait.client.watch import Watch

T = TypeVar("T")


def _watch_twin(method: Method[P, Watch[Any]]) -> Twin[P, Watch[Blocking], Watch[Awaiting]]:
    return Twin(method)


class Database(Scope[M]):
    """Holds the database by its `id`, so a rename cannot redirect it."""

    def __init__(self, mode: M, caller: Caller, id: str, name: str) -> None:
        super().__init__(mode, caller, id)
        self.id = id
        self.name = name

    def __repr__(self) -> str:
        return f"<database {self.name!r} {self.id[:12]}>"

    def transaction(
        self,
        *,
        parents: str | Iterable[str] | None = None,
        expect: Iterable[tuple[str, str, str | None]] = (),
        note: str | None = None,
    ) -> Transaction[M]:
        """One atomic commit, on `parents` if given. `expect` has `(store, key, version)`."""
        on = None if parents is None else entry_list(parents)
        transaction = Transaction(self._mode, self._caller, self.id, on, note)
        for store, key, version in expect:
            transaction.expect(store, key, version)
        return transaction

    def at(self, tips: str | Iterable[str]) -> Snapshot[M]:
        """The state as of an entry, or of several."""
        return Snapshot(self._mode, self._caller, self.id, entry_list(tips))

    @_watch_twin
    async def watch(
        self,
        store: str | None = None,
        *,
        prefix: str = "",
        since: int | None = None,
        type: str | None = None,
    ) -> Watch[Any]:
        """Every change from now on, or after the cursor `since`; 0 starts with the whole state."""
        scope = {"db": self.id, "store": store, "type": type, "prefix": prefix}
        return await Watch(self._mode, self._caller, scope, since)._subscribe()

    @twin
    async def info(self) -> DatabaseInfo:
        return await self._caller.ask(DatabaseInfo, "db.info", db=self.id)

    def history(self, store: str, key: str, *, type: str | None = None) -> Pages[Version]:
        """Every write to a key, newest first, void ones too."""
        params = {"store": store, "key": key, "type": type, "limit": 1000}
        return self._pages(list[Version], "history", "versions", params)

    def log(self, *, void: bool = False, reverse: bool = False) -> Pages[LogEntry]:
        """The entries, or only the void ones, in entry order or its reverse."""
        return self._pages(list[LogEntry], "log", "entries", {"void": void, "reverse": reverse})

    @twin
    async def conflicts(
        self, store: str | None = None, *, type: str | None = None
    ) -> list[Conflict]:
        """Concurrent writes that no later write has seen, as many as fit one answer."""
        answer = await self._call("conflicts", store=store, type=type)
        return msgspec.convert(answer["conflicts"], list[Conflict])

    @twin
    async def keep(self, store: str, key: str, entry: str, *, type: str | None = None) -> str:
        """Write again the version of a key that `entry` wrote, which settles its conflict."""
        return await self._commit("keep", store=store, key=key, entry=entry, type=type)

    @twin
    async def redo(self, entry: str) -> str:
        """Write a void entry's changes again, as this device's own."""
        return await self._commit("entry.redo", id=entry)

    @twin
    async def members(self) -> list[Member]:
        """The devices with a grant, revoked ones too."""
        return msgspec.convert((await self._call("member.list"))["members"], list[Member])

    @twin
    async def invite(self, role: str = "write", *, expires_in: float = 3600) -> Invitation:
        """A ticket that admits one device within `expires_in` seconds."""
        answer = await self._call("invite", role=role, expires_in=expires_in)
        return msgspec.convert(answer, Invitation)

    @twin
    async def grant(
        self, device: str, role: str, *, name: str | None = None, recovery_key: str | None = None
    ) -> str:
        return await self._commit(
            "member.set", device=device, role=role, name=name, recovery_key=recovery_key
        )

    @twin
    async def revoke(
        self, device: str, *, since: str | None = None, recovery_key: str | None = None
    ) -> str:
        """Remove a device. Its writes not yet received here, or from `since` on, turn void."""
        return await self._commit(
            "member.set", device=device, role="revoked", since=since, recovery_key=recovery_key
        )

    @twin
    async def wait_for_sync(self, timeout: float = 60) -> list[str]:
        """Wait until a member is connected and all connected ones are in step; gives the tips."""
        tips: list[str] = (await self._call("sync.wait", timeout=timeout))["tips"]
        return tips

    @twin
    async def wait_for_history(self, *, on_progress: OnProgress | None = None) -> None:
        """After a join, wait for what the members hold; `on_progress` gets entries and total."""
        await wait_for_history(self._caller, self.id, on_progress)

    @twin
    async def verify(self, *, on_progress: OnProgress | None = None) -> list[str]:
        """Check every entry and refold every store; gives the problems found."""

        def listener(step: Json) -> None:
            if on_progress:
                on_progress(step["done"], step["total"])

        params = {"db": self.id, "progress": on_progress is not None}
        problems: list[str] = (await self._caller.call("db.verify", params, listener))["problems"]
        return problems

    @twin
    async def pause_sync(self) -> None:
        await self._call("sync.pause")

    @twin
    async def resume_sync(self) -> None:
        await self._call("sync.resume")

    @twin
    async def rename(self, name: str) -> None:
        await self._call("db.rename", name=name)
        self.name = name

    @twin
    async def leave(self) -> None:
        """Delete this device's copy."""
        await self._call("db.leave")

    async def _write(self, ops: list[Json]) -> str:
        return await self._commit("commit", ops=ops)

    async def _insert(self, op: Json) -> str:
        key: str = (await self._call("commit", ops=[op]))["keys"][0]
        return key

    async def _call(self, method: str, /, **params: Any) -> Json:
        return await self._caller.call(method, given({"db": self.id, **params}))

    async def _commit(self, method: str, /, **params: Any) -> str:
        entry: str = (await self._call(method, **params))["entry"]
        return entry

    def _pages(self, kind: type[list[T]], method: str, field: str, params: Json) -> Pages[T]:
        async def fetch(after: str | None) -> tuple[list[T], str | None]:
            page = await self._call(method, after=after, **params)
            return msgspec.convert(page[field], kind), page["next"]

        return Pages(self._mode, fetch)
