"""The only place that decodes CBOR.

Left alone, cbor2 ignores trailing bytes, accepts repeated keys, and turns tags into regular
expressions and cyclic lists. Here each format names the few tags it has; any other is an error.
"""

from collections.abc import Callable, Mapping
from io import BytesIO
from typing import Any, Final

import cbor2
from cbor2 import CBORTag

from plait.core.errors import InvalidError

TOMBSTONE: Final = cbor2.undefined
LINK_TAG: Final = 42
# "pl" in ASCII, from the first-come range of CBOR tags: a `doc` map that replaces, not merges.
REPLACE_TAG: Final = 28780

TagDecoder = Callable[[Any, bool], Any]


class _OnlyTags(dict[int, TagDecoder]):
    def __missing__(self, tag: int) -> TagDecoder:
        def refuse(_value: Any, _immutable: bool) -> Any:
            raise ValueError(f"tag {tag} is not allowed")

        return refuse


class Format:
    def __init__(self, tags: Mapping[int, TagDecoder], max_depth: int) -> None:
        self._tags = _OnlyTags(tags)
        self._max_depth = max_depth

    def decode(self, data: bytes) -> Any:
        stream = BytesIO(data)
        try:
            value = cbor2.load(
                stream,
                semantic_decoders=self._tags,
                max_depth=self._max_depth,
                allow_indefinite=False,
                allow_duplicate_keys=False,
                strict_hashable_types=True,
            )
        except cbor2.CBORDecodeError as error:
            if isinstance(error.__cause__, MemoryError | RecursionError):
                raise error.__cause__ from None
            raise InvalidError(f"bad CBOR: {str(error.__cause__ or error)[:200]}") from None
        if stream.tell() != len(data):
            raise InvalidError("bad CBOR: bytes follow the value")
        return value

    def decode_deterministic(self, data: bytes) -> Any:
        # Encoding again also shows trailing bytes, repeated keys and indefinite lengths.
        try:
            value = cbor2.loads(
                data,
                semantic_decoders=self._tags,
                max_depth=self._max_depth,
                strict_hashable_types=True,
            )
            if cbor2.dumps(value, canonical=True) == data:
                return value
        except cbor2.CBORDecodeError:
            pass
        if encode_deterministic(value := self.decode(data)) != data:
            raise InvalidError("bad CBOR: not in the deterministic encoding")
        return value


def decode_own(data: bytes) -> Any:
    """For what `encode` has made of a checked value, and LevelDB has checksummed."""
    try:
        return cbor2.loads(data)
    except cbor2.CBORDecodeError:
        return DELTA.decode(data)


def encode(value: Any) -> bytes:
    """Shortest integers and lengths, with maps in the order given."""
    return cbor2.dumps(value)


def encode_deterministic(value: Any) -> bytes:
    return cbor2.dumps(value, canonical=True)


def _magnitude(value: Any, _immutable: bool) -> int:
    if type(value) is not bytes:
        raise ValueError("a large integer must be a byte string")
    return int.from_bytes(value)


PLAIN: Final = Format({}, max_depth=8)
LINKED: Final = Format({LINK_TAG: lambda value, _: CBORTag(LINK_TAG, value)}, max_depth=8)
# A value nests 100 deep, and each level may carry a tag, which the decoder counts too.
DELTA: Final = Format(
    {
        2: _magnitude,
        3: lambda value, immutable: -1 - _magnitude(value, immutable),
        REPLACE_TAG: lambda value, _: CBORTag(REPLACE_TAG, value),
    },
    max_depth=210,
)
