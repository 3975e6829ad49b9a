"""Messages as bytes: a frame is a four-byte big-endian length and that much CBOR."""

import re
import zlib
from collections.abc import Iterable, Iterator

import msgspec

from plait.core import cbor
from plait.core.entry import MAX_ENTRY_BYTES
from plait.core.errors import InvalidError
from plait.protocol.messages import AnyMessage, Message, PeerError

_LENGTH_BYTES = 4
#: Until a device has proved its key.
HANDSHAKE_FRAME_BYTES = 4 * 1024
#: All messages but `Entries`, and all from a device that is no member. Decoded CBOR can take
#: sixty times its size, which is why only a frame that is one byte string may be larger.
SMALL_FRAME_BYTES = 256 * 1024
#: The largest entry, and room for the small ones before it in a batch.
MAX_BATCH_BYTES = MAX_ENTRY_BYTES + 256 * 1024
MAX_FRAME_BYTES = MAX_BATCH_BYTES + 64 * 1024
MAX_BATCH_ENTRIES = 1024

_LARGE_ENTRIES = re.compile(rb"\x83\x67entries\x58\x20.{32}\x5a", re.DOTALL)


class _Frame(msgspec.Struct, array_like=True):
    """msgspec compiles a struct's field types once, but a bare union for every message."""

    message: AnyMessage


def encode_frame(message: Message) -> bytes:
    body = cbor.encode(msgspec.to_builtins(message, builtin_types=(bytes,)))
    return len(body).to_bytes(_LENGTH_BYTES) + body


def decode_message(body: bytes) -> Message:
    if len(body) > SMALL_FRAME_BYTES and not _LARGE_ENTRIES.match(body):
        raise PeerError(f"a frame of {len(body)} bytes holds no entries, so it is too large")
    try:
        return msgspec.convert([cbor.PLAIN.decode(body)], _Frame, builtin_types=(bytes,)).message
    except (InvalidError, msgspec.ValidationError) as error:
        raise PeerError(f"a frame is malformed: {str(error).replace('$[0]', '$')[:200]}") from None


class FrameReader:
    """Bytes in, messages out. `limit_bytes` may change between two messages."""

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self._buffer = bytearray()

    def feed(self, data: bytes | bytearray) -> None:
        self._buffer += data

    def __iter__(self) -> Iterator[Message]:
        buffer = self._buffer
        while len(buffer) >= _LENGTH_BYTES:
            size_bytes = int.from_bytes(buffer[:_LENGTH_BYTES])
            if size_bytes > self.limit_bytes:
                raise PeerError(
                    f"a frame of {size_bytes} bytes is too large; the limit is {self.limit_bytes}"
                )
            end = _LENGTH_BYTES + size_bytes
            if len(buffer) < end:
                return
            body = bytes(buffer[_LENGTH_BYTES:end])
            del buffer[:end]
            yield decode_message(body)


def pack_entries(raws: Iterable[bytes]) -> bytes:
    """zlib around each entry's four-byte length and bytes.

    Entries repeat their tag, signer and links, so the fastest level already saves three fifths.
    """
    data = b"".join(len(raw).to_bytes(_LENGTH_BYTES) + raw for raw in raws)
    # Clearing zlib's usual tables takes longer than compressing a single entry.
    deflater = zlib.compressobj(1, zlib.DEFLATED, *((10, 2) if len(data) < 2048 else (15, 8)))
    return deflater.compress(data) + deflater.flush()


def unpack_entries(packed: bytes, limit_bytes: int = MAX_BATCH_BYTES) -> list[bytes]:
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(packed, limit_bytes + 1)
    except zlib.error as error:
        raise PeerError(f"a batch of entries does not decompress: {error}") from None
    if len(data) > limit_bytes:
        raise PeerError(f"a batch of entries is too large: over {limit_bytes} bytes decompressed")
    if not inflater.eof or inflater.unused_data:
        raise PeerError("a batch of entries is cut short, or has bytes after its end")
    raws: list[bytes] = []
    end = 0
    while end < len(data):
        if len(raws) == MAX_BATCH_ENTRIES:
            raise PeerError(f"a batch is too large: over {MAX_BATCH_ENTRIES} entries")
        start = end + _LENGTH_BYTES
        end = start + int.from_bytes(data[end:start])
        if end > len(data):
            raise PeerError("an entry of a batch is cut short")
        raws.append(data[start:end])
    return raws
