"""The other end of a peer connection, on blocking sockets, for saying what no daemon would.

It has its own framing and handshake, so it also holds the daemon to the bytes on the wire.
"""

import os
import socket
import ssl
import zlib
from contextlib import suppress

import cbor2
from cryptography import x509

from plait.core.keys import DeviceKey


def frame(*fields):
    body = cbor2.dumps(fields)
    return len(body).to_bytes(4) + body


def packed(raws):
    return zlib.compress(b"".join(len(raw).to_bytes(4) + raw for raw in raws), 1)


def connect(daemon, source="127.0.0.1"):
    host, port = daemon.address.split(":")
    return socket.create_connection((host, int(port)), 60, (source, 0))


class Channel:
    def __init__(self, secured):
        self.socket = secured
        self._stream = secured.makefile("rb")
        #: Every message read so far but pings.
        self.heard = []

    def send(self, *fields):
        self.send_bytes(frame(*fields))

    def send_bytes(self, data):
        # The daemon may refuse, and close, before it has read everything.
        with suppress(ConnectionError, ssl.SSLError):
            self.socket.sendall(data)

    def read(self):
        """The next message, or None once the daemon has closed."""
        with suppress(ConnectionError, ssl.SSLError):
            while size := self._stream.read(4):
                message = cbor2.loads(self._stream.read(int.from_bytes(size)))
                if message[0] != "ping":
                    self.heard.append(message)
                    return message
                self.send("ping", False)
        return None

    def until(self, name):
        while message := self.read():
            if message[0] == name:
                return message
        raise AssertionError(f"no `{name}` came, only {self.heard}")

    def until_closed(self):
        """The reason given, if any."""
        while self.read():
            pass
        self.close()
        return self.heard[-1][1] if self.heard and self.heard[-1][0] == "goodbye" else None

    def close(self):
        self._stream.close()
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class MockPeer(Channel):
    """Dials a daemon and reads its greeting. `prove` completes the handshake."""

    def __init__(self, daemon, key=None, name="mock"):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        super().__init__(context.wrap_socket(connect(daemon)))
        certificate = x509.load_der_x509_certificate(self.socket.getpeercert(binary_form=True))
        self.listener = certificate.public_key().public_bytes_raw()
        self.key = key or DeviceKey.generate()
        # Port 0 says that it does not listen, so the daemon has nowhere to dial.
        self.about = [name, "0", self.key.id[:8], 0]
        self.nonce = self.until("hello")[2]

    def proof(self, listener=None):
        signed = b"plait handshake v1\0" + (listener or self.listener) + self.key.id + self.nonce
        return frame("proof", 1, self.key.id, self.key.sign(signed), self.about)

    def prove(self):
        self.send_bytes(self.proof())
        return self

    def announce(self, db, tips=()):
        self.send("tips", db, list(tips), bytes(32), len(tips), False, 0, 0)

    def answers(self):
        """All that the daemon has to say to what was sent, told by a refusal that follows it."""
        known = len(self.heard)
        for _ in range(2):
            mark = os.urandom(32)
            self.announce(mark)
            while self.until("refuse")[1] != mark:
                pass
            self.heard.pop()
        return self.heard[known:]
