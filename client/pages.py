"""Listings that the daemon sends a page at a time."""

from collections import deque
from collections.abc import Awaitable, Callable
from typing import Generic, Self, TypeVar

from plait.client.twin import Handle, Mode

T = TypeVar("T")
# Takes the `next` of the page before, and gives a page's items and its own `next`.
Fetch = Callable[[str | None], Awaitable[tuple[list[T], str | None]]]


class Pages(Handle[Mode], Generic[T]):
    """An iterator, for `for` or `async for`, that holds one page at a time."""

    def __init__(self, mode: Mode, fetch: Fetch[T], after: str | None = None) -> None:
        super().__init__(mode)
        self._fetch = fetch
        self._after = after
        self._items: deque[T] = deque()
        self._more = True

    async def _fill(self) -> bool:
        # A filter can leave a page empty though more follow.
        while self._more and not self._items:
            items, self._after = await self._fetch(self._after)
            self._items.extend(items)
            self._more = self._after is not None
        return bool(self._items)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        if bool(self._items) or self._block(self._fill()):
            return self._items.popleft()
        raise StopIteration

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        if await self._fill():
            return self._items.popleft()
        raise StopAsyncIteration
