"""Makes calls over connections that it opens as needed and keeps for the next call."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import msgspec

from plait.client.connection import Connection, Json, error_in
from plait.client.errors import InvalidError, PlaitError
from plait.client.twin import Mode
from plait.config.paths import find_socket

T = TypeVar("T")
Home = str | os.PathLike[str] | None
Listener = Callable[[Json], object]

# A pipeline takes no further call from its caller while this much waits to be sent.
_UNSENT_BYTES = 1024 * 1024


class Caller:
    """Each call has a connection to itself, so threads and tasks never wait behind a slow one.

    A request is sent once. Only a connection that is found closed beforehand is replaced.
    """

    def __init__(self, home: Home, mode: Mode, timeout_s: float | None) -> None:
        self.mode = mode
        self.timeout_s = timeout_s
        self.closed = False
        self._socket = find_socket(home)
        self._idle: list[Connection] = []
        self._opened: WeakValueDictionary[int, Connection] = WeakValueDictionary()

    async def open(self) -> Connection:
        """A new connection, which ends with the client at the latest."""
        if self.closed:
            raise InvalidError("the client is closed")
        connection = await Connection.open(self._socket, self.mode)
        self._opened[id(connection)] = connection
        return connection

    async def connect(self) -> None:
        self._idle.append(await self._take())

    async def _take(self) -> Connection:
        while True:
            try:
                connection = self._idle.pop()
            except IndexError:
                return await self.open()
            if connection.is_usable():
                return connection
            connection.close()

    async def call(self, method: str, params: Json, on_progress: Listener | None = None) -> Json:
        return (await self.pipeline([(method, params)], 1, None, on_progress))[0]

    async def ask(self, result: type[T], method: str, /, **params: Any) -> T:
        """Call with the parameters that are not None, and give the answer a type."""
        return msgspec.convert(await self.call(method, given(params)), result)

    async def pipeline(
        self,
        calls: Iterable[tuple[str, Json]],
        window: int,
        on_result: Listener | None,
        on_progress: Listener | None = None,
    ) -> list[Json]:
        await self.mode.acquire()
        try:
            connection = await self._take()
            try:
                outcome = await self._exchange(connection, calls, window, on_result, on_progress)
            except BaseException:
                connection.close()
                raise
            self._idle.append(connection)
        finally:
            self.mode.release()
        if isinstance(outcome, PlaitError):
            raise outcome
        return outcome

    async def _exchange(
        self,
        connection: Connection,
        calls: Iterable[tuple[str, Json]],
        window: int,
        on_result: Listener | None,
        on_progress: Listener | None,
    ) -> list[Json] | PlaitError:
        """Returns only when every request sent has its answer, so the connection is idle again."""
        remaining = iter(calls)
        waiting: deque[int] = deque()
        early: dict[int, Json] = {}
        results: list[Json] = []
        failure: PlaitError | None = None
        refusal: PlaitError | None = None
        while True:
            while not (failure or refusal) and len(waiting) < window:
                if waiting and connection.unsent_bytes > _UNSENT_BYTES:
                    break
                if (call := next(remaining, None)) is None:
                    break
                try:
                    waiting.append(connection.request(*call))
                except PlaitError as error:
                    refusal = error
            if not waiting:
                return failure or refusal or results
            message = await connection.receive(self.timeout_s)
            if "id" in message:
                early[message["id"]] = message
            elif on_progress and message["method"] == "progress":
                on_progress(message["params"])
            while waiting and waiting[0] in early:
                answer = early.pop(waiting.popleft())
                if "error" in answer:
                    failure = failure or error_in(answer)
                elif not failure:
                    results.append(answer["result"])
                    if on_result:
                        on_result(answer["result"])

    def close(self) -> None:
        self.closed = True
        self._idle.clear()
        for reference in self._opened.valuerefs():
            if connection := reference():
                connection.close()


def given(params: Json) -> Json:
    return {name: value for name, value in params.items() if value is not None}
