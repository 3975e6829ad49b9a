"""Messages over one TLS stream."""

import socket
import ssl
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import trio

from plait.config.addresses import format_address
from plait.daemon.book import Address
from plait.protocol.frames import HANDSHAKE_FRAME_BYTES, FrameReader, encode_frame
from plait.protocol.link import Counts
from plait.protocol.messages import Goodbye, Message, PeerError

# TCP, TLS and our greeting are three round trips: this is ample on a satellite link.
HANDSHAKE_S = 10.0
_GOODBYE_S = 0.5

#: All the ways in which a connection ends that are no bug of ours.
CONNECTION_FAULTS = (PeerError, OSError, trio.BrokenResourceError, trio.ClosedResourceError)


def describe(error: BaseException) -> str:
    while not isinstance(error, PeerError) and (
        error.__cause__ or isinstance(error, ExceptionGroup)
    ):
        error = (
            error.exceptions[0] if isinstance(error, ExceptionGroup) else error.__cause__ or error
        )
    if isinstance(error, ssl.SSLEOFError):
        return "the connection was closed"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason or error}"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.rpartition(": ")[2]
    return str(error) or "the connection was closed"


class Wire:
    def __init__(self, tcp: trio.SocketStream, context: ssl.SSLContext, is_listener: bool) -> None:
        self.address = address_from(tcp.socket.getpeername())
        self.stream = trio.SSLStream(tcp, context, server_side=is_listener, https_compatible=True)
        self.frames = FrameReader(HANDSHAKE_FRAME_BYTES)
        self.counts = Counts()
        self.heard_at = self.sent_at = trio.current_time()
        self._sending = trio.StrictFIFOLock()

    def __str__(self) -> str:
        return format_address(*self.address)

    async def read_more(self) -> int:
        data = await self.stream.receive_some(64 * 1024)
        if not data:
            raise PeerError("the connection was closed")
        self.heard_at = trio.current_time()
        self.counts.bytes_in += len(data)
        self.frames.feed(data)
        return len(data)

    async def receive(self) -> Message:
        while (message := next(iter(self.frames), None)) is None:
            await self.read_more()
        return message

    async def send(self, messages: Iterable[Message]) -> None:
        await self.send_bytes(b"".join(map(encode_frame, messages)))

    async def send_bytes(self, data: bytes) -> None:
        async with self._sending:
            await self.stream.send_all(data)
        self.sent_at = trio.current_time()
        self.counts.bytes_out += len(data)

    async def close(self, reason: str | None) -> None:
        """Tell the peer why, if it is listening, and close. Works in a cancelled scope too."""
        with trio.move_on_after(_GOODBYE_S, shield=True), suppress(*CONNECTION_FAULTS):
            if reason and self.counts.bytes_out:
                await self.send([Goodbye(reason[:1024])])
                # Closing with bytes unread resets the connection, which can discard the reason.
                tcp = self.stream.transport_stream
                await tcp.send_eof()
                while await tcp.receive_some():
                    pass
        await trio.aclose_forcefully(self.stream.transport_stream)


def address_from(socket_address: tuple[Any, ...]) -> Address:
    """A socket's address as people write it: IPv4 unmapped, and a scope by its interface's name."""
    host, port, *rest = socket_address
    if rest and rest[1] and "%" not in host:
        host = f"{host}%{socket.if_indextoname(rest[1])}"
    return host.removeprefix("::ffff:") if "." in host else host, port
