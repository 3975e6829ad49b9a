"""A command for each op, and `commit` for several at once. Each prints its entry's ID."""

from typing import IO, Any

import click
from msgspec import UNSET

from plait.client.cli import inputs
from plait.client.cli.common import Run, command, say
from plait.client.cli.show import Json, print_field
from plait.client.errors import InvalidError

_commit_options = inputs.stacked(
    click.option(
        "--parent",
        "parents",
        multiple=True,
        metavar="ENTRY",
        help="Commit on this entry instead of the tips; repeat for several.",
    ),
    click.option("--note", help="A remark for the log."),
)
_write_options = inputs.stacked(
    _commit_options,
    click.option(
        "--expect",
        metavar="VERSION",
        help="Fail unless the key has this version, from `get --json`, or is `absent`.",
    ),
)
_value_argument = inputs.stacked(
    click.argument("value", required=False),
    click.option("--json-value", is_flag=True, help="Parse the value as JSON."),
)


def _value(text: str | None, is_json: bool) -> Any:
    if text is None:
        text = inputs.read_text(None, "the value")
    return inputs.parse_json(text, "the value") if is_json else text


def _expectation(store: str, key: str, version: str) -> Json:
    return {
        "store": store,
        "key": key,
        "version": None if version in ("absent", "null") else version,
    }


def _write(
    run: Run,
    op: str,
    value: Any = UNSET,
    *,
    db: str,
    parents: tuple[str, ...],
    note: str | None,
    expect: str | None = None,
    path: tuple[str, ...] = (),
    **place: Any,
) -> None:
    fields = {"op": op, **place, "path": list(path) or None}
    fields = {name: given for name, given in fields.items() if given is not None}
    if value is not UNSET:
        fields["value"] = value
    expected = None
    if expect is not None:
        expected = [_expectation(place["store"], place["key"], expect) | {"type": place["type"]}]
    result = run.call(
        "commit", db=db, ops=[fields], parents=list(parents) or None, expect=expected, note=note
    )
    if not run.printed_json(result):
        say(result["keys"][0] if op == "insert" else result["entry"])


@command(
    "put",
    examples=[
        "plait put notes prefs theme dark",
        "plait put notes prefs size 14 --json-value",
        "plait put notes people ada London --path address --path city",
        "plait put notes pages readme < README.md",
    ],
)
@inputs.key_arguments
@_value_argument
@inputs.path_option
@_write_options
def put(run: Run, value: str | None, json_value: bool, **rest: Any) -> None:
    """Store a value under a key.

    VALUE is stored as text, so 007 stays 007. With no VALUE, all of standard input is stored.
    """
    _write(run, "put", _value(value, json_value), **rest)


@command("merge", examples=["""plait merge notes people ada '{"city": "London"}'"""])
@inputs.key_arguments
@click.argument("value", required=False)
# Accepted, so that the same flag serves every command that takes JSON.
@click.option("--json-value", is_flag=True, hidden=True, expose_value=False)
@inputs.path_option
@_write_options
def merge(run: Run, value: str | None, **rest: Any) -> None:
    """Merge a JSON object into a doc, keeping its other fields."""
    _write(run, "merge", _value(value, True), **rest)


@command(
    "delete",
    examples=["plait delete notes prefs theme", "plait delete notes people ada --path city"],
)
@inputs.key_arguments
@inputs.path_option
@_write_options
def delete(run: Run, **rest: Any) -> None:
    """Delete a key, or a field in a doc."""
    _write(run, "delete", **rest)


@command("insert", examples=["""plait insert notes tasks '{"title": "Buy milk", "done": false}'"""])
@inputs.db_argument
@inputs.store_argument
@click.argument("row", required=False)
@click.option("--json-value", is_flag=True, hidden=True, expose_value=False)
@_commit_options
def insert(run: Run, row: str | None, **rest: Any) -> None:
    """Add a JSON row to a table, and print its new key."""
    _write(run, "insert", _value(row, True), **rest)


@command(
    "increment",
    examples=["plait increment notes stats edits", "plait increment shop stock pens -3"],
)
@inputs.key_arguments
@click.argument("amount", type=int, default=1)
@_write_options
def increment(run: Run, amount: int, **rest: Any) -> None:
    """Add a whole number, by default 1, to a counter."""
    _write(run, "increment", amount, **rest)


@command("add", examples=["plait add notes tags ada pioneer"])
@inputs.key_arguments
@_value_argument
@_write_options
def add(run: Run, value: str | None, json_value: bool, **rest: Any) -> None:
    """Add a member to the set at a key."""
    _write(run, "add", _value(value, json_value), **rest)


@command("remove", examples=["plait remove notes tags ada pioneer"])
@inputs.key_arguments
@_value_argument
@_write_options
def remove(run: Run, value: str | None, json_value: bool, **rest: Any) -> None:
    """Remove a member from the set at a key."""
    _write(run, "remove", _value(value, json_value), **rest)


@command("op", examples=["plait op game scores ada raise 120 --json-value --type max"])
@inputs.key_arguments
@click.argument("name", metavar="OP")
@_value_argument
@inputs.path_option
@_write_options
def op(run: Run, name: str, value: str | None, json_value: bool, **rest: Any) -> None:
    """Send any op, such as one of a plug-in's type."""
    _write(run, name, UNSET if value is None else _value(value, json_value), **rest)


@command(
    "commit",
    examples=[
        """echo '[{"op": "increment", "store": "stats", "key": "edits", "value": 1},""",
        """       {"op": "delete", "store": "prefs", "key": "draft"}]' | plait commit notes""",
        "plait commit notes ops.json --expect prefs theme VERSION --note 'New theme'",
    ],
)
@inputs.db_argument
@click.argument("file", type=click.File("rb"), required=False)
@_commit_options
@click.option(
    "--expect",
    nargs=3,
    multiple=True,
    metavar="STORE KEY VERSION",
    help="Fail unless the key has this version, from `get --json`, or is `absent`.",
)
def commit(
    run: Run,
    db: str,
    file: IO[bytes] | None,
    parents: tuple[str, ...],
    note: str | None,
    expect: tuple[tuple[str, str, str], ...],
) -> None:
    """Write a JSON list of ops as one atomic entry.

    Each op is {op, store, type?, key, path?, value?}. With no FILE they come from standard input.
    The entry's ID is printed, and then the key of each inserted row.
    """
    ops = inputs.parse_json(inputs.read_text(file, "the list of ops"), "the list of ops")
    if not isinstance(ops, list):
        raise InvalidError("the ops must be a JSON list, in square brackets")
    expected = [_expectation(*each) for each in expect]
    result = run.call(
        "commit", db=db, ops=ops, parents=list(parents) or None, expect=expected or None, note=note
    )
    if not run.printed_json(result):
        for line in (result["entry"], *result["keys"]):
            say(line)


@command("new-key", examples=['plait put notes diary "$(plait new-key)" "Rain all day"'])
def new_key(run: Run) -> None:
    """Print a fresh key that sorts by time."""
    print_field(run, run.call("new_key"), "key")
