"""Commands for a database's past: the log, a key's versions, conflicts and void entries."""

from collections.abc import Callable
from typing import Any

import click

from plait.client.cli import inputs
from plait.client.cli.common import Run, command, hint, paint, say, table
from plait.client.cli.graph import Graph
from plait.client.cli.show import (
    Json,
    Listing,
    cell,
    command_line,
    device_names,
    print_field,
    state,
    when,
)
from plait.client.text import json_text, safe


@command(
    "log",
    examples=[
        "plait log notes --reverse --limit 10",
        "plait log notes --graph",
        "plait log notes --void",
    ],
)
@inputs.db_argument
@click.option("--graph", is_flag=True, help="Draw branches and merges, newest first.")
@click.option("--void", is_flag=True, help="Only entries that do not count.")
@click.option("--reverse", is_flag=True, help="Newest first.")
@click.option("--after", metavar="ENTRY", help="Start after this entry.")
@inputs.limit_option
def log(run: Run, db: str, graph: bool, void: bool, reverse: bool, **page: Any) -> None:
    """List a database's entries, oldest first."""
    if graph and void:
        raise click.UsageError("--graph draws all entries and marks the void ones; drop --void.")
    entries = Listing(run, "log", "entries", db=db, void=void, reverse=reverse or graph, **page)
    if entries.printed_json():
        return
    name_of = device_names(run, db)
    if not graph:
        rows = ([entry["id"], *_described(entry, name_of)] for entry in entries)
        table(["entry", "time", "device", "stores", "note"], rows, empty="No such entries.")
        return
    drawing = Graph()
    for entry in entries:
        beside, below = drawing.draw(entry["id"], entry["next"])
        words = safe("  ".join(filter(None, _described(entry, name_of))))
        print(beside, paint(entry["id"], "red" if entry["void"] else "yellow"), words)
        for row in below:
            print(row)


def _described(entry: Json, name_of: Callable[[str], str]) -> list[str]:
    note = " ".join(filter(None, ["(void)" * entry["void"], entry.get("note")]))
    return [when(entry["time"]), name_of(entry["identity"]), ",".join(entry["stores"]), note]


@command("history", examples=["plait history notes prefs theme"])
@inputs.key_arguments
@inputs.limit_option
def history(run: Run, db: str, **params: Any) -> None:
    """List every write to a key, newest first."""
    versions = Listing(run, "history", "versions", db=db, **params)
    if versions.printed_json():
        return
    name_of = device_names(run, db)
    rows = (
        [
            each["entry"],
            when(each["time"]),
            name_of(each["identity"]),
            "(void) " * each["void"] + state(each),
        ]
        for each in versions
    )
    table(["entry", "time", "device", "value"], rows, empty="Nobody has written this key.")


@command("conflicts", examples=["plait conflicts notes", "plait conflicts notes prefs"])
@inputs.db_argument
@inputs.optional_store_argument
@inputs.type_option
def conflicts(run: Run, db: str, store: str | None, type: str | None) -> None:
    """Show concurrent writes, and the command that keeps each."""
    result = run.call("conflicts", db=db, store=store, type=type)
    if run.printed_json(result):
        return
    if not result["conflicts"]:
        hint("No conflicts.")
        return
    name_of = device_names(run, db)
    names = [each["name"] for each in run.call("db.info", db=db)["stores"]]
    for number, conflict in enumerate(result["conflicts"]):
        if number:
            say()
        path = f" at {json_text(conflict['path'])}" if conflict.get("path") else ""
        say(f"{cell(conflict['store'])} {cell(conflict['key'])}{path}", "yellow")
        options = ["--type", conflict["type"]] if names.count(conflict["store"]) > 1 else []
        for rank, version in enumerate(conflict["versions"]):
            writer = f"{name_of(version['identity'])}, {when(version['time'])}"
            # As JSON, since the text "1" and the number 1 can be the two sides.
            value = json_text(version["value"]) if "value" in version else state(version)
            say(f"  {'hidden' if rank else 'winner'}  {writer}: {value}")
            say(f"    {_keep_command(run, db, conflict, version['entry'], options)}", "cyan")
    if result["more"]:
        hint("There are more; they are shown once these are settled.")


def _keep_command(run: Run, db: str, conflict: Json, entry: str, options: list[str]) -> str:
    names = [conflict["store"], conflict["key"]]
    # A control code cannot be shown for copying, and no argument can hold NUL.
    if any(safe(name) != name for name in names):
        names, options = [json_text(name) for name in names], [*options, "--json-names"]
    return command_line(run, "keep", [db, *names, entry], options)


@command("keep", examples=["plait keep notes prefs theme ENTRY"])
@inputs.key_arguments
@click.argument("entry")
def keep(run: Run, **params: Any) -> None:
    """Settle a conflict, or undo, by keeping one version of a key.

    `plait conflicts` and `plait history` show which ENTRY wrote which version.
    """
    print_field(run, run.call("keep", **params), "entry")


@command("redo", examples=["plait log notes --void", "plait redo notes ENTRY"])
@inputs.db_argument
@click.argument("entry")
def redo(run: Run, db: str, entry: str) -> None:
    """Write a void entry's changes again, as your own."""
    print_field(run, run.call("entry.redo", db=db, id=entry), "entry")
