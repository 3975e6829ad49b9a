"""Chooses the reader for a file, from the user's word, the file's name and its content."""

from collections.abc import Callable, Iterator
from pathlib import PurePath
from typing import BinaryIO, NamedTuple, TextIO

from plait.client.files import csv_layout, csv_reader, json_reader
from plait.client.files.errors import quoted
from plait.client.files.records import Found
from plait.client.files.text import decoded

_BY_SUFFIX = {".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl", ".csv": "csv"}
_TAB_SUFFIXES = (".tsv", ".tab")


class Options(NamedTuple):
    """What the user says about a file; None leaves it to be found out."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    key_column: str | None = None


def format_of(name: str) -> str | None:
    suffix = PurePath(name).suffix.lower()
    return "csv" if suffix in _TAB_SUFFIXES else _BY_SUFFIX.get(suffix)


def delimiter_of(name: str) -> str:
    return "\t" if PurePath(name).suffix.lower() in _TAB_SUFFIXES else ","


class Reader:
    """Iterates over what a file holds. `format` is settled before the first item."""

    def __init__(
        self, file: BinaryIO, name: str, options: Options, tell: Callable[[str], None]
    ) -> None:
        self.format = options.format
        self._file = file
        self._name = name
        self._options = options
        self._tell = tell

    def __iter__(self) -> Iterator[Found]:
        options = self._options
        self.format = self.format or self._detect()
        # JSON has no raw line end inside a string, so all three kinds can be read as one.
        with decoded(self._file, options.encoding, "" if self.format == "csv" else None) as text:
            if self.format == "csv":
                yield from self._csv(text)
            elif self.format == "jsonl":
                yield from json_reader.read_lines(text)
            else:
                yield from json_reader.read_document(text)

    def _csv(self, text: TextIO) -> Iterator[Found]:
        options = self._options
        layout = csv_layout.detect(
            text, options.delimiter, options.header_line, delimiter_of(self._name)
        )
        if layout.title is not None:
            self._tell(
                f"Taking {quoted(layout.title)} for a title and line {layout.header_line} for "
                "the header; --header-line overrules that."
            )
        return csv_reader.read(text, layout)

    def _detect(self) -> str:
        options = self._options
        named = format_of(self._name)
        if named == "csv" or options.delimiter or options.header_line:
            return "csv"
        with decoded(self._file, options.encoding, None) as text:
            first = json_reader.first_character(text)
            text.seek(0)
            if first == "[":
                return "json"
            if first != "{":
                return named or ("csv" if first else "jsonl")
            if named == "jsonl" or (options.key_column is not None and not named):
                return "jsonl"
            return "jsonl" if json_reader.holds_several_values(text) else "json"
