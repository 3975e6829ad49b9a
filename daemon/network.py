"""Notices when this host may have moved: a link or an address changed, or it woke from sleep."""

import contextlib
import logging
import socket
import time
from collections.abc import Callable, Iterator

import trio

from plait.config.interfaces import Interface, usable_interfaces

log = logging.getLogger(__name__)

# Short enough to leave most of the five seconds in which devices should meet again.
_TICK_S = 2.0
# A tick this late means that the process was not running, and its connections may be dead.
_SLEPT_S = 10.0
# One change comes as a burst of messages.
_SETTLE_S = 0.1
# RTMGRP_LINK, RTMGRP_IPV4_IFADDR and RTMGRP_IPV6_IFADDR of rtnetlink(7).
_NETLINK_GROUPS = 0x1 | 0x10 | 0x100
_MAX_MESSAGES_AT_ONCE = 1000


async def watch_network(on_change: Callable[[list[Interface]], None]) -> None:
    """Call `on_change` with the usable interfaces: now, and after each change or sleep."""
    with _kernel_events() as events:
        known = None
        stale = True
        ticked_s = _clock_s()
        while True:
            slept = _clock_s() - ticked_s > _SLEPT_S
            ticked_s = _clock_s()
            if slept:
                known = None
            if stale or slept:
                try:
                    interfaces = await trio.to_thread.run_sync(usable_interfaces)
                except OSError as error:
                    log.debug("cannot list the network interfaces: %s", error)
                else:
                    stale = False
                    if interfaces != known:
                        known = interfaces
                        on_change(interfaces)
            stale |= await _may_have_changed(events)


def _clock_s() -> float:
    # The monotonic clock stands still while the machine sleeps.
    if hasattr(time, "CLOCK_BOOTTIME"):
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.time()


@contextlib.contextmanager
def _kernel_events() -> Iterator[socket.socket | None]:
    with contextlib.ExitStack() as stack:
        events: socket.socket | None
        try:
            events = stack.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW))
            events.bind((0, _NETLINK_GROUPS))
            events.setblocking(False)
        except (AttributeError, OSError) as error:
            log.debug("polling the network interfaces, since netlink is missing: %s", error)
            events = None
        yield events


async def _may_have_changed(events: socket.socket | None) -> bool:
    if events is None:
        await trio.sleep(_TICK_S)
        return True
    with trio.move_on_after(_TICK_S) as tick:
        await trio.lowlevel.wait_readable(events)
    if tick.cancelled_caught:
        return False
    await trio.sleep(_SETTLE_S)
    # The messages only say when to look. An overflow of their queue says the same.
    with contextlib.suppress(OSError):
        for _ in range(_MAX_MESSAGES_AT_ONCE):
            events.recv(1)
    return True
