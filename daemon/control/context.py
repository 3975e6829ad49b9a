"""What a method's handler works with, and the table of handlers."""

import threading
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

import trio

from plait.core.errors import InvalidError
from plait.core.replica import Replica
from plait.daemon.book import Address
from plait.daemon.control.channel import Channel
from plait.daemon.device import Device
from plait.daemon.dialler import Dialler
from plait.daemon.peers import Peers
from plait.daemon.reaching import Reaching

if TYPE_CHECKING:
    from plait.daemon.control.watching import Watches

Result = TypeVar("Result")
Handler = TypeVar("Handler", bound=Callable[..., Any])

#: `locked` handlers run with the engine's lock held. `free` ones take it as they need. `slow` ones
#: do too, in a thread of their own, so the connection's later requests do not wait for them.
Mode = Literal["locked", "free", "slow"]

HANDLERS: dict[str, tuple[Callable[["Context", Any], Any], Mode]] = {}


def handles(method: str, mode: Mode = "locked") -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        HANDLERS[method] = handler, mode
        return handler

    return register


class Services(NamedTuple):
    device: Device
    peers: Peers
    dialler: Dialler
    reaching: Reaching
    listen: Address


class Context:
    """One app's connection, as its handlers see it."""

    watches: "Watches"

    def __init__(self, services: Services, channel: Channel) -> None:
        self.services = services
        self.device = services.device
        self.engine = services.device.engine
        self.channel = channel
        self.is_closed = False
        self.waiters = 0
        self._token = trio.lowlevel.current_trio_token()

    def name_of(self, replica: Replica) -> str:
        """A database that is still being joined goes by its present name, not by its first."""
        return self.device.sync.topic(replica.id).joining_name or replica.name

    def find(self, db: str) -> bytes:
        return self.engine.find(db, self.name_of)

    def replica(self, db: str) -> Replica:
        return self.engine.catch_up(self.find(db))

    def replicas(self, db: str | None) -> list[Replica]:
        """One database, or all."""
        return list(self.engine.readable()) if db is None else [self.replica(db)]

    def wait(
        self, change: threading.Condition, holds: Callable[[], bool], timeout_s: float
    ) -> bool:
        """Let go of the lock until `holds`. False after the timeout; raises if the app has gone."""
        self.waiters += 1
        try:
            result = change.wait_for(lambda: self.is_closed or holds(), timeout_s)
        finally:
            self.waiters -= 1
        self.check_open()
        return result

    def check_open(self) -> None:
        if self.is_closed:
            raise InvalidError("the connection has closed")

    def in_loop(self, call: Callable[[], Awaitable[Result]]) -> Result:
        """Run on the event loop and wait. The lock must not be held."""
        return trio.from_thread.run(call)

    def in_loop_soon(self, call: Callable[[], None]) -> None:
        self._token.run_sync_soon(call)
