"""An app's socket as lines in and bytes out, for threads that may block."""

import select
import socket
import threading
from collections.abc import Iterator
from contextlib import suppress

from plait.protocol.control import MAX_LINE_BYTES

_READ_BYTES = 256 * 1024
# An app that sends many requests before it reads any answer would deadlock with us at the kernel's
# buffer. This holds the answers to 30,000 commits; past it, the app's requests wait.
MAX_UNREAD_BYTES = 4 * 1024 * 1024


class Channel:
    def __init__(self, client: socket.socket) -> None:
        client.setblocking(True)
        self._socket = client
        self._unsent = bytearray()
        #: Never held while waiting for the app, or one thread would stop the others.
        self.sending = threading.RLock()

    def offer(self, data: bytes = b"") -> None:
        """Queue bytes, and send what the socket takes without waiting."""
        with self.sending, suppress(BlockingIOError):
            self._unsent += data
            while self._unsent:
                sent = self._socket.send(self._unsent[:_READ_BYTES], socket.MSG_DONTWAIT)
                del self._unsent[:sent]

    def send(self, data: bytes = b"", may_keep_bytes: int = 0) -> None:
        """Blocks until the app has taken all but `may_keep_bytes` of what it has been sent."""
        self.offer(data)
        while len(self._unsent) > may_keep_bytes:
            self._poll(select.POLLOUT)
            self.offer()

    def answer(self, data: bytes) -> None:
        """For the thread that reads, which sends the rest while it waits for more."""
        if data:
            self.send(data, MAX_UNREAD_BYTES)

    def _poll(self, events: int, timeout_ms: int | None = None) -> int:
        poller = select.poll()
        poller.register(self._socket, events)
        return sum(happened for _, happened in poller.poll(timeout_ms))

    def _receive(self) -> bytes:
        while self._unsent and self._poll(select.POLLIN | select.POLLOUT) == select.POLLOUT:
            self.offer()
        return self._socket.recv(_READ_BYTES)

    def lines(self) -> Iterator[list[bytes]]:
        """The lines of each read. One that is too long comes at once, cut; its rest is skipped."""
        rest, is_skipping = bytearray(), False
        while data := self._receive():
            *lines, tail = data.split(b"\n")
            if lines and (rest or is_skipping):
                lines[0] = b"" if is_skipping else bytes(rest) + lines[0]
                rest, is_skipping = bytearray(), False
            if not is_skipping:
                rest += tail
            if len(rest) > MAX_LINE_BYTES:
                lines.append(bytes(rest))
                rest, is_skipping = bytearray(), True
            yield lines
        yield [bytes(rest)]
        self.send()

    def has_hung_up(self, wait_ms: int) -> bool:
        return bool(self._poll(select.POLLHUP, wait_ms))

    def hang_up(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._socket.close()
