"""Roles, and the shape of a `_settings` delta.

A role is handled as its *rank*, a number that is lower for a stronger role.
"""

import re
from typing import Any, NamedTuple, NoReturn

from plait.core.crdts.registry import BUILT_IN
from plait.core.entry import SETTINGS, Entry
from plait.core.errors import InvalidEntryError, InvalidError, quote
from plait.core.keys import is_identity

WEAKEST_ADMIN = 999
WRITE = 1000
READ = 1001
REVOKED = 1002
NO_ROLE = 1003

_RANKS = {
    **{f"admin:{rank}": rank for rank in range(WEAKEST_ADMIN + 1)},
    "write": WRITE,
    "read": READ,
    "revoked": REVOKED,
}
_ROLES = {rank: role for role, rank in _RANKS.items()}


class Grant(NamedTuple):
    device: bytes
    rank: int
    name: str


def parse_role(role: str) -> int:
    if role not in _RANKS:
        raise InvalidError(
            f"{quote(role)} is no role; use read, write, admin, admin:0 to admin:999, or revoked"
        )
    return _RANKS[role]


def role_name(rank: int) -> str | None:
    return _ROLES.get(rank)


def outranks(own: int, other: int) -> bool:
    return own <= WEAKEST_ADMIN and own < other


def shortfall(needed: int, held: int) -> str:
    """The words of a refusal."""
    has = role_name(held) or "no role"
    if needed < 0:
        return f"needs a role above admin:0, which does not exist, and holds {has}"
    if needed == WEAKEST_ADMIN:
        return f"needs an admin role, and holds {has}"
    return f"needs the role {role_name(needed)} or stronger, and holds {has}"


def rank_above(rank: int) -> int:
    """The weakest rank that outranks `rank`."""
    return min(rank - 1, WEAKEST_ADMIN)


def grants_in(entry: Entry) -> list[Grant] | None:
    """None for an entry that does not write `_settings`."""
    for delta in entry.payload:
        if delta.name == SETTINGS[0]:
            return _parse_settings(delta.data)
    return None


def _refuse(field: str, problem: str) -> NoReturn:
    raise InvalidEntryError("access", field, problem, SETTINGS[0]) from None


def _parse_settings(data: bytes) -> list[Grant]:
    try:
        delta = BUILT_IN["doc"].decode(data)
    except InvalidError as error:
        _refuse("data", f"is no doc delta: {error}")
    if type(delta.get("name", "")) is not str:
        _refuse("name", "is not text")
    auth = delta.get("auth", {})
    if type(auth) is not dict:
        _refuse("auth", "is not a plain map")
    return [_parse_grant(device, record) for device, record in auth.items()]


def _parse_grant(device: str, record: Any) -> Grant:
    if not re.fullmatch("[0-9a-f]{64}", device) or not is_identity(bytes.fromhex(device)):
        _refuse("auth", f"has the key {quote(device)}, which is no valid device ID")
    fields = {key: type(text) for key, text in record.items()} if type(record) is dict else None
    if fields != {"role": str, "name": str}:
        _refuse("auth", "has a grant that is not a plain map of the texts `role` and `name`")
    if record["role"] not in _RANKS:
        _refuse("auth", f"has the unknown role {quote(record['role'])}")
    return Grant(bytes.fromhex(device), _RANKS[record["role"]], record["name"])
