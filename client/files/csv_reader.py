"""Reads a CSV file as rows of text, named by its header."""

from collections.abc import Iterator
from typing import TextIO

from plait.client.files import formulas
from plait.client.files.csv_layout import Layout, Row, rows
from plait.client.files.errors import BadFile, at_line, quoted
from plait.client.files.records import KEY_FIELD, Found


def read(text: TextIO, layout: Layout) -> Iterator[Found]:
    found = rows(text, layout.delimiter, layout.header_line, layout.spaced)
    header = next((row for row in found if row.filled), None)
    if header is None:
        raise BadFile("there is no header row that names the columns")
    names = _names(header)
    # Only plait's own exports are known to have had apostrophes put before their formulas.
    exported = names[0] == KEY_FIELD
    if exported:
        names = [formulas.restore(name) for name in names]
    width = max(index for index, name in enumerate(names, 1) if name)
    hint = f"If line {header.line} is not the header, pass --header-line"

    for row in found:
        line, cells = row
        # An exported key may be nothing but white space.
        if not row.filled and not (exported and len(cells) >= width and cells[0]):
            continue
        if len(cells) < width or any(cell.strip() for cell in cells[len(names) :]):
            raise at_line(
                line,
                f"this row has {len(cells)} of the header's {width} cells"
                if len(cells) < width
                else f"this row has {len(cells)} cells, but the header has {width}. "
                f"A cell that holds {layout.delimiter!r} needs quotes. {hint}",
            )
        fields = {}
        for column, (name, cell) in enumerate(zip(names, cells, strict=False), 1):
            if name:
                fields[name] = formulas.restore(cell) if exported else cell
            elif cell.strip():
                raise at_line(
                    line,
                    f"column {column} holds {quoted(cell)} but has no name in the header. {hint}",
                )
        yield Found(line, None, fields)


def _names(header: Row) -> list[str]:
    names = [cell.strip() for cell in header.cells]
    seen = set()
    for name in filter(None, names):
        if "\0" in name:
            raise at_line(
                header.line,
                "the header holds a NUL. If the file is UTF-16, pass --encoding utf-16-le",
            )
        if name in seen:
            raise at_line(
                header.line,
                f"two columns are named {quoted(name)}. If this line is not the header, "
                "pass --header-line",
            )
        seen.add(name)
    return names
