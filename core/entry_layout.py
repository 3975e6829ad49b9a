"""Reads an entry's bytes, which have exactly one valid layout.

DAG-CBOR fixes the order of the fields and the encoding of each, so matching the bytes is the same
as decoding them and comparing a second encoding. It is three times as fast, and needs no memory
for whatever else a peer may have put there. cbor2 only explains why bytes do not match.
"""

import re
from collections.abc import Callable
from struct import Struct
from typing import Any, NamedTuple, NoReturn

from cbor2 import CBORTag

from plait.core import cbor
from plait.core.errors import InvalidEntryError, InvalidError, quote

MAX_LINKS = 1024
# A CID's identity multibase, version 1, DAG-CBOR, SHA-256 and digest length.
LINK_PREFIX = bytes.fromhex("0001711220")

# Decoded CBOR can take eighty times its size, so larger entries are refused without the details.
_EXPLAINED_BYTES = 256 * 1024
_UNSIGNED, _NEGATIVE, _BYTES, _TEXT, _ARRAY = range(0, 0xA0, 0x20)
_LINK = Struct("9x32s")
_LINK_BYTES = _LINK.size


def _head(major: int) -> bytes:
    """Matches the shortest head of a major type, which holds a number or a length."""
    return (
        rb"[\x%02x-\x%02x]|\x%02x[\x18-\xff]|\x%02x[^\0].|\x%02x(?!\0\0).{4}|\x%02x(?!\0{4}).{8}"
        % (major, *range(major + 23, major + 28))
    )


def _pattern(text: bytes) -> Callable[..., re.Match[bytes] | None]:
    links = rb"(%s)((?:\xd8\x2a\x58\x25\0\x01\x71\x12\x20.{32})*+)" % _head(_ARRAY)
    heads = {
        b"UINT": _UNSIGNED,
        b"NINT": _NEGATIVE,
        b"BYTES": _BYTES,
        b"TEXT": _TEXT,
        b"LIST": _ARRAY,
    }
    for name, major in heads.items():
        text = text.replace(name, _head(major))
    return re.compile(text.replace(b"LINKS", links), re.DOTALL).match


# A pattern cannot skip as many bytes as a head says, so the layout is cut after each string's head.
_START = _pattern(
    rb"\xa9\x61v\x01\x63sig\x58\x40.{64}\x63tag(?:\x40|\x58\x20(.{32}))"
    rb"\x64meta(?:\xa2|\xa3\x64note(TEXT))"
)
_MIDDLE = _pattern(
    rb"\x64time(UINT|NINT)\x68settingsLINKS\x64nextLINKS\x64refsLINKS"
    rb"\x65clock(UINT)\x67payload(LIST)"
)
_DATA = _pattern(rb"\xa4\x64data(BYTES)")
_NAME = _pattern(rb"\x64name(TEXT)")
_TYPE = _pattern(rb"\x64type(TEXT)")
_PARENTS = _pattern(rb"\x67parentsLINKS")
_END = b"\x68identity\x58\x20"


class Delta(NamedTuple):
    """What an entry writes to one store."""

    name: str
    type: str
    parents: tuple[bytes, ...]
    data: bytes


Ids = tuple[bytes, ...]
#: tag, note, time, settings, next, refs, clock, payload, identity
Fields = tuple[bytes, str | None, int, Ids, Ids, Ids, int, tuple[Delta, ...], bytes]


def refuse(field: str, problem: str, store: str | None = None) -> NoReturn:
    raise InvalidEntryError("structure", field, problem, store) from None


def _number(head: bytes) -> int:
    return int.from_bytes(head[1:]) if len(head) > 1 else head[0] & 0x1F


def _ids(head: bytes, links: bytes, field: str, store: str | None = None) -> Ids:
    if head == b"\x81" and len(links) == _LINK_BYTES:
        return (links[9:],)
    if head == b"\x80" and not links:
        return ()
    if _number(head) * _LINK_BYTES != len(links):
        raise ValueError
    if len(links) > MAX_LINKS * _LINK_BYTES:
        refuse(field, f"has more than {MAX_LINKS} links", store)
    ids = [link for (link,) in _LINK.iter_unpack(links)]
    if ids != sorted(set(ids), reverse=True):
        refuse(field, "is not sorted greatest to least without repeats", store)
    return tuple(ids)


def _matched(found: re.Match[bytes] | None) -> re.Match[bytes]:
    if found is None:
        raise ValueError
    return found


def _string(raw: bytes, found: re.Match[bytes] | None, group: int = 1) -> tuple[bytes, int]:
    """The string whose head ends a match, and where it ends."""
    if found is None:
        raise ValueError
    start = found.end()
    end = start + _number(found[group])
    if end > len(raw):
        raise ValueError
    return raw[start:end], end


def read(raw: bytes) -> Fields:
    try:
        start = _matched(_START(raw))
        note, at = None, start.end()
        if start[2]:
            text, at = _string(raw, start, 2)
            note = text.decode()
        middle = _matched(_MIDDLE(raw, at))
        time, settings_head, settings, next_head, parent_links, refs_head, refs, clock, count = (
            middle.groups()
        )
        at, payload = middle.end(), []
        for _ in range(_number(count)):
            data, at = _string(raw, _DATA(raw, at))
            name, at = _string(raw, _NAME(raw, at))
            type_name, at = _string(raw, _TYPE(raw, at))
            parents = _matched(_PARENTS(raw, at))
            at, store = parents.end(), name.decode()
            ids = _ids(parents[1], parents[2], "parents", store)
            payload.append(Delta(store, type_name.decode(), ids, data))
        if len(raw) - at != len(_END) + 32 or not raw.startswith(_END, at):
            raise ValueError
        return (
            start[1] or b"",
            note,
            _number(time) if time[0] < _NEGATIVE else -1 - _number(time),
            _ids(settings_head, settings, "meta.settings"),
            _ids(next_head, parent_links, "next"),
            _ids(refs_head, refs, "refs"),
            _number(clock),
            tuple(payload),
            raw[-32:],
        )
    except ValueError:
        pass
    if len(raw) <= _EXPLAINED_BYTES:
        _explain(raw)
    refuse("entry", "is not in the canonical encoding of an entry's fields")


def _explain(raw: bytes) -> None:
    """Raise for the first field that is unknown, missing or of the wrong type."""
    try:
        fields = cbor.LINKED.decode(raw)
    except InvalidError as error:
        refuse("entry", f"is {error}")
    _expect_map(fields, "entry", "v sig tag meta next refs clock payload identity")
    meta = fields["meta"]
    if type(fields["v"]) is not int or fields["v"] != 1:
        refuse("v", "is not 1, the only version that this plait knows")
    for field, sizes in ("sig", [64]), ("identity", [32]), ("tag", [0, 32]):
        if type(fields[field]) is not bytes or len(fields[field]) not in sizes:
            refuse(field, f"is not {' or '.join(map(str, sizes))} bytes")
    if type(fields["clock"]) is not int or fields["clock"] < 0:
        refuse("clock", "is not an integer of 0 or more")
    _expect_map(meta, "meta", "note " * (type(meta) is dict and "note" in meta) + "time settings")
    _expect(meta["time"], int, "meta.time")
    _expect(meta.get("note", ""), str, "meta.note")
    _expect_links(fields["next"], "next")
    _expect_links(fields["refs"], "refs")
    _expect_links(meta["settings"], "meta.settings")
    _expect(fields["payload"], list, "payload")
    for delta in fields["payload"]:
        _expect_map(delta, "payload", "data name type parents")
        _expect(delta["name"], str, "name")
        _expect(delta["type"], str, "type", delta["name"])
        _expect(delta["data"], bytes, "data", delta["name"])
        _expect_links(delta["parents"], "parents", delta["name"])


def _expect(value: Any, kind: type, field: str, store: str | None = None) -> None:
    if type(value) is not kind:
        nouns = {int: "an integer", str: "text", bytes: "bytes", list: "a list", dict: "a map"}
        refuse(field, f"is not {nouns[kind]}", store)


def _expect_map(found: Any, field: str, names: str) -> None:
    _expect(found, dict, field)
    expected = names.split()
    for name in found:
        if name not in expected:
            refuse(field, f"has the unknown field {quote(name)}")
    for name in expected:
        if name not in found:
            refuse(field, f"lacks the field `{name}`")
    if list(found) != expected:
        refuse(field, "is not in the canonical encoding: its keys are out of order")


def _expect_links(links: Any, field: str, store: str | None = None) -> None:
    _expect(links, list, field, store)
    for link in links:
        cid = link.value if type(link) is CBORTag else None
        if type(cid) is not bytes or len(cid) != 37 or not cid.startswith(LINK_PREFIX):
            refuse(field, "holds something that is no link to an entry", store)
