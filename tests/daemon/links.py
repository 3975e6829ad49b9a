"""A loopback proxy that can stop forwarding without closing anything, as a dead route does.

A test module gets the fixture with `link = links.link`.
"""

import socket
import threading
from contextlib import suppress

import pytest

from plait.config.addresses import parse_address
from plait.protocol.tickets import format_ticket, parse_ticket


class Link:
    """The first connection through it stalls once the target has sent `stall_after_bytes`."""

    def __init__(self, target, stall_after_bytes=None):
        self._target = target
        self._budget_bytes = stall_after_bytes
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._sockets = []
        self._stalled = set()
        #: All that has crossed, in either direction.
        self.carried = bytearray()
        threading.Thread(target=self._accept, daemon=True).start()

    def reroute(self, text):
        """The same ticket, with this link as its only address."""
        ticket = parse_ticket(text)
        ticket.addresses = [parse_address(self.address)]
        return format_ticket(ticket)

    def stall(self):
        """The connections open now go silent for good. Later ones work."""
        self._stalled.update(self._sockets)

    def cut_near_end(self):
        """The diallers see their connections close, and the target does not."""
        self.stall()
        for near in self._sockets[::2]:
            with suppress(OSError):
                near.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection(parse_address(self._target.address))
                except OSError:
                    near.close()
                    continue
                self._sockets += near, far
                budget_bytes, self._budget_bytes = self._budget_bytes, None
                for ends in (near, far, None), (far, near, budget_bytes):
                    threading.Thread(target=self._forward, args=ends, daemon=True).start()

    def _forward(self, source, sink, budget_bytes):
        with suppress(OSError):
            while (data := source.recv(4096)) and source not in self._stalled:
                self.carried += data
                sink.sendall(data)
                if budget_bytes is not None and (budget_bytes := budget_bytes - len(data)) <= 0:
                    self._stalled.update((source, sink))
        if source not in self._stalled:
            with suppress(OSError):
                sink.shutdown(socket.SHUT_WR)

    def close(self):
        for each in self._listener, *self._sockets:
            with each, suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def link():
    made = []

    def make(target, **options):
        made.append(Link(target, **options))
        return made[-1]

    yield make
    for each in made:
        each.close()
