"""How the dialler proves its key, inside TLS.

The listener's certificate has proved the listener's key. Python's `ssl` cannot accept an unknown
client certificate, so the dialler signs instead. It signs the listener's key as the certificate
showed it, so a listener cannot pass the proof on to another, and the listener's fresh nonce, so
nobody can use the proof twice.
"""

from plait.core.keys import DeviceKey, is_signed
from plait.protocol.messages import (
    VERSIONS,
    Goodbye,
    Hello,
    Introduction,
    Message,
    PeerError,
    Proof,
)

_DOMAIN = b"plait handshake v1\0"


def hello(nonce: bytes, about: Introduction) -> Hello:
    return Hello(list(VERSIONS), nonce, about)


def check_hello(message: Message) -> Hello:
    if not isinstance(message, Hello):
        raise _unexpected(message)
    if not set(message.versions) & set(VERSIONS):
        raise PeerError(
            f"it speaks protocol versions {message.versions} and this device {list(VERSIONS)}; "
            "upgrade the older plait"
        )
    return message


def prove(key: DeviceKey, listener: bytes, greeting: Hello, about: Introduction) -> Proof:
    version = max(set(greeting.versions) & set(VERSIONS))
    return Proof(version, key.id, key.sign(_DOMAIN + listener + key.id + greeting.nonce), about)


def check_proof(message: Message, listener: bytes, nonce: bytes) -> Proof:
    if not isinstance(message, Proof):
        raise _unexpected(message)
    if message.version not in VERSIONS:
        raise PeerError(f"protocol version {message.version} was not offered")
    signed = _DOMAIN + listener + message.device + nonce
    if not is_signed(message.device, message.signature, signed):
        raise PeerError("the handshake's proof is not valid for this connection")
    return message


def _unexpected(message: Message) -> PeerError:
    if isinstance(message, Goodbye):
        return PeerError(f"it said: {message.reason}")
    return PeerError(f"`{type(message).__name__.lower()}` came before the handshake was over")
