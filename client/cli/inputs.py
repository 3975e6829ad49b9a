"""The arguments and options that several commands share, and how their text is read."""

import codecs
import functools
import json
import re
import sys
from collections.abc import Callable
from typing import IO, Any

import click

from plait.client.cli.common import hint
from plait.client.errors import InvalidError, PlaitError, TooLargeError
from plait.client.text import safe
from plait.protocol.control import MAX_LINE_BYTES

Function = Callable[..., None]
Decorator = Callable[[Function], Function]


def stacked(*decorators: Decorator) -> Decorator:
    """One decorator that does what these do when written one above the other."""
    return lambda function: functools.reduce(lambda f, each: each(f), decorators[::-1], function)


def _completer(names: Callable[[Any, dict[str, Any]], list[str]]) -> Callable[..., list[str]]:
    def complete(context: click.Context, _: click.Parameter, start: str) -> list[str]:
        from plait.client.device import connect

        home = context.params.get("home") or context.find_root().params.get("home")
        try:
            with connect(home, timeout=1) as client:
                found = names(client, context.params)
        except PlaitError:
            return []
        return sorted({name for name in found if name.startswith(start) and safe(name) == name})

    return complete


_databases = _completer(lambda client, _: [each.name for each in client.databases()])
_stores = _completer(
    lambda client, given: [each.name for each in client.database(given["db"]).info().stores]
)
_members = _completer(
    lambda client, given: [each.name for each in client.database(given["db"]).members()]
)

db_argument = click.argument("db", shell_complete=_databases)
optional_db_argument = click.argument("db", required=False, shell_complete=_databases)
store_argument = click.argument("store", shell_complete=_stores)
optional_store_argument = click.argument("store", required=False, shell_complete=_stores)
device_argument = click.argument("device", shell_complete=_members)
type_option = click.option(
    "--type", metavar="TYPE", help="The store's type, for a new store or a name that has two."
)
path_option = click.option(
    "--path", multiple=True, metavar="FIELD", help="A field in a doc's value; repeat to go deeper."
)
at_option = click.option(
    "--at", multiple=True, metavar="ENTRY", help="Read as of this entry; repeat for several."
)
limit_option = click.option("--limit", type=click.IntRange(min=1), help="At most this many.")
yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask for confirmation.")


def key_arguments(function: Function) -> Function:
    """DB STORE KEY, with a way to type names that an argument cannot hold, such as one with NUL."""

    @functools.wraps(function)
    def decoding(*run: Any, store: str, key: str, json_names: bool, **rest: Any) -> None:
        if json_names:
            store, key = parse_json(store, "STORE"), parse_json(key, "KEY")
        function(*run, store=store, key=key, **rest)

    return stacked(
        db_argument,
        store_argument,
        click.argument("key"),
        type_option,
        click.option("--json-names", is_flag=True, help="STORE and KEY are JSON strings."),
    )(decoding)


def duration(text: str) -> float:
    """Seconds. click shows this function's name, and its error, for an option of this type."""
    if not (match := re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+) ?([smhd]?)", str(text))):
        raise click.BadParameter(f"{text!r} is no duration such as 90, 30s, 10m, 2h or 7d.")
    return float(match[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]


def parse_json(text: str, what: str) -> Any:
    """Strict JSON. The library goes on to refuse NaN and infinity, which Python's parser takes."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for name, value in pairs:
            if name in fields:
                raise InvalidError(f"{what} has the key {name!r} twice")
            fields[name] = value
        return fields

    try:
        return json.loads(text.removeprefix("\ufeff"), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InvalidError(
            f"{what} is not JSON: {error.msg} (line {error.lineno}, column {error.colno})"
        ) from None
    except ValueError:
        digits = sys.get_int_max_str_digits()
        raise InvalidError(f"{what} has an integer of more than {digits} digits") from None
    except RecursionError:
        raise InvalidError(f"{what} nests more than 100 deep") from None


def read_text(file: IO[bytes] | None, what: str) -> str:
    """All of `file`, or of standard input: UTF-8, or UTF-16 with a byte-order mark."""
    file = file or sys.stdin.buffer
    if file.isatty():
        hint(f"Type {what}, and end it with Ctrl-D.")
    data = file.read(MAX_LINE_BYTES + 1)
    if len(data) > MAX_LINE_BYTES:
        raise TooLargeError(f"{what} is larger than {MAX_LINE_BYTES:,} bytes")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8")
    except UnicodeDecodeError as error:
        raise InvalidError(
            f"{what} is not {'UTF-16' if wide else 'UTF-8'} text (at byte {error.start})"
        ) from None


def confirm(question: str, yes: bool) -> None:
    """Ask a person at a terminal; a script is taken to mean what it says."""
    if yes or not (sys.stdin.isatty() and sys.stderr.isatty()):
        return
    if not click.confirm(safe(question), err=True):
        raise PlaitError("nothing was changed")
