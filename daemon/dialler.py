"""Dials members at their discovered and last-known addresses, and the static peers.

Every address has its own attempts and its own backoff, so a silent one delays no other.
"""

import logging
import random
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import trio
from msgspec import Struct

from plait.config.addresses import format_address, parse_address
from plait.daemon import tls
from plait.daemon.book import Address
from plait.daemon.device import Device
from plait.daemon.peers import Peers
from plait.daemon.wire import CONNECTION_FAULTS, HANDSHAKE_S, Wire, describe
from plait.protocol import handshake
from plait.protocol.messages import Hello, PeerError

log = logging.getLogger("plait")

_FIRST_PAUSE_S = 0.2
_LONGEST_PAUSE_S = 10.0
# A connection that lasts this long was healthy, and its loss is mended at once.
_HEALTHY_S = 5.0
# However often a device is heard over mDNS, each address is dialled at most this often.
_HEARD_PAUSE_S = 1.0

#: An address, and the device expected there: None for a static peer.
Target = tuple[Address, bytes | None]


class Attempts(Struct):
    failures: int = 0
    due: float = 0.0
    started: float = float("-inf")
    #: Set while a dial, or the connection that it made, is running.
    scope: trio.CancelScope | None = None
    is_connected: bool = False
    #: Who answered last, and what went wrong.
    device: bytes | None = None
    error: str | None = None


class Dialler:
    def __init__(self, device: Device, peers: Peers) -> None:
        self._device = device
        self._peers = peers
        self._context = tls.dialler_context()
        self.attempts: dict[Target, Attempts] = {}
        self.discovered: dict[bytes, list[Address]] = {}
        self.removed: set[str] = set()
        self._sought: Counter[tuple[bytes, tuple[Address, ...]]] = Counter()
        #: Set, and replaced, whenever an attempt or a connection starts or ends.
        self.changed = trio.Event()

    def static_addresses(self) -> list[str]:
        listed = (*self._device.settings.peers, *self._device.book.pages.added_peers)
        return [text for text in dict.fromkeys(listed) if text not in self.removed]

    def addresses_of(self, device: bytes) -> list[Address]:
        contact = self._device.book.contact(device)
        found = self.discovered.get(device, []) + (contact.addresses if contact else [])
        return list(dict.fromkeys(found))

    def _targets(self) -> Iterator[Target]:
        yield from ((parse_address(text), None) for text in self.static_addresses())
        for device, hints in [*((member, ()) for member in self._device.members), *self._sought]:
            yield from ((address, device) for address in (*hints, *self.addresses_of(device)))
        # Another machine with our key is dialled too, which shows whether it is a clone.
        yield from (
            (address, self._device.id) for address in self.discovered.get(self._device.id, ())
        )

    def drop(self, address: Address) -> None:
        """Stop using a static address that was removed, as a last-known one too."""
        for contact in self._device.book.pages.contacts.values():
            contact.addresses = [known for known in contact.addresses if known != address]
        for (dialled, _), attempts in self.attempts.items():
            if dialled == address and attempts.scope:
                attempts.scope.cancel()

    def poke(self) -> None:
        self.changed.set()
        self.changed = trio.Event()

    def hurry(self, device: bytes | None = None) -> None:
        """Forget the backoff of one device, or of all: something has changed."""
        for (_, expected), attempts in self.attempts.items():
            if device is None or device in (expected, attempts.device):
                attempts.failures = 0
                attempts.due = min(attempts.due, attempts.started + _HEARD_PAUSE_S)
        self.poke()

    def on_found(self, device: bytes, addresses: list[Address]) -> None:
        has_moved = set(addresses) != set(self.discovered.pop(device, ()))
        if addresses:
            self.discovered[device] = addresses
        if has_moved and (connection := self._peers.connection(device)):
            connection.challenge()
        if device in self._device.members or has_moved:
            self._restart_stuck(device)
            self.hurry(device)

    def on_network_change(self) -> None:
        for connection in self._peers.connections():
            connection.challenge()
        self._restart_stuck(None)
        self.hurry()

    def _restart_stuck(self, device: bytes | None) -> None:
        # TCP repeats a lost first packet ever more slowly; a new dial gets through at once.
        for (_, expected), attempts in self.attempts.items():
            is_stuck = attempts.scope and trio.current_time() - attempts.started > _HEARD_PAUSE_S
            if (
                is_stuck
                and attempts.scope
                and not attempts.is_connected
                and device in (None, expected)
            ):
                attempts.scope.cancel()

    @contextmanager
    def seeking(self, device: bytes, hints: list[Address]) -> Iterator[None]:
        """Dial a device meanwhile, member or not, also at these addresses."""
        self._sought[device, tuple(hints)] += 1
        for (_, expected), attempts in self.attempts.items():
            if expected == device:
                attempts.failures, attempts.due = 0, 0.0
        self.poke()
        try:
            yield
        finally:
            self._sought -= Counter([(device, tuple(hints))])
            self.poke()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                running = {target: each for target, each in self.attempts.items() if each.scope}
                wanted = {t: self.attempts.get(t) or Attempts() for t in self._targets()}
                self.attempts = running | wanted
                next_due = float("inf")
                for target, attempts in wanted.items():
                    device = target[1] or attempts.device
                    if attempts.scope or (device and self._peers.connection(device)):
                        continue
                    if attempts.due <= trio.current_time():
                        attempts.scope, attempts.started = trio.CancelScope(), trio.current_time()
                        nursery.start_soon(self._attempt, target, attempts, attempts.scope)
                    else:
                        next_due = min(next_due, attempts.due)
                with trio.move_on_at(next_due):
                    await self.changed.wait()

    async def _attempt(self, target: Target, attempts: Attempts, scope: trio.CancelScope) -> None:
        address, expected = target
        try:
            with scope:
                attempts.error = await self._dial(target, attempts)
        except CONNECTION_FAULTS as error:
            attempts.error = f"cannot connect to {format_address(*address)}: {describe(error)}"
            log.debug("%s", attempts.error)
            if device := expected or attempts.device:
                self._peers.note_failure(device, attempts.error)
        except Exception:
            log.exception("a connection ended through a bug")
        now = trio.current_time()
        was_healthy = attempts.is_connected and now - attempts.started > _HEALTHY_S
        attempts.failures = 0 if was_healthy else attempts.failures + 1
        pause_s = min(_FIRST_PAUSE_S * 2 ** min(attempts.failures, 16), _LONGEST_PAUSE_S)
        attempts.due = now + pause_s * random.uniform(0.5, 1)
        attempts.scope, attempts.is_connected = None, False
        self.poke()

    async def greet(self, address: Address, expected: bytes | None) -> tuple[Wire, bytes, Hello]:
        """Connect, and learn who listens. The caller closes the wire."""
        with trio.move_on_after(HANDSHAKE_S):
            try:
                tcp = await trio.open_tcp_stream(*address)
            except ValueError:
                raise PeerError("that is no host's name") from None
            try:
                wire = Wire(tcp, self._context, is_listener=False)
                await wire.stream.do_handshake()
                device = tls.device_in(wire.stream.getpeercert(binary_form=True))
                if expected not in (None, device):
                    raise PeerError(f"the listener has the wrong key: it is {device.hex()[:12]}")
                return wire, device, handshake.check_hello(await wire.receive())
            except BaseException:
                await trio.aclose_forcefully(tcp)
                raise
        raise PeerError(f"no answer in {HANDSHAKE_S:.0f} seconds")

    async def _dial(self, target: Target, attempts: Attempts) -> str | None:
        """Returns why the connection ended, if one was made."""
        wire, device, hello = await self.greet(*target)
        attempts.device, attempts.error = device, None
        is_self = hello.about.instance == self._device.instance
        if is_self or self._peers.is_redundant(device, hello.about):
            await wire.close(None)
            return "that address is this device's own" if is_self else None
        attempts.is_connected = True
        proof = handshake.prove(self._device.engine.key, device, hello, self._peers.introduction())
        return (await self._peers.serve(wire, device, hello.about, proof)).reason
