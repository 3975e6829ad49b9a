"""Refuses what JSON cannot carry exactly, before an encoder can convert it."""

import math
from typing import Any

from plait.client.errors import InvalidError
from plait.client.limits import MAX_DEPTH, MAX_DIGITS

# A request wraps a value in its parameters, a list of ops and an op. The daemon judges the exact
# depth; this bound only has to stop cycles and keep the encoder off the end of the stack.
_WRAPPING_DEPTH = 4
_INTEGER_BOUND: int = 10**MAX_DIGITS


class _Refusal(Exception):
    def __init__(self, reason: str) -> None:
        self.reason = reason
        self.steps: list[str | int] = []


def checked(value: Any, name: str = "value") -> Any:
    """A deep copy of `value`, or an `InvalidError` that says which part is no JSON value."""
    try:
        return _copy(value, MAX_DEPTH + _WRAPPING_DEPTH)
    except _Refusal as refusal:
        place = name + "".join(f"[{step!r:.40}]" for step in refusal.steps[::-1][:6])
        raise InvalidError(f"{place} {refusal.reason}") from None


def _copy(value: Any, room: int) -> Any:
    kind = type(value)
    if kind is str:
        if not value.isascii():
            _check_text(value, "has")
    elif kind is int:
        if abs(value) >= _INTEGER_BOUND:
            raise _Refusal(f"is an integer of more than {MAX_DIGITS} digits")
    elif kind is float:
        if not math.isfinite(value):
            raise _Refusal(f"is {'NaN' if math.isnan(value) else 'infinity'}, which JSON lacks")
    elif isinstance(value, dict | list):
        return _copy_container(value, room)
    elif value is not None and kind is not bool:
        raise _Refusal(f"is of type {kind.__name__}, which is no JSON type")
    return value


def _copy_container(value: dict[Any, Any] | list[Any], room: int) -> Any:
    if not room:
        raise _Refusal(f"nests more than {MAX_DEPTH} deep")
    is_map = isinstance(value, dict)
    copy = {}
    for step, item in value.items() if isinstance(value, dict) else enumerate(value):
        if is_map:
            if type(step) is not str:
                raise _Refusal(f"has a key of type {type(step).__name__}; map keys must be text")
            if not step.isascii():
                _check_text(step, "has a key with")
        try:
            copy[step] = _copy(item, room - 1)
        except _Refusal as refusal:
            refusal.steps.append(step)
            raise
    return copy if is_map else list(copy.values())


def _check_text(text: str, verb: str) -> None:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        code = ord(text[error.start])
        raise _Refusal(f"{verb} a lone surrogate (U+{code:04X}), which is not text") from None
