"""Commands that read stores."""

import sys
from typing import Any

import click

from plait.client.cli import inputs
from plait.client.cli.common import Run, command, table
from plait.client.cli.show import Listing, cell, state
from plait.client.text import json_text, printed_value


@command(
    "get",
    examples=[
        "plait get notes prefs theme",
        "plait get notes people ada --path address --path city",
        "plait get notes prefs theme --at ENTRY",
    ],
)
@inputs.key_arguments
@inputs.path_option
@inputs.at_option
@click.option("--no-newline", "-n", is_flag=True, help="Add no line break after the value.")
def get(
    run: Run, path: tuple[str, ...], at: tuple[str, ...], no_newline: bool, **place: Any
) -> None:
    """Print a key's value: text as it is, anything else as JSON."""
    result = run.call("get", **place, path=list(path) or None, at=list(at) or None)
    if not run.printed_json(result):
        text = printed_value(result["value"], sys.stdout.isatty())
        sys.stdout.write(text[:-1] if no_newline else text)


@command(
    "scan",
    examples=[
        "plait scan notes prefs",
        "plait scan notes people --prefix a --limit 20",
        "plait scan notes tasks --where owner=ada --where done:=false",
    ],
)
@inputs.db_argument
@inputs.store_argument
@inputs.type_option
@click.option("--prefix", help="Only keys that start with this.")
@click.option("--after", metavar="KEY", help="Start after this key.")
@inputs.limit_option
@click.option(
    "--where", multiple=True, metavar="FIELD=TEXT", help="Only such rows; FIELD:=JSON for non-text."
)
@inputs.at_option
@click.option("--deleted", is_flag=True, help="Show deleted keys too.")
def scan(run: Run, where: tuple[str, ...], at: tuple[str, ...], **params: Any) -> None:
    """List a store's keys and values, in key order."""
    wanted = dict(map(_condition, where))
    items = Listing(run, "scan", "items", where=wanted or None, at=list(at) or None, **params)
    if not items.printed_json():
        rows = ([cell(item["key"]), state(item)] for item in items)
        table(["key", "value"], rows, empty="No keys.")


def _condition(text: str) -> tuple[str, Any]:
    field, equals, value = text.partition("=")
    if not equals:
        raise click.UsageError(f"--where takes FIELD=TEXT or FIELD:=JSON, not {text!r}.")
    if field.endswith(":"):
        return field[:-1], inputs.parse_json(value, f"the value of --where {field[:-1]}")
    return field, value


@command(
    "watch",
    examples=["plait watch notes", "plait watch notes prefs --since 0 --json"],
)
@inputs.db_argument
@inputs.optional_store_argument
@inputs.type_option
@click.option("--prefix", default="", help="Only keys that start with this.")
@click.option(
    "--since",
    type=click.IntRange(min=0),
    metavar="CURSOR",
    help="Go on after this cursor; 0 starts with the present state.",
)
@inputs.limit_option
def watch(run: Run, db: str, store: str | None, limit: int | None, **scope: Any) -> None:
    """Print changes as they happen: cursor, store, key and value.

    It carries on when the daemon restarts. With --json, each line is one change.
    """
    changes = run.client.database(db).watch(store, **scope)
    for number, change in enumerate(changes._notifications(), 1):
        if run.json:
            print(json_text(change), flush=True)
        else:
            place = cell(change["store"]), cell(change["key"])
            print(change["cursor"], *place, state(change), sep="\t", flush=True)
        if number == limit:
            return
