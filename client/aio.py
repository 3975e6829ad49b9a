"""The same library for trio and asyncio: await each call, and use `async with` and `async for`.

Errors and records come from `plait.client`. The other names here are for annotations, and `Store`
is also the base of a plug-in's async handle.
"""

import contextlib
import socket
from typing import TypeAlias

import anyio

from plait.client import database, device, scope, stores, transaction, watch
from plait.client.caller import Home
from plait.client.twin import Awaiting

__all__ = [
    "Client",
    "Counter",
    "Database",
    "Doc",
    "KeyValue",
    "Set",
    "Snapshot",
    "Store",
    "Table",
    "Transaction",
    "Watch",
    "connect",
]

Client: TypeAlias = device.Client[Awaiting]
Counter: TypeAlias = stores.Counter[Awaiting]
Database: TypeAlias = database.Database[Awaiting]
Doc: TypeAlias = stores.Doc[Awaiting]
KeyValue: TypeAlias = stores.KeyValue[Awaiting]
Set: TypeAlias = stores.Set[Awaiting]
Snapshot: TypeAlias = scope.Snapshot[Awaiting]
Store: TypeAlias = stores.Store[Awaiting]
Table: TypeAlias = stores.Table[Awaiting]
Transaction: TypeAlias = transaction.Transaction[Awaiting]
Watch: TypeAlias = watch.Watch[Awaiting]

# Thousands of tasks may call at once; the daemon need not see a connection for each.
_MAX_CALLS = 32


class _AnyIO(Awaiting):
    def __init__(self) -> None:
        self._turns = anyio.Semaphore(_MAX_CALLS)
        self._awaited: set[socket.socket] = set()

    async def wait(self, link: socket.socket, writing: bool, timeout_s: float | None) -> bool:
        self._awaited.add(link)
        try:
            with anyio.move_on_after(timeout_s) as limit:
                await (_either(link) if writing else _ready(link, False))
        finally:
            self._awaited.discard(link)
        return not limit.cancelled_caught

    async def sleep(self, seconds: float) -> None:
        await anyio.sleep(seconds)

    async def acquire(self) -> None:
        await self._turns.acquire()

    def release(self) -> None:
        self._turns.release()

    def closing(self, link: socket.socket) -> None:
        if link in self._awaited:
            anyio.notify_closing(link)


async def _ready(link: socket.socket, writing: bool) -> None:
    # Whoever uses the socket next finds out that it was closed.
    with contextlib.suppress(anyio.ClosedResourceError):
        if link.fileno() >= 0:
            await (anyio.wait_writable if writing else anyio.wait_readable)(link)


async def _either(link: socket.socket) -> None:
    async def race(writing: bool) -> None:
        await _ready(link, writing)
        tasks.cancel_scope.cancel()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(race, True)
        tasks.start_soon(race, False)


def connect(home: Home = None, *, timeout: float | None = None) -> Client:
    """As `plait.client.connect`, for `async with`."""
    return device.Client(home, _AnyIO(), timeout)
