"""Bytes as people copy them: IDs in hex, and checksummed codes for tickets and recovery keys."""

import base64
import binascii
import hashlib
import re
from collections.abc import Mapping

from plait.core.errors import AmbiguousError, InvalidError, NotFoundError, quote

_CHECKSUM_BYTES = 4
# A name this long is not the start of an ID by chance.
_SHORT_ID = 8
# Base32 has no 0, 1 or 8, so those can only be misread letters.
_MISREAD = str.maketrans("018", "OIB")
_DECORATION = re.compile(r"[\s\-\u2010-\u2015'\"`<>\u00ab\u00bb\u2018-\u201f\u200b\ufeff\\]")
_LOWER_HEX = re.compile("[0-9a-f]*")


def parse_id(text: str, parameter: str) -> bytes:
    if not _LOWER_HEX.fullmatch(text):
        raise InvalidError(f"`{parameter}` is no ID: {quote(text)} is not lowercase hex")
    if len(text) != 64:
        raise InvalidError(f"`{parameter}` is no ID: it has {len(text)} hex digits, not 64")
    return bytes.fromhex(text)


def pick(text: str, names: Mapping[bytes, str], parameter: str, noun: str) -> bytes:
    """The one ID in `names` that `text` means: a full ID, else a name, else an ID's prefix."""
    prefixed = [key for key in names if text and key.hex().startswith(text)]
    # Other people choose names, so a name must not capture what an ID means.
    if len(text) == 64 and prefixed:
        return prefixed[0]
    named = [key for key, name in names.items() if name == text]
    found = list(dict.fromkeys(named + prefixed)) if len(text) >= _SHORT_ID else named or prefixed
    if len(found) > 1:
        choices = ", ".join(key.hex()[:16] for key in found[:8])
        raise AmbiguousError(f"more than one {noun} matches {quote(text)}; use an ID: {choices}")
    if not found:
        if len(text) >= 63 and text.isalnum():
            parse_id(text, parameter)
        raise NotFoundError(f"there is no {noun} {quote(text)}")
    return found[0]


def encode_code(data: bytes, domain: bytes) -> str:
    checksum = hashlib.sha256(domain + data).digest()[:_CHECKSUM_BYTES]
    return base64.b32encode(data + checksum).decode().rstrip("=").lower()


def undecorate(text: str) -> str:
    """`text` without the spaces, dashes and quotes that mail, chat and paper add."""
    return _DECORATION.sub("", text).lower()


def decode_code(text: str, domain: bytes, noun: str) -> bytes:
    """The bytes of an undecorated code. No error repeats the text, which is a secret."""
    letters = text.upper().translate(_MISREAD)
    if not re.fullmatch("[A-Z2-7]+", letters):
        raise InvalidError(f"the {noun} is empty or has a character that no {noun} has")
    try:
        data = base64.b32decode(letters + "=" * (-len(letters) % 8))[:-_CHECKSUM_BYTES]
    except binascii.Error:
        data = b""
    if encode_code(data, domain) != letters.lower():
        raise InvalidError(f"the {noun} fails its checksum: it has a typo or is cut short")
    return data
