"""Reads a whole store as one consistent state, while others write to it."""

from collections.abc import Callable, Iterator
from typing import Any

from plait.client.connection import Json

Item = tuple[str, Any]


def items(call: Callable[..., Json], db: Json, store: str, kind: str | None) -> Iterator[Item]:
    """Keys and values, in key order, as of the tips in `db`, an answer of `db.info`."""
    at = after = None
    while True:
        page = call("scan", db=db["id"], store=store, type=kind, after=after, at=at)
        # The present state is the cheaper one to read, and tips never move back: if they are
        # still the same after a page, that page is of the state at the start.
        if at is None and set(call("db.info", db=db["id"])["tips"]) != set(db["tips"]):
            at = db["tips"]
            continue
        for item in page["items"]:
            yield item["key"], item["value"]
        if (after := page["next"]) is None:
            return
