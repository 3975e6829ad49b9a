"""Reads JSON and JSON Lines one member at a time, so that memory follows the largest member.

The standard decoder parses each member; this module only walks the outermost array or object.
"""

import json
import math
import re
from collections.abc import Iterator
from typing import Any, NoReturn, TextIO

from plait.client.files.errors import BadFile, at_line, quoted
from plait.client.files.records import TOO_DEEP, Found
from plait.client.files.text import MAX_ROW_CHARS, TOO_LARGE
from plait.client.limits import MAX_DIGITS

_CHUNK_CHARS = 1 << 16
# A token that the buffer's end cuts short, such as `1e` or `-Infinit`, starts this near to it.
_TOKEN_CHARS = 16
# A first line longer than this is more likely a whole document than a row.
_FIRST_ROW_CHARS = 1 << 20
_SPACE = re.compile(r"[ \t\r\n]*")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        seen = set()
        for name, _ in pairs:
            if name in seen:
                raise BadFile(f"the field {quoted(name)} comes twice in one object")
            seen.add(name)
    return fields


def _constant(name: str) -> NoReturn:
    raise BadFile(f"{name} is not a JSON value; write null, or put it in quotes")


def _float(text: str) -> float:
    if math.isinf(number := float(text)):
        raise BadFile(f"the number {quoted(text)} would become infinity; put it in quotes")
    return number


_DECODER = json.JSONDecoder(object_pairs_hook=_object, parse_constant=_constant, parse_float=_float)


def _decode(text: str, start: int, line: int) -> tuple[Any, int]:
    """A value and its end. Faults of syntax stay `JSONDecodeError`, as more text may mend them."""
    try:
        return _DECODER.raw_decode(text, start)
    except BadFile as error:
        raise at_line(line, str(error)) from None
    except RecursionError:
        raise at_line(line, TOO_DEEP) from None
    except json.JSONDecodeError:
        raise
    except ValueError:
        raise at_line(line, f"a number has over {MAX_DIGITS} digits; put it in quotes") from None


def _not_json(line: int, problem: str) -> BadFile:
    problem = problem.removesuffix(" at").removesuffix(" starting")
    return at_line(line, f"this is not valid JSON ({problem[0].lower()}{problem[1:]})")


def parse(text: str, line: int) -> Any:
    """The one value that `text` holds."""
    text = text.strip(" \t\r\n")
    try:
        value, end = _decode(text, 0, line)
    except json.JSONDecodeError as error:
        raise _not_json(line, error.msg) from None
    if end < len(text):
        raise _not_json(line, "more follows the value")
    return value


def read_lines(text: TextIO) -> Iterator[Found]:
    for line, content in enumerate(iter(lambda: text.readline(MAX_ROW_CHARS), ""), 1):
        if len(content) == MAX_ROW_CHARS:
            raise at_line(line, TOO_LARGE)
        # Files joined by `cat` keep their byte-order marks.
        if (content := content.lstrip("\ufeff")).strip():
            yield Found(line, None, parse(content, line))


def read_document(text: TextIO) -> Iterator[Found]:
    """The rows of an array, or the keys and values of an object."""
    scanner = _Scanner(text)
    closer = "]" if scanner.take("[{", "an array of rows, or an object") == "[" else "}"
    more = scanner.peek() != closer or not scanner.take(closer, closer)
    while more:
        if scanner.peek() == closer:
            raise _not_json(scanner.line, f"a comma stands before the closing {closer}")
        line, key = scanner.line, None
        if closer == "}":
            if scanner.peek() != '"':
                scanner.fail("a key in double quotes")
            key = scanner.value()
            scanner.take(":", "':'")
        yield Found(line, key, scanner.value())
        more = scanner.take("," + closer, f"',' or '{closer}'") == ","
    if scanner.peek():
        raise at_line(
            scanner.line,
            "more follows the end of the JSON. If each line is a row, pass --format jsonl",
        )


def holds_several_values(text: TextIO) -> bool:
    """Whether the first line is a whole value with more after it, as in JSON Lines."""
    lines = iter(lambda: text.readline(_FIRST_ROW_CHARS), "")
    filled = (content for content in lines if content.strip())
    try:
        parse(next(filled, ""), 1)
    except BadFile:
        return False
    return next(filled, None) is not None


def first_character(text: TextIO) -> str:
    return _Scanner(text).peek()


class _Scanner:
    def __init__(self, text: TextIO) -> None:
        self.line = 1
        self._text = text
        self._buffer = ""
        self._at = 0

    def peek(self) -> str:
        """Skip white space and return the next character, or nothing at the end."""
        while True:
            space = _SPACE.match(self._buffer, self._at)
            assert space
            self._advance(space.end())
            if self._at < len(self._buffer) or not self._read_more():
                return self._buffer[self._at : self._at + 1]

    def take(self, choices: str, wanted: str) -> str:
        found = self.peek()
        if not found or found not in choices:
            self.fail(wanted)
        self._at += 1
        return found

    def fail(self, wanted: str) -> NoReturn:
        found = quoted(self.peek()) if self.peek() else "the end of the file"
        raise _not_json(self.line, f"expecting {wanted}, found {found}")

    def value(self) -> Any:
        self.peek()
        while True:
            near_end = len(self._buffer) - _TOKEN_CHARS
            try:
                value, end = _decode(self._buffer, self._at, self.line)
            except json.JSONDecodeError as error:
                cut = error.pos >= near_end or error.msg.startswith("Unterminated string")
                if not (cut and self._read_more()):
                    self._advance(error.pos)
                    raise _not_json(self.line, error.msg) from None
            else:
                if end < near_end or not self._read_more():
                    self._advance(end)
                    return value

    def _advance(self, end: int) -> None:
        self.line += self._buffer.count("\n", self._at, end)
        self._at = end

    def _read_more(self) -> bool:
        pending = len(self._buffer) - self._at
        if pending >= MAX_ROW_CHARS:
            raise at_line(self.line, TOO_LARGE)
        # Doubling keeps the cost of parsing a large member again and again linear.
        if chunk := self._text.read(max(_CHUNK_CHARS, pending)):
            self._buffer, self._at = self._buffer[self._at :] + chunk, 0
        return bool(chunk)
