"""Commands for raw entries and the graph."""

import base64
import sys
from typing import IO, Any

import click

from plait.client.cli import inputs
from plait.client.cli.common import Run, command, examples_text, say
from plait.client.cli.show import count, print_field
from plait.client.errors import NotFoundError


@click.group(epilog=examples_text(["plait entry get notes ENTRY | plait entry add --home other"]))
def entry() -> None:
    """Read and add signed entries, in base64."""


@command(
    "get",
    group=entry,
    examples=["plait entry get notes ENTRY", "plait entry get notes ENTRY --binary | sha256sum"],
)
@inputs.db_argument
@click.argument("id", metavar="ENTRY")
@click.option("--binary", is_flag=True, help="Write the DAG-CBOR bytes themselves.")
def get(run: Run, db: str, id: str, binary: bool) -> None:
    """Print one entry."""
    if binary and (run.json or sys.stdout.isatty()):
        raise click.UsageError("--binary needs a file or a pipe, and cannot go with --json.")
    result = run.call("entry.get", db=db, id=id)
    if binary:
        sys.stdout.buffer.write(base64.b64decode(result["bytes"]))
    else:
        print_field(run, result, "bytes")


@command("export", group=entry, examples=["plait entry export notes > notes.txt"])
@inputs.db_argument
def export(run: Run, db: str) -> None:
    """Print all entries, one a line, parents first.

    With --json, each line is one page.
    """
    after = None
    while True:
        page = run.call("entry.export", db=db, after=after)
        if not run.printed_json(page):
            sys.stdout.writelines(each + "\n" for each in page["entries"])
        if (after := page["next"]) is None:
            return


@command("add", group=entry, examples=["plait entry add notes.txt"])
@click.argument("file", type=click.File("rb"), required=False)
def add(run: Run, file: IO[bytes] | None) -> None:
    """Check and store entries, all or none.

    FILE, or standard input, has one entry a line, parents first. For more than 16 MiB, use
    `plait backup` and `plait restore`.
    """
    entries = inputs.read_text(file, "the entries").removeprefix("\ufeff").split()
    result = run.call("entry.add", entries=entries)
    if not run.printed_json(result):
        say(f"Added {count(result['added'], 'entry', 'entries')}.")


@command("merge-base", examples=["plait merge-base notes ENTRY ENTRY --store prefs"])
@inputs.db_argument
@click.argument("entries", nargs=-1, required=True, metavar="ENTRY...")
@click.option("--store", help="Follow only this store's entries.")
@inputs.type_option
def merge_base(run: Run, entries: tuple[str, ...], **params: Any) -> None:
    """Print the latest entry that all paths below these pass."""
    result = run.call("merge_base", entries=list(entries), **params)
    if result["entry"] is None and not run.json:
        raise NotFoundError("no entry lies on every path below these entries")
    print_field(run, result, "entry")
