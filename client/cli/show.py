"""How times, devices, records, long listings and commands to copy are shown."""

import shlex
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from plait.client.cli.common import Run, paint
from plait.client.text import json_text, safe, value_text

Json = dict[str, Any]

# Enough of an ID to tell databases or devices apart; the daemon takes such a prefix back.
SHORT_ID = 12
_PAGE_ITEMS = 1000


def when(time_ms: int) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(time_ms // 1000))
    except (OverflowError, OSError, ValueError):
        # An entry's writer may put any number there.
        return f"{time_ms} ms"


def span(seconds: float) -> str:
    for unit, size_s in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= size_s * 0.99:
            return count(round(seconds / size_s), unit)
    return count(max(round(seconds), 0), "second")


def count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def labelled(named: Json) -> str:
    """A device or a database, by name and short ID."""
    return f"{named['name']} ({named['id'][:SHORT_ID]})"


def cell(value: object) -> str:
    """A value in a listing. Text that could be taken for another value, or an escape, is quoted."""
    if isinstance(value, str) and (not value or value[0] in '"(' or safe(value) != value):
        return json_text(value)
    return value_text(value)


def state(item: Json) -> str:
    """What an item, a change or a version holds."""
    if item.get("too_large"):
        return "(too large to show)"
    return cell(item["value"]) if "value" in item else "(deleted)"


def fields(*pairs: tuple[str, object]) -> None:
    """One record, a field a line."""
    width = max(len(name) for name, _ in pairs) + 2
    for name, value in pairs:
        label = paint(name.ljust(width), "cyan") if sys.stdout.isatty() else name + "\t"
        print(label + safe(str(value)))


def device_names(run: Run, db: str) -> Callable[[str], str]:
    """Names a signer. Members choose their names, so one that is not unique gets its ID too."""
    names = {each["id"]: each["name"] for each in run.call("member.list", db=db)["members"]}
    taken = list(names.values())

    def name_of(device: str) -> str:
        name: str = names.get(device, "")
        if not name:
            return device[:SHORT_ID]
        return name if taken.count(name) == 1 else f"{name} ({device[:SHORT_ID]})"

    return name_of


def command_line(
    run: Run, command: str, arguments: Sequence[str], options: Sequence[str] = ()
) -> str:
    """A command for this same daemon that can be pasted into a shell."""
    options = [*options, *(["--home", run.home] if run.home else [])]
    if any(argument.startswith("-") for argument in arguments):
        return f"plait {command} " + shlex.join([*options, "--", *arguments])
    return f"plait {command} " + shlex.join([*arguments, *options])


class Listing:
    """The items of a paged method, up to `limit`, a page in memory at a time."""

    def __init__(self, run: Run, method: str, field: str, limit: int | None, **params: Any) -> None:
        self._run = run
        self._method = method
        self._field = field
        self._left = sys.maxsize if limit is None else limit
        self._params = params
        # The first page is fetched now, so that a refusal comes before any output.
        self._page = self._fetch()

    def _fetch(self) -> Json:
        page = self._run.call(self._method, limit=min(self._left, _PAGE_ITEMS), **self._params)
        self._left -= len(page[self._field])
        self._params["after"] = page["next"]
        return page

    def __iter__(self) -> Iterator[Json]:
        yield from self._page[self._field]
        while self._page["next"] is not None and self._left > 0:
            self._page = self._fetch()
            yield from self._page[self._field]

    def printed_json(self) -> bool:
        """With `--json`, print the method's result as if one page held it all."""
        if self._run.json:
            write = sys.stdout.write
            write(f'{{"{self._field}": [')
            for number, item in enumerate(self):
                write(", " * bool(number) + json_text(item))
            write(f'], "next": {json_text(self._page["next"])}}}\n')
        return self._run.json


def print_field(run: Run, result: Json, field: str) -> None:
    """For a result that is one ID."""
    if not run.printed_json(result):
        print(safe(result[field]))
