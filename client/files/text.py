"""Turns a file's bytes into text: the one place that knows about encodings."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, TextIO

from plait.client.files.errors import BadFile, at_line
from plait.client.limits import MAX_ENTRY_BYTES

# The longest text of one row. JSON may spell a value in several times its stored size.
MAX_ROW_CHARS = 16 * 1024 * 1024
TOO_LARGE = f"this row is too large: one entry holds at most {MAX_ENTRY_BYTES // 2**20} MiB"

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Without a mark, wide encodings show in which of the first four bytes are zero.
_ZEROS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_NOT_TEXT = {
    b"PK\x03\x04": "this is a spreadsheet or a ZIP archive, not text; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "this is an Excel workbook, not text; save the sheet as CSV",
    b"\x1f\x8b": "this file is compressed; pipe it through `gunzip -c` and import `-`",
}
_BAD_BYTES = "\udfff"
codecs.register_error("plait.mark", lambda error: (_BAD_BYTES, error.end))


@contextmanager
def decoded(file: BinaryIO, encoding: str | None, newline: str | None) -> Iterator[TextIO]:
    """The file as text, with `newline` as for `open`. A byte-order mark overrules `encoding`."""
    encoding = _encoding_of(file, encoding)
    with _wrapped(file, encoding, "strict", newline) as text:
        try:
            yield text
        except UnicodeError:
            raise at_line(
                _first_bad_line(file, encoding),
                f"this is not {encoding.removesuffix('-sig').upper()} text. Name the file's "
                "encoding, such as --encoding cp1252 for Western European Windows",
            ) from None


def _encoding_of(file: BinaryIO, given: str | None) -> str:
    file.seek(0)
    head = file.read(4)
    for start, problem in _NOT_TEXT.items():
        if head.startswith(start):
            raise BadFile(problem)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    return given or _ZEROS.get(tuple(byte == 0 for byte in head), "utf-8")  # type: ignore[arg-type]


@contextmanager
def _wrapped(file: BinaryIO, encoding: str, errors: str, newline: str | None) -> Iterator[TextIO]:
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors, newline)
    try:
        yield text
    finally:
        text.detach()


def _first_bad_line(file: BinaryIO, encoding: str) -> int:
    # The decoder works ahead of the parser, so the parser's own line number is of no use.
    line = 1
    with _wrapped(file, encoding, "plait.mark", newline=None) as text:
        try:
            while chunk := text.read(1 << 16):
                good, bad, _ = chunk.partition(_BAD_BYTES)
                line += good.count("\n")
                if bad:
                    break
        except UnicodeError:
            # "utf-16" raises this for a missing mark without asking the error handler.
            return line
    return line
