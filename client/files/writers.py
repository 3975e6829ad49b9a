"""Spells keys and values as JSON, JSON Lines or CSV, a piece at a time."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import msgspec

from plait.client.files.formulas import defuse
from plait.client.files.records import KEY_FIELD, VALUE_FIELD, is_flat, to_row
from plait.client.files.snapshot import Item
from plait.client.text import json_text, value_text

# Past this, a map's keys are data and not columns: the file would be mostly empty cells.
_MAX_COLUMNS = 1000


def as_json(items: Iterable[Item]) -> Iterator[str]:
    opening = "{\n"
    for key, value in items:
        yield f"{opening}  {json_text(key)}: {json_text(value)}"
        opening = ",\n"
    yield "{}\n" if opening == "{\n" else "\n}\n"


def as_json_lines(items: Iterable[Item]) -> Iterator[str]:
    return (json_text(to_row(key, value)) + "\n" for key, value in items)


def as_csv(items: Iterable[Item], delimiter: str, inexact: Callable[[], None]) -> Iterator[str]:
    """Calls `inexact` if reading the cells as text will not give the same values."""
    # The header needs every row's fields, so the rows wait on disk.
    with tempfile.TemporaryFile() as waiting:
        columns: dict[str, None] = {}
        flat = only_text = only_text_fields = True
        fewest_fields = _MAX_COLUMNS
        for key, value in items:
            waiting.write(msgspec.json.encode((key, value)) + b"\n")
            only_text &= isinstance(value, str)
            if flat := flat and is_flat(value) and all(map(_names_a_column, value)):
                columns.update(dict.fromkeys(value))
                flat = len(columns) <= _MAX_COLUMNS
                fewest_fields = min(fewest_fields, len(value))
                only_text_fields &= all(isinstance(field, str) for field in value.values())
        if not (only_text_fields and fewest_fields >= len(columns) if flat else only_text):
            inexact()

        yield _line([KEY_FIELD, *(columns if flat else [VALUE_FIELD])], delimiter)
        waiting.seek(0)
        for key, value in map(msgspec.json.decode, waiting):
            cells = [value.get(column, "") for column in columns] if flat else [value]
            yield _line([key, *cells], delimiter)


def _names_a_column(field: str) -> bool:
    """Whether an import reads this name back from a header."""
    return field != "" and field == field.strip() and "\0" not in field


def _line(values: list[Any], delimiter: str) -> str:
    return delimiter.join(map(_cell, values)) + "\r\n"


def _cell(value: Any) -> str:
    # A negative number is no formula, and should stay a number in the spreadsheet.
    text = json_text(value) if type(value) in (int, float) else defuse(value_text(value))
    if any(sign in text for sign in ',\t"\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text
