"""The client: this device's daemon, and the way to its databases."""

from collections.abc import Iterable
from typing import Any, Self

from plait.client.caller import Caller, Home, Listener
from plait.client.connection import Json
from plait.client.database import Database
from plait.client.errors import InvalidError
from plait.client.joining import wait_for_history
from plait.client.records import Created, DatabaseInfo, Status
from plait.client.twin import Awaiting, Blocking, Handle, M, Method, P, Twin, twin
from plait.protocol.control import results


def _database_twin(
    method: Method[P, Database[Any]],
) -> Twin[P, Database[Blocking], Database[Awaiting]]:
    return Twin(method)


class Client(Handle[M]):
    """Talks to one daemon. Threads, or tasks, may share it."""

    def __init__(self, home: Home, mode: M, timeout_s: float | None) -> None:
        super().__init__(mode)
        self._caller = Caller(home, mode, timeout_s)

    @twin
    async def call(self, method: str, /, **params: Any) -> Json:
        """Call any method of the control socket, and return its result as plain JSON."""
        return await self._caller.call(method, params)

    @twin
    async def pipeline(
        self,
        calls: Iterable[tuple[str, Json]],
        *,
        window: int = 256,
        on_result: Listener | None = None,
    ) -> list[Json]:
        """Make `(method, params)` calls with up to `window` unanswered; results are in order.

        `calls` is read as room comes free. The first failure stops the sending and is raised
        once the calls already sent, which still run, have been answered. `on_result` gets each
        result before that failure.
        """
        if window < 1:
            raise InvalidError("window must be at least 1")
        return await self._caller.pipeline(calls, window, on_result)

    @twin
    async def status(self) -> Status:
        """This device, its peers, and how each database stands with each member."""
        return await self._caller.ask(Status, "status")

    @twin
    async def databases(self) -> list[DatabaseInfo]:
        return (await self._caller.ask(results.Databases, "db.list")).databases

    @twin
    async def create(self, name: str) -> Created:
        """Create a database. Nothing stores its recovery key, so show that to the user now."""
        return await self._caller.ask(Created, "db.create", name=name)

    @_database_twin
    async def database(self, db: str) -> Database[Any]:
        """The database with this name, ID or unique ID prefix."""
        info = await self._caller.ask(DatabaseInfo, "db.info", db=db)
        return Database(self._mode, self._caller, info.id, info.name)

    @_database_twin
    async def join(self, ticket: str, *, wait: bool = True) -> Database[Any]:
        """Redeem a ticket and, unless `wait` is false, wait for the history."""
        joined = await self._caller.ask(results.Named, "join", ticket=ticket)
        if wait:
            await wait_for_history(self._caller, joined.id, None)
            # The answer has the name in the root, and the history may have changed it.
            joined = await self._caller.ask(results.Named, "db.info", db=joined.id)
        return Database(self._mode, self._caller, joined.id, joined.name)

    def close(self) -> None:
        """Close the connections and end the watches."""
        self._caller.close()

    def __enter__(self) -> Self:
        self._block(self._caller.connect())
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        await self._caller.connect()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


def connect(home: Home = None, *, timeout: float | None = None) -> Client[Blocking]:
    """Connect to the daemon of `home`: by default that of `PLAIT_HOME`, or the user's own.

    With `timeout`, a call fails once the daemon has been silent for that many seconds.
    """
    return Client(home, Blocking(), timeout).__enter__()
