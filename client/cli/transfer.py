"""`plait import` and `export`.

The readers and writers are imported where they are used, since `plait --help` loads this module.
"""

import codecs
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import click

from plait.client.cli.common import Run, command, hint, progress, safe, say
from plait.client.cli.file_commands import FILE, checking, count_text
from plait.client.errors import AmbiguousError, InvalidError, PlaitError

if TYPE_CHECKING:
    from plait.client.files.importer import Staged

_FORMAT = click.Choice(["json", "jsonl", "csv"], case_sensitive=False)
_TYPES = ("kv", "doc", "table", "counter", "set")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";"}


def _encoding(_context: object, _option: object, name: str | None) -> str | None:
    if name is None:
        return None
    try:
        "a".encode(name)
    except (LookupError, UnicodeError):
        raise click.BadParameter(f"{name!r} is no text encoding; try cp1252 or utf-16.") from None
    return codecs.lookup(name).name


def _delimiter(_context: object, _option: object, text: str | None) -> str | None:
    if text is None:
        return None
    sign = _DELIMITER_NAMES.get(text.lower(), text)
    if len(sign) != 1 or sign in '"\r\n':
        raise click.BadParameter("give one character other than a quote, or `tab`.")
    return sign


@command(
    "import",
    examples=[
        "plait import notes people people.csv",
        "plait import notes people people.csv --key email",
        "plait import notes prefs settings.json",
        "cat events.jsonl | plait import notes events -",
    ],
)
@click.argument("db")
@click.argument("store")
@click.argument("file", type=FILE)
@click.option("--key", "key_column", metavar="COLUMN", help="Store each row under this field.")
@click.option("--type", "kind", type=click.Choice(_TYPES), help="The type of the store.")
@click.option("--format", type=_FORMAT, help="Default: from the file's name and content.")
@click.option("--encoding", callback=_encoding, metavar="NAME", help="Such as cp1252.")
@click.option("--delimiter", callback=_delimiter, metavar="SIGN", help="What separates CSV cells.")
@click.option(
    "--header-line", type=click.IntRange(min=1), metavar="N", help="The line of the CSV header."
)
@click.option("--dry-run", is_flag=True, help="Check the file and write nothing.")
def import_(
    run: Run, db: str, store: str, file: str, kind: str | None, dry_run: bool, **options: Any
) -> None:
    """Load a JSON, JSON Lines or CSV file into a store.

    Rows go into a table, or under the field that --key names. A JSON object becomes keys and
    values. The whole file is checked before anything is written. FILE may be - for standard input.
    """
    from plait.client.files import disk, importer, reader

    info = run.call("db.info", db=db)
    kind = _import_type(info, store, kind)
    with disk.open_seekable(file) as source, disk.scratch_database() as scratch:
        staged = importer.Staged(scratch, kind)
        rows = reader.Reader(source, file, reader.Options(**options), hint)
        with checking(file), progress("Checking", disk.size_bytes(source)) as update:
            staged.fill(rows, options["key_column"], lambda: update(source.tell()))
        entries = [] if dry_run else _commit(run, info["id"], store, staged)
    result = {"store": store, "type": staged.type, "rows": staged.count, "entries": entries}
    if not run.printed_json(result):
        verb = "Would import" if dry_run else "Imported"
        say(f"{verb} {count_text(staged.count, 'row', 'rows')} into {store} ({staged.type}).")


def _import_type(info: dict[str, Any], store: str, asked: str | None) -> str | None:
    present = [each["type"] for each in info["stores"] if each["name"] == store]
    if asked and present and asked not in present:
        raise InvalidError(f"the store {store!r} is a {present[0]}, not a {asked}")
    if not asked and len(present) > 1:
        raise AmbiguousError(f"{store!r} is a {' and a '.join(present)}; say which with --type")
    kind = asked or next(iter(present), None)
    if kind and kind not in _TYPES:
        raise InvalidError(f"the store {store!r} is a {kind}, which only its own ops can write")
    return kind


def _commit(run: Run, db: str, store: str, staged: "Staged") -> list[str]:
    entries, done = [], 0
    with progress("Importing", staged.count) as update:
        for line, ops in staged.batches(store):
            try:
                entries.append(run.call("commit", db=db, ops=ops)["entry"])
            except (PlaitError, KeyboardInterrupt):
                if done:
                    hint(f"Stopped at line {line}; the {done:,} rows before it are imported.")
                raise
            done += len(ops)
            update(done)
    return entries


@command(
    "export",
    examples=[
        "plait export notes prefs > prefs.json",
        "plait export notes people people.csv",
        "plait export notes events --format jsonl | jq .city",
    ],
)
@click.argument("db")
@click.argument("store")
@click.argument("file", type=FILE, default="-")
@click.option("--type", "kind", metavar="TYPE", help="Which store, where a name has two types.")
@click.option("--format", type=_FORMAT, help="Default: from the file's name, or else json.")
@click.option("--bom", is_flag=True, help="Start with the byte-order mark that Excel needs.")
def export(
    run: Run, db: str, store: str, file: str, kind: str | None, format: str | None, bom: bool
) -> None:
    """Write a store as JSON, JSON Lines or CSV.

    The result is one consistent state, even while others write. It goes to standard output, or
    replaces FILE once it is complete.
    """
    from plait.client.files import disk, reader, snapshot, writers

    file = disk.output_name(file)
    format = format or reader.format_of(file) or "json"
    if run.json and file == "-" and format != "json":
        raise click.UsageError(f"--json and --format {format} cannot share standard output.")
    info = run.call("db.info", db=db)
    types = {kind} if kind else {each["type"] for each in info["stores"] if each["name"] == store}
    count = 0

    def counted(moved: Callable[[int], None]) -> Iterator[snapshot.Item]:
        nonlocal count
        for count, item in enumerate(snapshot.items(run.call, info, store, kind), 1):
            moved(count)
            yield item

    def inexact() -> None:
        if not types & {"counter", "set"}:
            hint("CSV holds only text, so some values will not import as they are. JSON keeps all.")

    with disk.replacing(file) as target:
        terminal = target.isatty()
        with nullcontext(lambda _: None) if terminal else progress("Exporting") as update:
            items = counted(update)
            if format == "csv":
                pieces = writers.as_csv(items, reader.delimiter_of(file), inexact)
            else:
                pieces = (writers.as_json if format == "json" else writers.as_json_lines)(items)
            for piece in pieces:
                if terminal:
                    piece = safe(piece.replace("\r\n", "\n"), keep="\n\t")
                target.write(piece.encode("utf-8-sig" if bom else "utf-8"))
                bom = False
    if file != "-" and not run.printed_json({"rows": count, "tips": info["tips"]}):
        hint(f"Exported {count_text(count, 'row', 'rows')} to {file}.")
        for each in types & set(_TYPES) - {"kv"}:
            hint(f"To make the same type of store from it, import it with --type {each}.")
