"""Finds a CSV file's delimiter and header from its first rows, or says why it cannot."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple, TextIO

from plait.client.files.errors import BadFile, at_line, quoted
from plait.client.files.records import KEY_FIELD
from plait.client.files.text import MAX_ROW_CHARS, TOO_LARGE

_DELIMITERS = ",;\t|"
# Enough rows to tell a delimiter from a sign that some cells happen to hold.
_SAMPLE_ROWS = 50
_SAMPLE_CHARS = 1 << 20
# A title has a few lines; a longer run of single cells is a file of one column.
_MAX_TITLE_ROWS = 5
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\r?\n?', re.IGNORECASE)
_EXPORTED = re.compile(rf"{KEY_FIELD}(?:([,\t])|\r\n)")
_NUMBER_LIKE = re.compile(r"[\d\s.,+-]+")


class Layout(NamedTuple):
    delimiter: str
    header_line: int
    title: str | None = None
    # Whether a space follows each delimiter, as people type it.
    spaced: bool = False


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(1 for cell in self.cells if cell.strip())


def rows(text: TextIO, delimiter: str, first_line: int = 1, spaced: bool = False) -> Iterator[Row]:
    """Every row from `first_line` on, with the line that it starts on."""
    text.seek(0)
    for _ in range(first_line - 1):
        if not text.readline(MAX_ROW_CHARS):
            break
    line, row_chars = first_line, 0

    def lines() -> Iterator[str]:
        nonlocal row_chars
        while content := text.readline(MAX_ROW_CHARS):
            row_chars += len(content)
            if row_chars >= MAX_ROW_CHARS:
                raise at_line(line, f"{TOO_LARGE}. A closing quote may be missing")
            yield content

    csv.field_size_limit(MAX_ROW_CHARS)
    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=spaced, strict=True)
    try:
        for cells in reader:
            yield Row(line, cells)
            line, row_chars = first_line + reader.line_num, 0
    except csv.Error as error:
        if "end of data" in str(error):
            raise at_line(line, "a quote opens in this row and never closes") from None
        raise at_line(
            line, 'text follows a closing quote; inside a quoted cell, write each " as ""'
        ) from None


def detect(text: TextIO, delimiter: str | None, header_line: int | None, usual: str) -> Layout:
    """Fill in what the user has not said. `usual` is the delimiter that the file's name implies."""
    first_line = header_line or 1
    opening = text.readline(MAX_ROW_CHARS)
    if declared := _DECLARATION.fullmatch(opening):
        delimiter, first_line = delimiter or _usable(declared[1]), header_line or 2
    elif (exported := _EXPORTED.match(opening)) and first_line == 1:
        delimiter = delimiter or exported[1] or usual

    samples = {sign: _sample(rows(text, sign, first_line)) for sign in delimiter or _DELIMITERS}
    most_titles = 0 if header_line else _MAX_TITLE_ROWS
    guesses = [
        guess for sign, sample in samples.items() if (guess := _guess(sign, sample, most_titles))
    ]
    if not guesses:
        delimiter = delimiter or usual
        return _one_column(delimiter, samples[delimiter], first_line, header_line is not None)

    best = max(guess.rank for guess in guesses)
    guesses = [guess for guess in guesses if guess.rank == best]
    if usual != ",":
        guesses = [guess for guess in guesses if guess.delimiter == usual] or guesses
    if len(guesses) > 1:
        signs = " and ".join(repr(guess.delimiter) for guess in guesses)
        raise at_line(
            guesses[0].header.line,
            f"{signs} both split this file into columns. Say which with --delimiter",
        )
    guess = guesses[0]
    if header_line is None:
        _check_header(guess)
    title = guess.titles[0].cells[0].strip() if guess.titles else None
    return Layout(guess.delimiter, guess.header.line, title, _is_spaced(guess.header))


def _usable(sign: str) -> str:
    if sign in '"\r':
        raise at_line(1, f"{sign!r} cannot be a delimiter. Name the right one with --delimiter")
    return sign


class _Guess(NamedTuple):
    delimiter: str
    titles: list[Row]
    header: Row
    below: list[Row]

    @property
    def rank(self) -> tuple[bool, int]:
        return self.fits, -self.header.line

    @property
    def fits(self) -> bool:
        """Whether most rows are as wide as the header, so that one bad row misleads nobody."""
        width = len(self.header.cells)
        fitting = sum(
            self.header.filled <= len(row.cells) and row.filled <= width for row in self.below
        )
        return 2 * fitting > len(self.below) or not (self.below or self.titles)


def _sample(found: Iterable[Row]) -> list[Row]:
    sample, chars = [], 0
    try:
        for row in islice((row for row in found if row.filled), _SAMPLE_ROWS):
            sample.append(row)
            chars += sum(map(len, row.cells))
            if chars > _SAMPLE_CHARS:
                break
    except BadFile:
        # A wrong delimiter breaks quoting. With the right one, the real reading reports this.
        pass
    return sample


def _guess(delimiter: str, sample: list[Row], most_titles: int) -> _Guess | None:
    """Take the first row of several cells as the header, and the single cells above as a title."""
    for index, row in enumerate(sample[: most_titles + 1]):
        if row.filled > 1 or not row.cells[0].strip():
            guess = _Guess(delimiter, sample[:index], row, sample[index + 1 :])
            return guess if guess.fits or not index else None
    if sample and len(sample[0].cells) > 1:
        return _Guess(delimiter, [], sample[0], sample[1:])
    return None


def _one_column(delimiter: str, sample: list[Row], first_line: int, settled: bool) -> Layout:
    if not sample:
        return Layout(delimiter, first_line)
    if not settled and len(sample) > 2 and _stands_apart(*sample[:3]):
        raise _title_or_header(sample[0], sample[1])
    return Layout(delimiter, sample[0].line)


def _check_header(guess: _Guess) -> None:
    header = guess.header
    if guess.titles:
        title = guess.titles[-1]
        marked = len(title.cells) > 1 or header.line > title.line + 1
        # `name` above `Smith, John` or `1,5` may as well be one column whose cells lack quotes.
        wide = header.filled > 2 and not _is_spaced(header)
        numbers = any(_NUMBER_LIKE.fullmatch(cell) for cell in header.cells if cell.strip())
        if (numbers and header.line == title.line + 1) or not (marked or wide):
            raise _title_or_header(guess.titles[0], header)
    elif len(guess.below) > 1 and _is_spaced(header):
        # `Sales, March` above an empty row may be a title that happens to hold the delimiter.
        second, third = guess.below[:2]
        if _stands_apart(header, second, third) and not _is_spaced(second):
            raise _title_or_header(header, second)


def _stands_apart(first: Row, second: Row, third: Row) -> bool:
    return second.line > first.line + 1 and third.line == second.line + 1


def _is_spaced(row: Row) -> bool:
    return len(row.cells) > 1 and all(cell.startswith(" ") for cell in row.cells[1:])


def _title_or_header(first: Row, second: Row) -> BadFile:
    return at_line(
        first.line,
        f"{quoted(first.cells[0])} may be a title or the header. Pass --header-line {second.line} "
        f"if it is a title, or --header-line {first.line} if it is the header",
    )
