"""Keeps a spreadsheet from running a CSV cell, by an apostrophe that can be taken off again."""

import re

# The full-width signs start a formula in East Asian editions. Apostrophes already there are
# looked through, so that `restore` can tell the one that `defuse` adds from the user's own.
_FORMULA = r"['\s]*[=+\-@\uff1d\uff0b\uff0d\uff20]"
_CELL_START = rf"(?={_FORMULA}|'*[\t\r\n])"
# A spreadsheet set to another delimiter starts a new cell after a semicolon or a tab.
_INNER_START = r"(?='*[=+\-@])"

_DEFUSE = re.compile(rf"\A{_CELL_START}|(?<=[;\t]){_INNER_START}")
_RESTORE = re.compile(rf"\A'{_CELL_START}|(?<=[;\t])'{_INNER_START}")


def defuse(cell: str) -> str:
    return _DEFUSE.sub("'", cell)


def restore(cell: str) -> str:
    return _RESTORE.sub("", cell) if "'" in cell else cell
