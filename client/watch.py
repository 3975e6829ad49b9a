"""A subscription to changes that outlives its connection and the daemon's restarts."""

import time
from collections.abc import Iterator
from typing import Self

import msgspec

from plait.client import errors
from plait.client.caller import Caller, given
from plait.client.connection import Connection, Json, error_in
from plait.client.records import Change
from plait.client.twin import Handle, M, twin

# A restart is noticed at once, and a daemon that stays away costs two attempts a second.
_FIRST_PAUSE_S = 0.02
_LONGEST_PAUSE_S = 0.5


class Watch(Handle[M]):
    """Changes in cursor order, for one reader. Iteration ends when it or its client is closed.

    It reads from the socket only when asked for a change. What a slow reader has not taken stays
    with the daemon, which keeps just the latest change of each key.
    """

    def __init__(self, mode: M, caller: Caller, scope: Json, since: int | None) -> None:
        super().__init__(mode)
        self._caller = caller
        self._scope = scope
        self._cursor = since
        self._connection: Connection | None = None
        self._closed = False

    @property
    def cursor(self) -> int:
        """Pass this as `since` to go on after the last change that was returned."""
        assert self._cursor is not None
        return self._cursor

    @twin
    async def poll(self, timeout: float | None = None) -> Change | None:
        """The next change; None if there is none within `timeout` seconds, or once closed."""
        return await self._next(timeout)

    def close(self) -> None:
        """End the subscription. Another thread or task may do this to stop the reader."""
        self._closed = True
        self._disconnect()

    async def _subscribe(self) -> Self:
        connection = await self._caller.open()
        try:
            connection.request("watch", given({**self._scope, "since": self._cursor}))
            answer = await connection.receive(self._caller.timeout_s)
            if "error" in answer:
                raise error_in(answer)
        except BaseException:
            connection.close()
            raise
        self._connection = connection
        # Not always the one asked for: a daemon restored from an old copy starts again from 0.
        self._cursor = answer["result"]["cursor"]
        return self

    async def _next(self, timeout_s: float | None) -> Change | None:
        change = await self._receive(timeout_s)
        return None if change is None else msgspec.convert(change, Change)

    def _notifications(self) -> Iterator[Json]:
        """The changes as the daemon sends them, for `plait watch --json`."""
        while change := self._block(self._receive(None)):
            yield change

    async def _receive(self, timeout_s: float | None) -> Json | None:
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        pause_s = _FIRST_PAUSE_S
        while not (self._closed or self._caller.closed):
            left_s = None if deadline is None else max(deadline - time.monotonic(), 0)
            try:
                if (connection := self._connection) is None:
                    await self._subscribe()
                    continue
                message = await connection.receive(left_s)
            except (errors.NotRunningError, errors.TimeoutError) as error:
                if isinstance(error, errors.NotRunningError):
                    self._disconnect()
                if deadline is not None and time.monotonic() >= deadline:
                    return None
                await self._mode.sleep(min(pause_s, left_s or pause_s))
                pause_s = min(pause_s * 2, _LONGEST_PAUSE_S)
                continue
            if message.get("method") == "change":
                change: Json = message["params"]
                self._cursor = change["cursor"]
                return change
            if message.get("method") == "watch.ended":
                self.close()
                raise errors.error_of_kind(message["params"]["kind"], message["params"]["message"])
        self._disconnect()
        return None

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Change:
        if change := self._block(self._next(None)):
            return change
        raise StopIteration

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Change:
        if change := await self._next(None):
            return change
        raise StopAsyncIteration

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
