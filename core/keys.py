"""Device keys, signatures and the paper form of a recovery key."""

import os
from functools import lru_cache
from pathlib import Path
from typing import Self

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from plait.core.durable import write_file
from plait.core.errors import InvalidError, StorageError
from plait.core.text import decode_code, encode_code, undecorate

_FIELD_PRIME = 2**255 - 19
_ORDER_8_Y = 0x05FC536D880238B13933C6D305ACDFD5F098EFF289F4C345B027B2C28F95E826
# The y coordinates of the eight points of small order. Anybody can sign for such a key.
_SMALL_ORDER_Y = frozenset({0, 1, _FIELD_PRIME - 1, _ORDER_8_Y, _FIELD_PRIME - _ORDER_8_Y})
_RECOVERY_DOMAIN = b"plait recovery key v1\0"


class DeviceKey:
    """An Ed25519 key. `id` is its public half."""

    def __init__(self, seed: bytes) -> None:
        self._private = Ed25519PrivateKey.from_private_bytes(seed)
        self.id = self._private.public_key().public_bytes_raw()

    @classmethod
    def generate(cls) -> Self:
        return cls(os.urandom(32))

    @classmethod
    def load_or_create(cls, path: str | os.PathLike[str]) -> Self:
        """The key in a PEM file, which is first made, with mode 0600, if it is missing."""
        file = Path(path)
        try:
            if not file.exists():
                write_file(file, private_pem(cls.generate()))
            private = serialization.load_pem_private_key(file.read_bytes(), password=None)
        except OSError as error:
            raise StorageError(f"cannot use the device key {file}: {error.strerror}") from None
        except (ValueError, TypeError, UnsupportedAlgorithm):
            private = None
        if not isinstance(private, Ed25519PrivateKey):
            raise InvalidError(
                f"{file} holds no Ed25519 key; restore it, or move it away to become a new device"
            )
        return cls(private.private_bytes_raw())

    def sign(self, message: bytes) -> bytes:
        return self._private.sign(message)


def private_pem(key: DeviceKey) -> bytes:
    return key._private.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def is_identity(key: bytes) -> bool:
    """Whether a public key is canonically encoded and not of small order."""
    y = int.from_bytes(key, "little") & (2**255 - 1)
    return len(key) == 32 and y < _FIELD_PRIME and y not in _SMALL_ORDER_Y


@lru_cache(maxsize=1024)
def _public_key(identity: bytes) -> Ed25519PublicKey | None:
    return Ed25519PublicKey.from_public_bytes(identity) if is_identity(identity) else None


def is_signed(identity: bytes, signature: bytes, message: bytes) -> bool:
    key = _public_key(identity)
    if key is None:
        return False
    try:
        key.verify(signature, message)
    except InvalidSignature:
        return False
    return True


def format_recovery_key(key: DeviceKey) -> str:
    code = encode_code(key._private.private_bytes_raw(), _RECOVERY_DOMAIN).upper()
    return "-".join(code[start : start + 5] for start in range(0, len(code), 5))


def parse_recovery_key(text: str) -> DeviceKey:
    seed = decode_code(undecorate(text), _RECOVERY_DOMAIN, "recovery key")
    if len(seed) != 32:
        raise InvalidError("the recovery key has the wrong length")
    return DeviceKey(seed)
