"""The daemon's tasks, from the open store until a signal stops them."""

import logging
import math
import signal
import socket
from collections.abc import Callable
from contextlib import suppress

import trio

from plait.config.addresses import format_address
from plait.config.settings import ConfigError, Settings
from plait.core.errors import StorageError
from plait.daemon import logs, tls
from plait.daemon.control import server
from plait.daemon.control.context import Services
from plait.daemon.device import Device
from plait.daemon.dialler import Dialler
from plait.daemon.discovery import Discovery
from plait.daemon.listener import Listener
from plait.daemon.network import watch_network
from plait.daemon.notify import Notifier
from plait.daemon.peers import Peers
from plait.daemon.reaching import Reaching
from plait.daemon.wire import address_from
from plait.protocol.messages import VERSIONS

log = logging.getLogger("plait")

_CHORES_S = 2.0


class Service:
    def __init__(
        self, device: Device, peer_socket: socket.socket, read_settings: Callable[[], Settings]
    ) -> None:
        self._device = device
        self._peer_socket = peer_socket
        self._read_settings = read_settings
        self._listen = address_from(peer_socket.getsockname())
        self._notifier = Notifier()
        self._peers = Peers(device)
        self._peers.port = self._listen[1]
        self._dialler = Dialler(device, self._peers)
        self._chores_due = trio.Event()

    async def run(self, control_socket: socket.socket) -> None:
        device, peers, dialler = self._device, self._peers, self._dialler
        token = trio.lowlevel.current_trio_token()
        # Connections are bounded, and each keeps threads; trio's default of 40 would stall them.
        trio.to_thread.current_default_thread_limiter().total_tokens = math.inf
        device.on_members_change = lambda: token.run_sync_soon(self._on_members_change)
        peers.on_change = self._on_peers_change
        services = Services(device, peers, dialler, Reaching(device, peers, dialler), self._listen)
        listener = Listener(
            self._peer_socket, tls.listener_context(device.engine.key), device.id, peers
        )
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(server.serve, control_socket, services)
                for task in listener.run, dialler.run, self._follow_network, self._do_chores:
                    nursery.start_soon(task)
                nursery.start_soon(self._notifier.feed_watchdog)
                name, where = device.settings.name, format_address(*self._listen)
                log.info("device %r (%s) listens on %s", name, device.id.hex()[:12], where)
                self._report()
                self._notifier.ready()
                async for number in signals:
                    if number != signal.SIGHUP:
                        break
                    await self._reload()
                log.info("stopping")
                self._notifier.stopping()
                peers.is_stopping = True
                nursery.cancel_scope.cancel()
        device.on_members_change = lambda: None

    def _on_members_change(self) -> None:
        self._dialler.hurry()
        self._chores_due.set()

    def _on_peers_change(self) -> None:
        self._dialler.poke()
        self._chores_due.set()

    async def _follow_network(self) -> None:
        dialler = self._dialler
        if self._device.settings.discovery:
            await Discovery(
                self._device.id,
                self._listen,
                max(VERSIONS),
                dialler.on_found,
                dialler.on_network_change,
            ).run()
        else:
            await watch_network(lambda _: dialler.on_network_change())

    async def _reload(self) -> None:
        self._notifier.reloading()
        try:
            new = await trio.to_thread.run_sync(self._read_settings)
        except ConfigError as error:
            log.error("the settings stay as they were: %s", error)
        else:
            old = self._device.settings
            for setting in "listen", "discovery", "socket_group":
                if getattr(new, setting) != getattr(old, setting):
                    log.warning("the new `%s` takes effect at the next start", setting)
                    setattr(new, setting, getattr(old, setting))
            self._device.settings = new
            logs.configure(new.log_level)
            self._dialler.removed.clear()
            self._dialler.hurry()
            log.info("the settings were read again")
        self._notifier.ready()

    def _report(self) -> None:
        databases = len(self._device.engine.numbers)
        connected = len({c.link.device for c in self._peers.connections() if c.link.is_trusted})
        self._notifier.status(
            f"{databases} database{'s' * (databases != 1)}, "
            f"{connected} peer{'s' * (connected != 1)} connected"
        )

    async def _do_chores(self) -> None:
        device = self._device
        with suppress(StorageError):
            await trio.to_thread.run_sync(device.engine.sweep)
        while True:
            with trio.move_on_after(_CHORES_S):
                await self._chores_due.wait()
            if self._chores_due.is_set() or device.has_orphans or device.checkers.is_running:
                self._chores_due = trio.Event()
                self._report()
                await trio.to_thread.run_sync(self._tidy)

    def _tidy(self) -> None:
        device = self._device
        device.checkers.stop_idle()
        # On a full disk both wait for the next time; commits report the cause.
        with suppress(StorageError, OSError):
            device.book.save()
            if device.has_orphans:
                device.adopt_orphans()
