"""What the page may ask the daemon, and the form in which stored values reach it."""

import json
from typing import Any

from plait.client.connection import Json
from plait.client.device import Client
from plait.client.errors import ForbiddenError
from plait.client.twin import Blocking

# The page can read and settle a conflict. It cannot invite, grant or delete.
METHODS = frozenset(
    {"status", "db.list", "scan", "get", "history", "conflicts", "keep", "log", "member.list"}
)
# One line of a listing, and as much of one value as a page lays out without stalling.
_PREVIEW_CHARS = 200
_VALUE_CHARS = 50_000
_KINDS = {str: "text", int: "integer", float: "float", bool: "boolean", list: "list", dict: "map"}


def call(client: Client[Blocking], method: str, params: Json) -> Json:
    if method not in METHODS:
        raise ForbiddenError(f"the dashboard may not call {method!r}")
    result: Json = _spelled(client.call(method, **params), preview=method == "scan")
    return result


def _spelled(part: Any, preview: bool) -> Any:
    """Replace each stored value by its text. JavaScript would round large integers and read
    1.0 as 1."""
    if isinstance(part, list):
        return [_spelled(each, preview) for each in part]
    if isinstance(part, dict):
        return {
            name: _shown(each, preview) if name == "value" else _spelled(each, preview)
            for name, each in part.items()
        }
    return part


def _shown(value: Any, preview: bool) -> Json:
    if isinstance(value, str) and not preview:
        text = value
    else:
        text = json.dumps(value, ensure_ascii=False, indent=None if preview else 2)
    limit = _PREVIEW_CHARS if preview else _VALUE_CHARS
    return {"kind": _KINDS.get(type(value), "null"), "text": text[:limit], "cut": len(text) > limit}
