"""What the commands that read and write files share."""

from collections.abc import Iterator
from contextlib import contextmanager

import click

from plait.client.errors import InvalidError

FILE = click.Path(allow_dash=True, readable=False)


@contextmanager
def checking(file: str) -> Iterator[None]:
    """Name the file in what its check finds."""
    try:
        yield
    except InvalidError as error:
        name = "standard input" if file == "-" else file
        raise InvalidError(f"{name}: {error.message}.\nNothing was stored.") from None


def count_text(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"
