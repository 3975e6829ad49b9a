"""CARv1, the IPLD archive that a backup is: a header with the roots, then blocks.

Each section starts with its length as a varint. A block is a CID and the bytes that it names.
"""

import hashlib
import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, BinaryIO, NamedTuple

import cbor2

from plait.client.files.errors import BadFile
from plait.client.limits import MAX_ENTRY_BYTES

# CIDv1, the codec dag-cbor, the hash sha2-256, and its 32 bytes.
_CID_PREFIX = bytes.fromhex("01711220")
_CID_BYTES = len(_CID_PREFIX) + 32
_LINK_TAG = 42
_MAX_BLOCK_BYTES = _CID_BYTES + MAX_ENTRY_BYTES
# Room for 400,000 tips.
_MAX_HEADER_BYTES = 16 * 1024 * 1024
# Four bytes of a varint hold both limits.
_MAX_VARINT_BYTES = 4
# An entry's deepest part is a link, in a list, in a map, in a list, in a map.
_MAX_DEPTH = 8


class Block(NamedTuple):
    id: bytes
    data: bytes
    offset: int


def header(roots: Iterable[bytes]) -> bytes:
    links = [cbor2.CBORTag(_LINK_TAG, b"\0" + _CID_PREFIX + root) for root in roots]
    return _section(cbor2.dumps({"roots": links, "version": 1}))


def block(data: bytes) -> bytes:
    return _section(_CID_PREFIX + hashlib.sha256(data).digest() + data)


def _section(content: bytes) -> bytes:
    length, varint = len(content), bytearray()
    while length > 0x7F:
        varint.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*varint, length]) + content


def read(stream: BinaryIO) -> tuple[list[bytes], Iterator[Block]]:
    """The roots, and the blocks, each checked against its CID as it is read."""
    try:
        content = _read_section(stream, _MAX_HEADER_BYTES)
        if content is None:
            raise BadFile("the file is empty")
        fields = decode_map(content)
        roots = links(fields.get("roots")) if fields.get("version") == 1 else []
    except BadFile as error:
        raise BadFile(f"this is not a backup, or its header is damaged: {error}") from None
    if not roots or header(roots) != _section(content):
        raise BadFile("this is not a backup: its header is not that of a CARv1 file with roots")
    return roots, _blocks(stream, len(_section(content)))


def _blocks(stream: BinaryIO, offset: int) -> Iterator[Block]:
    while True:
        try:
            content = _read_section(stream, _MAX_BLOCK_BYTES)
        except BadFile as error:
            raise BadFile(f"the block at byte {offset:,} is damaged: {error}") from None
        if content is None:
            return
        data = content[_CID_BYTES:]
        digest = hashlib.sha256(data).digest()
        if content[:_CID_BYTES] != _CID_PREFIX + digest:
            raise BadFile(f"the block at byte {offset:,} is altered: it does not match its hash")
        yield Block(digest, data, offset)
        offset += (len(content).bit_length() + 6) // 7 + len(content)


def _read_section(stream: BinaryIO, limit_bytes: int) -> bytes | None:
    length = 0
    for place in range(_MAX_VARINT_BYTES):
        byte = stream.read(1)
        if not byte:
            if place == 0:
                return None
            raise BadFile("the file is cut short")
        length |= (byte[0] & 0x7F) << 7 * place
        if byte[0] < 0x80:
            break
    if byte[0] == 0 or byte[0] >= 0x80 or length > limit_bytes:
        raise BadFile("its length is impossible")
    content = stream.read(length)
    if len(content) < length:
        raise BadFile("the file is cut short")
    return content


class _OnlyLinks(Mapping[int, Callable[..., Any]]):
    """Takes every tag away from cbor2, which would build regular expressions and cycles."""

    def __getitem__(self, tag: int) -> Callable[..., Any]:
        if tag != _LINK_TAG:
            raise ValueError(f"tag {tag}")
        return lambda value, _: cbor2.CBORTag(tag, value)

    def __iter__(self) -> Iterator[int]:
        return iter([_LINK_TAG])

    def __len__(self) -> int:
        return 1


def decode_map(data: bytes) -> dict[Any, Any]:
    decoder = cbor2.CBORDecoder(
        io.BytesIO(data),
        semantic_decoders=_OnlyLinks(),
        max_depth=_MAX_DEPTH,
        allow_indefinite=False,
        allow_duplicate_keys=False,
        strict_hashable_types=True,
    )
    try:
        value = decoder.decode()
    except (cbor2.CBORError, ValueError):
        value = None
    if not isinstance(value, dict):
        raise BadFile("it is no DAG-CBOR map")
    return value


def links(value: Any) -> list[bytes]:
    """The IDs in a decoded list of links."""
    if isinstance(value, list) and all(map(_is_link, value)):
        return [link.value[-32:] for link in value]
    raise BadFile("a list of links is malformed")


def _is_link(value: Any) -> bool:
    return (
        isinstance(value, cbor2.CBORTag)
        and isinstance(value.value, bytes)
        and value.value[:-32] == b"\0" + _CID_PREFIX
    )
