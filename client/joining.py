"""Waits for the history of a database that this device has just joined."""

import time
from collections.abc import Callable

from plait.client.caller import Caller
from plait.client.errors import ForbiddenError, NotFoundError, UnreachableError
from plait.client.records import Status

OnProgress = Callable[[int, int], object]

# Often enough for a smooth bar, and too seldom to slow the transfer.
_POLL_S = 0.05
# Long enough for the daemon to dial again after a broken link.
_PATIENCE_S = 60


async def wait_for_history(caller: Caller, db: str, on_progress: OnProgress | None) -> None:
    """Returns once this device holds its grant and what members held when that arrived."""
    entries, moved, target = 0, time.monotonic(), None
    while True:
        status = await caller.ask(Status, "status")
        state = next((each for each in status.databases if each.id == db), None)
        if state is None:
            raise NotFoundError("the database was left before its history arrived")
        if on_progress:
            on_progress(state.entries, state.expected_entries)
        if not state.joining:
            # A target that followed the members would recede for as long as they write.
            target = min(target or state.expected_entries, state.expected_entries)
            if state.entries >= target:
                return
        if state.revoked_by:
            raise ForbiddenError(f"this device was revoked while it joined {state.name!r}")
        if state.entries != entries:
            entries, moved = state.entries, time.monotonic()
        elif time.monotonic() - moved > _PATIENCE_S:
            raise UnreachableError(
                f"this device has joined {state.name!r}, but its history stopped arriving after "
                f"{entries:,} entries.\nThe daemon keeps trying; `plait status` shows why it waits."
            )
        await caller.mode.sleep(_POLL_S)
