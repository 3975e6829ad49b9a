"""What the control socket asks of the network: joining, finding and testing other devices."""

import trio

from plait.config.addresses import format_address
from plait.core.errors import PlaitError, UnreachableError
from plait.daemon.book import Address
from plait.daemon.connection import CHALLENGE_S, Connection
from plait.daemon.device import Device
from plait.daemon.dialler import Dialler
from plait.daemon.peers import Peers
from plait.daemon.wire import CONNECTION_FAULTS, describe
from plait.protocol.control import results as r
from plait.protocol.messages import Introduction

# Without mDNS no new address can turn up, so a join gives up after this many tries of each.
_TRIES_WITHOUT_DISCOVERY = 3
_GREETING_S = 3.0
_GREETED_AT_ONCE = 32


class Reaching:
    def __init__(self, device: Device, peers: Peers, dialler: Dialler) -> None:
        self._device = device
        self._peers = peers
        self._dialler = dialler
        #: What the devices of the last `nearby` call themselves, for a grant that follows.
        self.names: dict[bytes, str] = {}

    async def join(
        self, db: bytes, inviter: bytes, secret: bytes, hints: list[Address], timeout_s: float
    ) -> None:
        with trio.move_on_after(timeout_s), self._dialler.seeking(inviter, hints):
            # The inviter takes a repeated join from the same device, so a cut is tried again.
            while connection := await self._connection_to(inviter):
                if await self._redeem(connection, db, secret):
                    return
        errors = [each.error for (_, to), each in self._dialler.attempts.items() if to == inviter]
        cause = next(filter(None, errors), "it did not answer" if errors else "no address is known")
        raise UnreachableError(
            f"the inviter cannot be reached ({cause}); check that its plaitd is running and on "
            "this network, or add its address with `plait peer add`"
        )

    async def _connection_to(self, device: bytes) -> Connection | None:
        while not (connection := self._peers.connection(device)):
            tries = [
                each.failures
                for (_, expected), each in self._dialler.attempts.items()
                if expected == device or (expected is None and each.device in (None, device))
            ]
            is_hopeless = tries and min(tries) >= _TRIES_WITHOUT_DISCOVERY
            if is_hopeless and not self._device.settings.discovery:
                return None
            await self._dialler.changed.wait()
        return connection

    async def _redeem(self, connection: Connection, db: bytes, secret: bytes) -> bool:
        """False if the connection ended before the answer."""
        token, answered = trio.lowlevel.current_trio_token(), trio.CancelScope()
        outcome: list[PlaitError | None] = []

        def done(error: PlaitError | None) -> None:
            outcome.append(error)
            token.run_sync_soon(answered.cancel)

        def send() -> None:
            with self._device.engine.lock:
                self._device.sync.joining.join(connection.link, db, secret, done)
            connection.wake()

        await trio.to_thread.run_sync(send)
        if trio.current_time() - connection.opened_at > CHALLENGE_S:
            connection.challenge()
        with answered:
            await connection.closed.wait()
        if outcome and outcome[0]:
            raise outcome[0]
        return bool(outcome)

    async def _greeting(
        self, device: bytes, addresses: list[Address]
    ) -> tuple[Address, Introduction] | str:
        """Where the device answers and what it says of itself, or why it does not."""
        found: list[tuple[Address, Introduction]] = []
        errors = []

        async def greet(address: Address) -> None:
            try:
                wire, _, hello = await self._dialler.greet(address, device)
            except CONNECTION_FAULTS as error:
                errors.append(f"{format_address(*address)}: {describe(error)}")
            else:
                found.append((address, hello.about))
                nursery.cancel_scope.cancel()
                await wire.close(None)

        with trio.move_on_after(_GREETING_S):
            async with trio.open_nursery() as nursery:
                for address in addresses:
                    nursery.start_soon(greet, address)
        if found:
            return found[0]
        return "; ".join(errors) or ("it does not answer" if addresses else "no address is known")

    async def check(self, device: bytes) -> r.Reachability:
        if connection := self._peers.connection(device):
            asked_at = trio.current_time()
            connection.challenge()
            with trio.move_on_after(_GREETING_S):
                while connection.reason is None and connection.wire.heard_at < asked_at:
                    await trio.sleep(CHALLENGE_S / 100)
            if connection.reason is None:
                address = self._peers.known[device].address or connection.wire.address
                return r.Reachability(
                    True, format_address(*address), connection.about.software, None
                )
        static = [at for (at, _), each in self._dialler.attempts.items() if each.device == device]
        addresses = list(dict.fromkeys(self._dialler.addresses_of(device) + static))
        answer = await self._greeting(device, addresses)
        if isinstance(answer, str):
            contact = self._device.book.contact(device)
            return r.Reachability(False, None, contact.version if contact else None, answer)
        self._dialler.hurry(device)
        return r.Reachability(True, format_address(*answer[0]), answer[1].software, None)

    async def nearby(self) -> r.Nearby:
        """The mDNS record has no name, so each device is asked for it."""
        devices = []
        limit = trio.CapacityLimiter(_GREETED_AT_ONCE)

        async def ask(device: bytes, addresses: list[Address]) -> None:
            listed = r.NearbyDevice(device.hex(), None, [format_address(*at) for at in addresses])
            devices.append(listed)
            async with limit:
                answer = await self._greeting(device, addresses)
            if not isinstance(answer, str):
                listed.name = answer[1].name

        with trio.move_on_after(2 * _GREETING_S):
            async with trio.open_nursery() as nursery:
                for device, addresses in self._dialler.discovered.items():
                    if device != self._device.id:
                        nursery.start_soon(ask, device, addresses)
        self.names = {bytes.fromhex(each.id): each.name for each in devices if each.name}
        return r.Nearby(sorted(devices, key=lambda each: (each.name or "", each.id)))
