"""A ticket as one line of text: `plait1` and a checksummed code of a CBOR array."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from plait.core import cbor
from plait.core.errors import InvalidError
from plait.core.text import decode_code, encode_code, undecorate
from plait.protocol.messages import Id

SECRET_BYTES = 16
# Enough for a host on several networks, and short enough for a QR code on a terminal.
MAX_ADDRESSES = 6

_PREFIX = "plait1"
_DOMAIN = b"plait ticket v1\0"
_MAX_LENGTH = 8192

_Address = tuple[Annotated[str, Meta(max_length=255)], Annotated[int, Meta(ge=1, le=65535)]]


class Ticket(Struct, array_like=True):
    db: Id
    inviter: Id
    secret: Annotated[bytes, Meta(min_length=SECRET_BYTES, max_length=SECRET_BYTES)]
    addresses: Annotated[list[_Address], Meta(max_length=MAX_ADDRESSES)]


def format_ticket(ticket: Ticket) -> str:
    data = cbor.encode(msgspec.to_builtins(ticket, builtin_types=(bytes,)))
    return _PREFIX + encode_code(data, _DOMAIN)


def parse_ticket(text: str) -> Ticket:
    if len(text) > _MAX_LENGTH:
        raise InvalidError("the ticket is far too long to be one")
    # People paste the whole command that `plait invite` prints.
    code = undecorate(text).removeprefix("plaitjoin")
    if not code.startswith(_PREFIX):
        raise InvalidError(f"that is no ticket, or its start has a typo: tickets begin `{_PREFIX}`")
    data = decode_code(code.removeprefix(_PREFIX), _DOMAIN, "ticket")
    try:
        return msgspec.convert(cbor.PLAIN.decode(data), Ticket, builtin_types=(bytes,))
    except (InvalidError, msgspec.ValidationError):
        raise InvalidError("the ticket is malformed, though its checksum is right") from None
