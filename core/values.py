"""What a key and a value may be."""

import math
from collections.abc import Sequence
from typing import Any

from plait.core import cbor
from plait.core.errors import InvalidError, TooLargeError, quote

MAX_KEY_BYTES = 4096
MAX_DEPTH = 100
# Python refuses to turn longer integers into text, so apps could not read them back.
_INTEGER_BOUND = 10**4300


def encode_text(text: Any, what: str) -> bytes:
    if not isinstance(text, str):
        raise InvalidError(f"{what} must be text, not {type(text).__name__}")
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise InvalidError(f"{what} has a lone surrogate, which is not Unicode text") from None


def check_key(key: Any, what: str = "the key") -> None:
    if type(key) is str and key.isascii() and 0 < len(key) <= MAX_KEY_BYTES:
        return
    size_bytes = len(encode_text(key, what))
    if size_bytes == 0:
        raise InvalidError(f"{what} is empty")
    if size_bytes > MAX_KEY_BYTES:
        raise InvalidError(f"{what} is too long: {size_bytes} bytes, over the 4096 (4 KiB) allowed")


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InvalidError(f"the value nests deeper than {MAX_DEPTH} levels")


def check_path(path: Any) -> None:
    if isinstance(path, str) or not isinstance(path, Sequence):
        raise InvalidError("`path` must be a list of texts")
    check_depth(len(path))
    for step in path:
        encode_text(step, "a step of `path`")


def check_value(value: Any, depth: int = 0, *, local: bool = False) -> None:
    """Refuse all but JSON values. `depth` counts the maps and lists around `value`.

    `local` adds what this device refuses to write but must accept from others.
    """
    kind = type(value)
    if kind is str:
        if not value.isascii():
            encode_text(value, "the value")
    elif kind is dict:
        check_depth(depth + 1)
        for key, item in value.items():
            encode_text(key, "a key inside the value")
            check_value(item, depth + 1, local=local)
    elif kind is list:
        check_depth(depth + 1)
        for item in value:
            check_value(item, depth + 1, local=local)
    elif kind is float:
        if not math.isfinite(value):
            raise InvalidError(f"the value holds {'NaN' if math.isnan(value) else 'infinity'}")
    elif kind is int:
        if local and abs(value) >= _INTEGER_BOUND:
            raise TooLargeError("the value holds an integer of more than 4300 digits")
    elif kind is not bool and value is not None:
        raise InvalidError(f"the value holds a {quote(kind.__name__)}, which is no JSON value")


def same(first: Any, second: Any) -> bool:
    """Equality that tells 1 from 1.0 and from true."""
    return cbor.encode_deterministic(first) == cbor.encode_deterministic(second)


def descend(value: Any, path: Sequence[str]) -> Any:
    """What `value` holds at `path`; the tombstone where it holds nothing."""
    for step in path:
        value = value.get(step, cbor.TOMBSTONE) if type(value) is dict else cbor.TOMBSTONE
    return value
