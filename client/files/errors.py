"""The one error that a file's content raises."""

from plait.client.errors import InvalidError

# Enough of a key or a cell to find it again, on one line of a terminal.
_QUOTED_CHARS = 60


class BadFile(InvalidError):
    """The file cannot be used as it is. The message says where, why, and what settles it."""


def at_line(line: int, problem: str) -> BadFile:
    return BadFile(f"line {line}: {problem}")


def quoted(text: str) -> str:
    return repr(text if len(text) <= _QUOTED_CHARS else text[:_QUOTED_CHARS] + "…")
