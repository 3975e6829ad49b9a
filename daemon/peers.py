"""The open connections, one for each pair of devices, and what is known of each peer."""

import logging
from collections.abc import Callable

import trio
from msgspec import Struct, field

from plait.daemon.book import Address, Contact
from plait.daemon.connection import CHALLENGE_S, Connection
from plait.daemon.device import VERSION, Device
from plait.daemon.wire import Wire
from plait.protocol.link import Counts, Link
from plait.protocol.messages import Introduction, Message

log = logging.getLogger("plait")

# More than one means a restart not yet noticed, or clones.
_CONNECTIONS_EACH = 4


class Peer(Struct):
    name: str = ""
    address: Address | None = None
    counts: Counts = field(default_factory=Counts)
    connections: list[Connection] = []
    last_error: str | None = None


class Peers:
    """Changed only by the event loop."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self.known: dict[bytes, Peer] = {}
        #: The devices found running in two places at once, with their names.
        self.clones: dict[bytes, str] = {}
        self.port = 0
        self.is_stopping = False
        self.on_change: Callable[[], None] = lambda: None

    def introduction(self) -> Introduction:
        return Introduction(self._device.settings.name, VERSION, self._device.instance, self.port)

    def connection(self, device: bytes) -> Connection | None:
        """The newest, which is the likeliest to be alive."""
        peer = self.known.get(device)
        alive = [each for each in peer.connections if each.reason is None] if peer else []
        return alive[-1] if alive else None

    def connections(self) -> list[Connection]:
        return [each for peer in list(self.known.values()) for each in peer.connections]

    def note_failure(self, device: bytes, problem: str) -> None:
        if device in self._device.members and not self.connection(device):
            self.known.setdefault(device, Peer()).last_error = problem

    def is_redundant(self, device: bytes, about: Introduction) -> bool:
        """Whether a dial that has been greeted should end before it proves itself.

        The connection that makes it so is tested, since the dial may be the only path that works.
        """
        for old in self.known[device].connections if device in self.known else ():
            if old.about.instance == about.instance and old.reason is None:
                old.challenge()
                return True
        return False

    def _make_room(self, peer: Peer, new: Connection) -> None:
        # Of two dials that cross, both ends keep the one made by the lower device. The lower end
        # cannot tell a crossing from a redial after a stall, so it only tests its own connection.
        is_lower = (self._device.id, self._device.instance) < (new.link.device, new.about.instance)
        for old in peer.connections:
            if old.about.instance != new.about.instance or (old.is_dialled and is_lower):
                old.challenge()
            else:
                old.close("a newer connection has replaced it")
        for old in peer.connections[: 1 - _CONNECTIONS_EACH]:
            old.close("this device has too many connections")

    async def serve(
        self,
        wire: Wire,
        device: bytes,
        about: Introduction,
        proof: Message | None,
        on_trusted: Callable[[], None] = lambda: None,
    ) -> Connection:
        """Run an authenticated connection to its end. A dialler passes the proof still to send."""
        peer = self.known.setdefault(device, Peer())
        peer.counts.bytes_in += wire.counts.bytes_in
        peer.counts.bytes_out += wire.counts.bytes_out
        wire.counts = peer.counts
        link = Link(device, about.name, peer.counts)
        connection = Connection(self._device, wire, link, about, is_dialled=proof is not None)

        def trusted() -> None:
            on_trusted()
            self._remember(connection)
            log.info("connected to %r (%s) at %s", about.name, device.hex()[:12], wire)

        connection.on_trusted = trusted
        self._make_room(peer, connection)
        has_twin = any(old.about.instance != about.instance for old in peer.connections)
        peer.connections.append(connection)
        peer.name, peer.last_error = about.name, None
        peer.address = wire.address if proof else (wire.address[0], about.port)
        link.address = peer.address if peer.address[1] else None
        self.on_change()
        if device == self._device.id:
            self._report_clone(device, about.name)
        try:
            async with trio.open_nursery() as nursery:
                if has_twin:
                    nursery.start_soon(self._look_for_clone, peer, connection)
                await connection.run(proof)
                nursery.cancel_scope.cancel()
        finally:
            connection.close(
                "the daemon is stopping" if self.is_stopping else "the connection was given up"
            )
            self._forget(peer, connection)
            await wire.close(connection.reason if connection.owes_goodbye else None)
        return connection

    def _remember(self, connection: Connection) -> None:
        about, device = connection.about, self._device
        contacts = device.book.pages.contacts
        contact = contacts.setdefault(connection.link.device.hex(), Contact(about.name))
        contact.name, contact.version = about.name, about.software
        contact.last_seen = device.engine.now_ms()
        if connection.link.address:
            contact.reached_at(connection.link.address)
        self.on_change()

    def _forget(self, peer: Peer, connection: Connection) -> None:
        device = connection.link.device
        peer.connections.remove(connection)
        connection.closed.set()
        contact = self._device.book.contact(device)
        if contact:
            log.info("disconnected from %r: %s", peer.name, connection.reason)
            silent_ms = int((trio.current_time() - connection.wire.heard_at) * 1000)
            contact.last_seen = self._device.engine.now_ms() - silent_ms
        if not peer.connections:
            peer.last_error = connection.reason
            # Strangers can make keys without end, so nothing of them is kept.
            if not contact:
                del self.known[device]
        self.on_change()

    async def _look_for_clone(self, peer: Peer, connection: Connection) -> None:
        # A run that has ended cannot answer the challenge to its connection.
        await trio.sleep(CHALLENGE_S * 1.5)
        instances = {connection.about.instance} | {
            each.about.instance
            for each in peer.connections
            if each.reason is None and each.wire.heard_at > connection.opened_at
        }
        if len(instances) > 1 and connection.link.is_trusted:
            self._report_clone(connection.link.device, peer.name)

    def _report_clone(self, device: bytes, name: str) -> None:
        if device not in self.clones:
            self.clones[device] = name
            log.warning("%s", clone_warning(device, name))


def clone_warning(device: bytes, name: str) -> str:
    return (
        f"device {name!r} ({device.hex()[:12]}) runs in two places: its home was cloned. Nothing "
        "is lost, but the two cannot be told apart; give one a new home and invite it"
    )
