"""Accepts connections from other devices, and keeps strangers from using up the daemon."""

import errno
import logging
import os
import socket
import ssl
from collections import Counter

import trio

from plait.config.addresses import DEFAULT_PORT, format_address, parse_address
from plait.config.settings import ConfigError
from plait.daemon.peers import Peers
from plait.daemon.wire import CONNECTION_FAULTS, HANDSHAKE_S, Wire, describe
from plait.protocol import handshake
from plait.protocol.messages import PeerError

log = logging.getLogger("plait")

# Connections that have not shown a shared database yet. Twenty members starting at once fit.
MAX_STRANGERS = 64
_ACCEPT_RETRY_S = 0.1


def open_listener(listen: str | None) -> socket.socket:
    """On all interfaces and the default port, or on any port if that is taken, unless told."""
    if listen is not None:
        host, port = parse_address(listen)
        try:
            return _bind(host, port)
        except socket.gaierror as error:
            raise ConfigError(f"cannot listen on {listen}: {error.strerror}") from None
    host = "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
    try:
        return _bind(host, DEFAULT_PORT)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        return _bind(host, 0)


def _bind(host: str, port: int) -> socket.socket:
    family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    try:
        return socket.create_server(
            address, family=family, backlog=256, dualstack_ipv6=host == "::"
        )
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise OSError(
            error.errno, f"cannot listen on {format_address(host, port)}: {cause}"
        ) from None


class Listener:
    def __init__(
        self, bound: socket.socket, context: ssl.SSLContext, own_id: bytes, peers: Peers
    ) -> None:
        self._listener = trio.SocketListener(trio.socket.from_stdlib_socket(bound))
        self._context = context
        self._own_id = own_id
        self._peers = peers
        #: Oldest first, each with its host.
        self._strangers: dict[trio.CancelScope, str] = {}

    async def run(self) -> None:
        async with self._listener, trio.open_nursery() as nursery:
            while True:
                try:
                    tcp = await self._listener.accept()
                except OSError as error:
                    log.warning("cannot accept a connection: %s", error.strerror)
                    await trio.sleep(_ACCEPT_RETRY_S)
                else:
                    nursery.start_soon(self._serve, tcp)

    def _admit(self, scope: trio.CancelScope, host: str) -> None:
        # Refusing the newest would let idle connections lock members out. The host with the most
        # loses its oldest instead.
        self._strangers[scope] = host
        if len(self._strangers) > MAX_STRANGERS:
            crowded = Counter(self._strangers.values()).most_common(1)[0][0]
            oldest = next(each for each, its in self._strangers.items() if its == crowded)
            del self._strangers[oldest]
            oldest.cancel()

    async def _serve(self, tcp: trio.SocketStream) -> None:
        async with tcp:
            with trio.CancelScope() as scope:
                try:
                    wire = Wire(tcp, self._context, is_listener=True)
                    self._admit(scope, wire.address[0])
                    await self._greet(wire, scope)
                except CONNECTION_FAULTS as error:
                    log.debug("a connection ended in its handshake: %s", describe(error))
                except Exception:
                    log.exception("a connection ended through a bug")
                finally:
                    self._strangers.pop(scope, None)

    async def _greet(self, wire: Wire, scope: trio.CancelScope) -> None:
        nonce, proof = os.urandom(32), None
        reason = f"the handshake took over {HANDSHAKE_S:.0f} seconds"
        with trio.move_on_after(HANDSHAKE_S):
            await wire.send([handshake.hello(nonce, self._peers.introduction())])
            try:
                proof = handshake.check_proof(await wire.receive(), self._own_id, nonce)
            except PeerError as error:
                reason = str(error)
        if proof is None:
            await wire.close(reason)
            raise PeerError(reason)

        def trusted() -> None:
            self._strangers.pop(scope, None)

        await self._peers.serve(wire, proof.device, proof.about, None, trusted)
