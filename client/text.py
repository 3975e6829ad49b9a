"""Turns stored text and values into output that cannot command a terminal."""

import json
import re

# Control codes, line separators, the marks that reorder a line, and lone surrogates.
_UNSAFE = "[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
_SHORT_ESCAPES = {"\n": "\\n", "\t": "\\t", "\r": "\\r"}


def safe(text: str, keep: str = "") -> str:
    """`text` with each control code, but those in `keep`, written as a JSON escape."""
    if text.isprintable():
        return text

    def escape(match: re.Match[str]) -> str:
        code = match[0]
        return code if code in keep else _SHORT_ESCAPES.get(code, f"\\u{ord(code):04x}")

    return re.sub(_UNSAFE, escape, text)


def json_text(value: object) -> str:
    """One line of JSON that is safe to print and parses back to `value`."""
    return safe(json.dumps(value, ensure_ascii=False))


def value_text(value: object) -> str:
    """Text as it is, and any other value as JSON."""
    return value if isinstance(value, str) else json_text(value)


def printed_value(value: object, terminal: bool) -> str:
    """What `plait get` prints: a pipe gets text exactly, and a terminal gets it made safe."""
    text = value_text(value)
    return (safe(text, keep="\n\t") if terminal else text) + "\n"
