"""A process that checks signatures for its parent, and ends when its input does.

It is run as a file and imports nothing of plait, so that it starts fast and stays small. A job is
a length and a marshalled list of (key, signature, message); the answer is a byte for each.
"""

import marshal
import os
import sys
from functools import lru_cache

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

_public_key = lru_cache(maxsize=1024)(Ed25519PublicKey.from_public_bytes)


def _is_signed(key: bytes, signature: bytes, message: bytes) -> bool:
    try:
        _public_key(key).verify(signature, message)
    except InvalidSignature:
        return False
    return True


def main() -> None:
    jobs = sys.stdin.buffer
    while size := jobs.read(4):
        os.write(
            1, bytes(_is_signed(*claim) for claim in marshal.loads(jobs.read(int.from_bytes(size))))
        )


if __name__ == "__main__":
    main()
