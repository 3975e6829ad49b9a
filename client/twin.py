"""Lets one piece of code serve both the blocking client and the async one.

The library is written once, as coroutines that wait only through a `Mode`. The async mode
suspends in the event loop. The blocking mode blocks instead, so a coroutine that uses it never
suspends, and one `send` runs it to its end with no event loop. `twin` does that for a method,
and tells a type checker which of the two it gets.
"""

import functools
import select
import socket
import time
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeVar, overload

T = TypeVar("T")
U = TypeVar("U")
P = ParamSpec("P")
Method = Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]

# `poll` counts milliseconds in 32 bits, which is 24 days.
_LONGEST_POLL_S = 2_000_000


class Mode:
    """The few things that the library cannot do the same way with and without an event loop."""

    async def wait(self, link: socket.socket, writing: bool, timeout_s: float | None) -> bool:
        """Wait until `link` can be read or, if `writing`, written. False if time runs out."""
        raise NotImplementedError

    async def sleep(self, seconds: float) -> None:
        raise NotImplementedError

    async def acquire(self) -> None:
        """Wait for a turn to use a connection."""

    def release(self) -> None:
        """End that turn."""

    def closing(self, link: socket.socket) -> None:
        """Wake whoever waits on `link`."""


class Blocking(Mode):
    """Calls block, and return their results."""

    async def wait(self, link: socket.socket, writing: bool, timeout_s: float | None) -> bool:
        poll = select.poll()
        # Another thread may have closed it, which whoever uses it next finds out.
        if (descriptor := link.fileno()) < 0:
            return True
        poll.register(descriptor, select.POLLIN | (select.POLLOUT if writing else 0))
        endless = timeout_s is None or timeout_s > _LONGEST_POLL_S
        return bool(poll.poll(None if endless else max(timeout_s or 0, 0) * 1000))

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


class Awaiting(Mode):
    """Calls are awaited."""


if TYPE_CHECKING:
    # With the default, a bare `Database` in an annotation is the blocking one.
    import typing_extensions

    M = typing_extensions.TypeVar("M", bound=Mode, default=Blocking, covariant=True)
else:
    M = TypeVar("M", bound=Mode, covariant=True)


class Handle(Generic[M]):
    """Something that a blocking or an async client hands out."""

    def __init__(self, mode: M) -> None:
        self._mode = mode

    def _block(self, work: Coroutine[Any, Any, T]) -> T:
        """Run `work` for syntax that cannot await: `with`, `for` and brackets."""
        if not isinstance(self._mode, Blocking):
            work.close()
            raise TypeError("an async client needs `await`, `async with` or `async for` here")
        try:
            work.send(None)
        except StopIteration as stop:
            result: T = stop.value
            return result
        raise AssertionError("a blocking call suspended")


class Twin(Generic[P, T, U]):
    """An async method that returns `T` on a blocking handle, and `U` when awaited on another."""

    def __init__(self, method: Method[P, Any]) -> None:
        @functools.wraps(method)
        def blocking(handle: Handle[Mode], /, *args: P.args, **kwargs: P.kwargs) -> Any:
            return handle._block(method(handle, *args, **kwargs))

        self._awaiting = method
        self._blocking = blocking

    @overload
    def __get__(self, handle: None, owner: type) -> Self: ...
    @overload
    def __get__(self, handle: Handle[Blocking], owner: type) -> Callable[P, T]: ...
    @overload
    def __get__(
        self, handle: Handle[Awaiting], owner: type
    ) -> Callable[P, Coroutine[Any, Any, U]]: ...
    def __get__(self, handle: Handle[Mode] | None, owner: type) -> Any:
        blocks = handle is None or isinstance(handle._mode, Blocking)
        return (self._blocking if blocks else self._awaiting).__get__(handle, owner)


def twin(method: Method[P, T]) -> Twin[P, T, T]:
    return Twin(method)
