"""What every command shares: `--home` and `--json`, output, progress bars and exit codes.

A command looks like this:

    @command("info", examples=["plait info notes"])
    @click.argument("db")
    def info(run: Run, db: str) -> None:
        result = run.call("db.info", db=db)
        if not run.printed_json(result):
            say(result["name"])

It fails by raising a `PlaitError` or a `click.UsageError`.
"""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import click

from plait.client.errors import NotFoundError, NotRunningError, PlaitError
from plait.client.text import json_text, safe

if TYPE_CHECKING:
    from plait.client.device import Client

__all__ = [
    "Command",
    "Run",
    "command",
    "examples_text",
    "exit_code",
    "hint",
    "progress",
    "report",
    "safe",
    "say",
    "table",
]

# Anything else that starts with a dash, such as `-5` or `- buy milk`, is an argument.
_OPTION = re.compile(r"--?[A-Za-z][\w-]*(=.*)?", re.DOTALL)


class Run:
    """One run of a command: its common options, and the daemon, connected on first use."""

    def __init__(self, home: str | None, json: bool) -> None:
        self.home = home
        self.json = json

    @functools.cached_property
    def client(self) -> "Client":
        from plait.client.device import connect

        return click.get_current_context().with_resource(connect(self.home))

    def call(self, method: str, /, **params: Any) -> dict[str, Any]:
        """Call the daemon, leaving out the parameters that are None."""
        given = {name: value for name, value in params.items() if value is not None}
        result = self.client.call(method, **given)
        if "warning" in result:
            hint(f"Warning: {result['warning']}.")
        return result

    def printed_json(self, result: object) -> bool:
        """Print `result` if `--json` asks for it, and say whether it did."""
        if self.json:
            sys.stdout.write(json_text(result) + "\n")
        return self.json


class Command(click.Command):
    """Takes negative numbers as arguments, and still refuses a misspelt option."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if ctx.resilient_parsing:
            return super().parse_args(ctx, args)
        valued = {
            name: option.nargs
            for option in self.params
            if isinstance(option, click.Option) and not option.is_flag
            for name in option.opts
        }
        options: list[str] = []
        arguments: list[str] = []
        words = iter(args)
        for word in words:
            if word == "--":
                arguments.extend(words)
            elif word in valued:
                values = list(islice(words, valued[word]))
                if len(values) < valued[word]:
                    raise click.UsageError(f"Option '{word}' lacks a value.", ctx)
                options += [word, *values]
            else:
                (options if _OPTION.fullmatch(word) else arguments).append(word)
        return super().parse_args(ctx, [*options, "--", *arguments])


def examples_text(examples: Sequence[str]) -> str | None:
    """An epilog for `--help`; click does not wrap a paragraph that starts with a backspace."""
    return "\b\nExamples:\n" + "\n".join(f"  {line}" for line in examples) if examples else None


def command(
    name: str, *, examples: Sequence[str], group: click.Group | None = None
) -> Callable[[Callable[..., None]], click.Command]:
    """Make a command, in `group` if given, whose function takes a `Run` first."""

    def decorate(function: Callable[..., None]) -> click.Command:
        @functools.wraps(function)
        def callback(home: str | None, as_json: bool, **arguments: Any) -> None:
            outer = click.get_current_context().find_root().params
            home = outer.get("home") if home is None else home
            if home == "":
                raise click.UsageError("--home is empty; it must name a folder.")
            function(Run(home, as_json or outer.get("as_json", False)), **arguments)

        made = click.command(name, cls=Command, epilog=examples_text(examples))(callback)
        made.params += common_options()
        if group:
            group.add_command(made)
        return made

    return decorate


def common_options() -> list[click.Parameter]:
    return [
        click.Option(
            ["--home"],
            type=click.Path(readable=False),
            metavar="DIR",
            help="The daemon's folder (default: PLAIT_HOME, or the XDG folders).",
        ),
        click.Option(["--json", "as_json"], is_flag=True, help="Print the result as JSON."),
    ]


def say(line: str = "", colour: str | None = None) -> None:
    """Print one line of results."""
    sys.stdout.write(paint(safe(line), colour) + "\n")


def paint(text: str, colour: str | None) -> str:
    """Colour text that is safe already, if standard output is a terminal that wants colour."""
    if colour and sys.stdout.isatty() and _wants_colour():
        return click.style(text, fg=colour)
    return text


def _wants_colour() -> bool:
    return not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def hint(text: str) -> None:
    """Tell the person, on standard error, something that is not the result."""
    sys.stdout.flush()
    print(safe(text, keep="\n"), file=sys.stderr, flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "") -> None:
    """Print aligned columns on a terminal, and tab-separated lines with no header in a pipe.

    No cell is cut or wrapped, so IDs can be copied. `empty` is the hint for no rows.
    """
    cells = ([safe("-" if cell is None else str(cell)) for cell in row] for row in rows)
    if not sys.stdout.isatty():
        sys.stdout.writelines("\t".join(row) + "\n" for row in cells)
        return
    from rich.cells import cell_len

    # Widths come from the first rows, so that a long listing starts at once and holds no memory.
    first = list(islice(cells, 1000))
    if not first:
        if empty:
            hint(empty)
        return
    widths = [max(map(cell_len, column)) for column in zip(header, *first, strict=True)]

    def line(row: Sequence[str]) -> str:
        padded = (
            cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)
        )
        return "  ".join(padded).rstrip(" ")

    print(paint(line([title.upper() for title in header]), "cyan"))
    for part in (first, cells):
        sys.stdout.writelines(line(row) + "\n" for row in part)


@contextlib.contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """A bar on standard error, if that is a terminal. Move it with `update(done, total=None)`.

    While no total is known, it shows the count in place of a percentage.
    """
    if not sys.stderr.isatty():
        yield lambda done, total=None: None
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(text_format_no_percentage="{task.completed:,}"),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True, color_system="auto" if _wants_colour() else None),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(safe(label), total=total)
        yield lambda done, total=None: bar.update(task, completed=done, total=total)


def exit_code(error: PlaitError) -> int:
    if isinstance(error, NotRunningError):
        return 4
    return 3 if isinstance(error, NotFoundError) else 1


def report(message: str) -> None:
    print(f"plait: {safe(message, keep=chr(10))}", file=sys.stderr)
