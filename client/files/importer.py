"""An import in two steps: check every row and set it aside on disk, then commit in batches."""

import sqlite3
from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from plait.client.connection import Json
from plait.client.files import json_reader
from plait.client.files.errors import BadFile, at_line, quoted
from plait.client.files.reader import Reader
from plait.client.files.records import from_row, stored_bytes
from plait.client.files.text import TOO_LARGE
from plait.protocol.control import MAX_LINE_BYTES

# A commit of this size keeps other writers waiting only briefly, and stays far inside an entry.
_BATCH_ROWS = 1000
_BATCH_BYTES = 256 * 1024
# The rest of a request: the key in JSON's longest spelling, and the names around it.
_REQUEST_BYTES = 64 * 1024
_PROGRESS_ROWS = 1000


class Staged:
    """The rows of one file, all checked. `type` is that of the store they go into."""

    def __init__(self, scratch: sqlite3.Connection, store_type: str | None) -> None:
        self.count = 0
        self._scratch = scratch
        self._type = store_type
        self._all_rows = True
        scratch.execute("CREATE TABLE rows (line, key BLOB UNIQUE, value BLOB, size)")

    @property
    def type(self) -> str:
        return self._type or ("table" if self._all_rows else "kv")

    def fill(self, reader: Reader, key_column: str | None, moved: Callable[[], None]) -> None:
        try:
            self._fill(reader, key_column, moved)
        except BadFile as error:
            # A whole JSON file may be one line.
            if reader.format == "json" and self.count:
                raise BadFile(f"{error} (item {self.count + 1:,})") from None
            raise

    def _fill(self, reader: Reader, key_column: str | None, moved: Callable[[], None]) -> None:
        keyless = False
        for line, key, value in reader:
            try:
                if key is None:
                    key, value = from_row(value, key_column)
                    self._all_rows &= key_column is None and isinstance(value, dict)
                elif key_column is None:
                    self._all_rows = False
                else:
                    raise BadFile(
                        "this file is one JSON object, whose keys need no --key. "
                        "If it is a single row, pass --format jsonl"
                    )
                keyless |= key is None
                if keyless and self.type != "table":
                    raise BadFile(
                        f"a {self.type} store needs a key for each row. Name its column with --key"
                    )
                self._add(line, key, self._typed(value, reader.format == "csv"))
            except BadFile as error:
                raise at_line(line, error.message) from None
            if self.count % _PROGRESS_ROWS == 0:
                moved()

    def _typed(self, value: Any, from_csv: bool) -> Any:
        if self._type not in ("counter", "set"):
            return value
        # These stores cannot hold text, so here alone a cell stands for the JSON in it.
        if from_csv and isinstance(value, str):
            try:
                value = json_reader.parse(value, 0)
            except BadFile:
                value = None
        if self._type == "counter" and type(value) is not int:
            raise BadFile("a counter's value must be an integer")
        if self._type == "set" and not isinstance(value, list):
            raise BadFile("a set's value must be a list of its members")
        return value

    def _add(self, line: int, key: str | None, value: Any) -> None:
        size = stored_bytes(key, value, self.type)
        encoded = msgspec.json.encode(value)
        if len(encoded) > MAX_LINE_BYTES - _REQUEST_BYTES:
            raise BadFile(TOO_LARGE)
        # As bytes, since SQLite's text ends at a NUL.
        stored_key = None if key is None else key.encode()
        try:
            row = (line, stored_key, encoded, size)
            self._scratch.execute("INSERT INTO rows VALUES (?, ?, ?, ?)", row)
        except sqlite3.IntegrityError:
            query = "SELECT line FROM rows WHERE key = ?"
            (first,) = self._scratch.execute(query, (stored_key,)).fetchone()
            raise BadFile(f"the key {quoted(key or '')} is already on line {first}") from None
        self.count += 1

    def batches(self, store: str) -> Iterator[tuple[int, list[Json]]]:
        """The ops of each commit, one for a row, with the line that the first is from."""
        ops: list[Json] = []
        first_line = batch_bytes = 0
        for line, key, value, size in self._scratch.execute("SELECT * FROM rows ORDER BY rowid"):
            if ops and (len(ops) == _BATCH_ROWS or batch_bytes + size > _BATCH_BYTES):
                yield first_line, ops
                ops = []
            if not ops:
                first_line, batch_bytes = line, 0
            batch_bytes += size
            op = {"op": "insert"} if key is None else {"op": "put", "key": key.decode()}
            ops.append(
                op | {"store": store, "type": self.type, "value": msgspec.json.decode(value)}
            )
        if ops:
            yield first_line, ops
