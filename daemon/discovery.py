"""Finds other devices over mDNS, and announces this one.

Whenever the network changes, the responder is replaced, and the record gets a new instance name.
So a name always stands for the same addresses, no cache anywhere can hide the new ones behind the
old, and a record with our ID under a name that is not ours comes from a clone.
"""

import contextlib
import importlib
import itertools
import logging
import random
import secrets
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

import trio

from plait.config.interfaces import Interface, accepts, best_first, usable_interfaces
from plait.daemon.network import watch_network
from plait.daemon.sightings import MAX_INSTANCES, Sighting, Sightings

if TYPE_CHECKING:
    from zeroconf import ServiceInfo

    from plait.daemon.mdns import Responder

log = logging.getLogger(__name__)

# Importing zeroconf holds the interpreter, so the daemon's first requests go before it.
_HEAD_START_S = 0.2
# The pauses after the first announcements. A link may drop packets just after it comes up.
_ANNOUNCE_PAUSES_S = (1.0, 1.0, 2.0)
# Two networks can be joined with no event on either host, and then only asking finds the other.
# Asking is brisk for some minutes after a change; after that it mostly keeps sightings alive.
_BRISK_PAUSE_S = 3.0
_BRISK_QUERIES = 100
_CALM_PAUSE_S = 30.0
_RETRY_S = 3.0
# However many packets arrive, the daemon hears of a device at most once in this time.
_REPORT_PAUSE_S = 0.2


def local_addresses() -> list[str]:
    """This host's IP addresses that mean something in a ticket, best first."""
    try:
        ips = best_first(usable_interfaces())
    except OSError:
        return []
    # A link-local IPv6 address needs the name of an interface on the other host.
    return [str(ip) for ip in ips if not (ip.version == 6 and ip.is_link_local)]


class Discovery:
    """`listen` is the IP address and the port that the listener is bound to.

    `on_found` gets a device's addresses, best first, each time it is heard, and none when it has
    left. `on_network_change` is called when a link or an address changes, and after sleep. Both
    run in the trio thread.
    """

    def __init__(
        self,
        device_id: bytes,
        listen: tuple[str, int],
        protocol_version: int,
        on_found: Callable[[bytes, list[tuple[str, int]]], None],
        on_network_change: Callable[[], None],
    ) -> None:
        self._device_id = device_id
        self._listen = listen
        self._protocol_version = protocol_version
        self._on_found = on_found
        self._on_network_change = on_network_change
        self._own_prefix = f"{device_id.hex()[:16]}-{secrets.token_hex(4)}-"
        self._generations = itertools.count()
        self._announced: ServiceInfo | None = None
        self._interfaces: list[Interface] | None = None
        self._until_change = trio.CancelScope()
        self._sightings = Sightings()
        self._inbox: deque[tuple[str, Sighting | None]] = deque(maxlen=MAX_INSTANCES)
        self._wake = trio.Event()
        self._last_trouble = ""

    async def run(self) -> None:
        """Run until cancelled. Trouble with the network is logged and tried again."""
        self._token = trio.lowlevel.current_trio_token()
        await trio.sleep(_HEAD_START_S)
        await trio.to_thread.run_sync(importlib.import_module, "plait.daemon.mdns")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch_network, self._network_changed)
            nursery.start_soon(self._report)
            while True:
                await self._serve_until_change()

    def _network_changed(self, interfaces: list[Interface]) -> None:
        first = self._interfaces is None
        self._interfaces = interfaces
        # What was heard on the old network must not pass for news of the new one.
        self._read_inbox()
        self._sightings.move(interfaces, trio.current_time())
        self._until_change.cancel()
        self._wake_reporter()
        if not first:
            self._on_network_change()

    async def _serve_until_change(self) -> None:
        self._until_change = trio.CancelScope()
        links = [interface for interface in self._interfaces or () if interface.multicast]
        responder = await self._open(links) if links else None
        if responder is None:
            with self._until_change:
                await (trio.sleep(_RETRY_S) if links else trio.sleep_forever())
            return
        try:
            with self._until_change:
                await self._speak(responder)
        except trio.Cancelled:
            if self._announced:
                responder.withdraw(self._announced)
            raise
        finally:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(responder.close)

    async def _open(self, links: list[Interface]) -> "Responder | None":
        from plait.daemon import mdns

        host, port = self._listen
        record = None
        if ips := [ip for ip in best_first(links) if accepts(host, ip)]:
            label = f"{self._own_prefix}{next(self._generations)}"
            record = mdns.make_record(label, self._device_id, self._protocol_version, ips, port)
        try:
            responder = await trio.to_thread.run_sync(mdns.Responder, links, record, self._heard)
        # zeroconf raises RuntimeError for an address that has just gone.
        except (OSError, RuntimeError) as error:
            if str(error) != self._last_trouble:
                log.warning("cannot use mDNS yet (%s); `plait doctor` checks the network", error)
            self._last_trouble = str(error)
            return None
        self._last_trouble = ""
        log.debug("mDNS on %s", ", ".join(link.name for link in links))
        return responder

    async def _speak(self, responder: "Responder") -> None:
        replaced, self._announced = self._announced, responder.record
        for pause_s in _ANNOUNCE_PAUSES_S:
            responder.announce()
            if replaced:
                responder.withdraw(replaced)
            await self._ask(responder, pause_s)
        for _ in range(_BRISK_QUERIES):
            await self._ask(responder, _BRISK_PAUSE_S)
        while True:
            await self._ask(responder, _CALM_PAUSE_S)

    async def _ask(self, responder: "Responder", pause_s: float) -> None:
        responder.ask(self._sightings.fresh(trio.current_time()))
        await trio.sleep(pause_s * random.uniform(1.0, 1.1))

    def _heard(self, name: str, sighting: Sighting | None) -> None:
        """Runs on zeroconf's thread."""
        if not name.startswith(self._own_prefix):
            self._inbox.append((name, sighting))
            with contextlib.suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._wake_reporter, idempotent=True)

    def _read_inbox(self) -> None:
        for _ in range(len(self._inbox)):
            self._sightings.hear(*self._inbox.popleft(), trio.current_time())

    def _wake_reporter(self) -> None:
        self._wake.set()

    async def _report(self) -> None:
        while True:
            with trio.move_on_at(self._sightings.next_expiry_s()):
                await self._wake.wait()
            self._wake = trio.Event()
            self._read_inbox()
            for device_id, addresses in self._sightings.take_news(trio.current_time()).items():
                self._on_found(device_id, addresses)
            await trio.sleep(_REPORT_PAUSE_S)
