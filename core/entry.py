"""Entries in format 1, and the first two steps of admission: structure and signature."""

from collections.abc import Iterable
from hashlib import sha256
from typing import Any, NamedTuple, NoReturn, Self

from cbor2 import CBORTag

from plait.core import cbor
from plait.core.errors import InvalidEntryError, InvalidError, OversizeEntryError, quote
from plait.core.keys import DeviceKey, is_identity, is_signed

MAX_ENTRY_BYTES = 4 * 1024 * 1024
MAX_LINKS = 1024
ROOT = ("_root", "kv")
SETTINGS = ("_settings", "doc")

# A CID's identity multibase, version 1, DAG-CBOR, SHA-256 and digest length.
_LINK_PREFIX = bytes.fromhex("0001711220")
_SIGNATURE_DOMAIN = b"plait entry v1\0"
# DAG-CBOR sorts keys by length, then by bytes.
_FIELDS = ("v", "sig", "tag", "meta", "next", "refs", "clock", "payload", "identity")
_DELTA_FIELDS = ("data", "name", "type", "parents")
_META_FIELDS = ("time", "settings")
_NOTED_META_FIELDS = ("note", *_META_FIELDS)
# That order puts the signature at a fixed place, so the signed bytes need no second encoding.
_SIGNED_HEAD = b"\xa9\x61v\x01\x63sig\x58\x40"
_UNSIGNED_HEAD = b"\xa8\x61v\x01"
_BODY_START = len(_SIGNED_HEAD) + 64


class Delta(NamedTuple):
    """What an entry writes to one store."""

    name: str
    type: str
    parents: tuple[bytes, ...]
    data: bytes


class Entry:
    """One signed commit. Making one from bytes checks its structure; IDs are 32 bytes."""

    __slots__ = (
        "_signature_checked",
        "clock",
        "id",
        "identity",
        "next",
        "note",
        "payload",
        "raw",
        "refs",
        "settings",
        "tag",
        "time",
    )

    def __init__(self, raw: bytes) -> None:
        if len(raw) > MAX_ENTRY_BYTES:
            raise OversizeEntryError("structure", "entry", f"has {len(raw)} bytes, over 4 MiB")
        try:
            fields = cbor.LINKED.decode(raw)
        except InvalidError as error:
            _refuse("entry", f"is {error}")
        version, signature, tag, meta, parents, refs, clock, payload, identity = _values(
            fields, _FIELDS, "entry"
        )
        if type(version) is not int or version != 1:
            _refuse("v", "is not 1, the only version that this plait knows")
        if type(signature) is not bytes or len(signature) != 64:
            _refuse("sig", "is not 64 bytes")
        if type(identity) is not bytes or len(identity) != 32:
            _refuse("identity", "is not 32 bytes")
        if type(tag) is not bytes or len(tag) not in (0, 32):
            _refuse("tag", "is neither empty nor 32 bytes")
        if type(clock) is not int or clock < 0:
            _refuse("clock", "is not an integer of 0 or more")
        noted = type(meta) is dict and "note" in meta
        *_, time, settings = _values(meta, _NOTED_META_FIELDS if noted else _META_FIELDS, "meta")
        if type(time) is not int:
            _refuse("meta.time", "is not an integer")
        if noted and type(meta["note"]) is not str:
            _refuse("meta.note", "is not text")

        self.raw = raw
        self.id = sha256(raw).digest()
        self.tag: bytes = tag
        self.clock: int = clock
        self.identity: bytes = identity
        self.time: int = time
        self.note: str | None = meta.get("note")
        self.next = _ids(parents, "next")
        self.refs = _ids(refs, "refs")
        self.settings = _ids(settings, "meta.settings")
        self.payload = _payload(payload, is_root=not tag)
        self._signature_checked = False
        if not tag:
            self._check_root()
        elif not self.next:
            _refuse("next", "is empty, but only a root has no parents")
        if cbor.encode(fields) != raw:
            _refuse("entry", "is not in the canonical encoding")

    def _check_root(self) -> None:
        for field in ("next", "refs", "clock", "settings"):
            if getattr(self, field):
                _refuse(field, "is set, but the empty `tag` makes this a root")
        for name, type_name in (ROOT, SETTINGS):
            if not any(delta[:2] == (name, type_name) for delta in self.payload):
                _refuse("payload", "is missing from the root", name)

    @property
    def database(self) -> bytes:
        return self.tag or self.id


def _refuse(field: str, problem: str, store: str | None = None) -> NoReturn:
    raise InvalidEntryError("structure", field, problem, store) from None


def _values(found: Any, expected: tuple[str, ...], field: str) -> Iterable[Any]:
    if type(found) is not dict:
        _refuse(field, "is not a map")
    if tuple(found) != expected:
        for name in found:
            if name not in expected:
                _refuse(field, f"has the unknown field {quote(name)}")
        for name in expected:
            if name not in found:
                _refuse(field, f"lacks the field `{name}`")
        _refuse(field, "is not in the canonical encoding: its keys are out of order")
    return found.values()


def _ids(links: Any, field: str, store: str | None = None) -> tuple[bytes, ...]:
    if type(links) is not list:
        _refuse(field, "is not a list", store)
    if len(links) > MAX_LINKS:
        _refuse(field, f"has more than {MAX_LINKS} links", store)
    ids: list[bytes] = []
    for link in links:
        cid = link.value if type(link) is CBORTag else None
        if type(cid) is not bytes or len(cid) != 37 or cid[:5] != _LINK_PREFIX:
            _refuse(field, "holds something that is no link to an entry", store)
        if ids and ids[-1] <= cid[5:]:
            _refuse(field, "is not sorted greatest to least without repeats", store)
        ids.append(cid[5:])
    return tuple(ids)


def _payload(items: Any, is_root: bool) -> tuple[Delta, ...]:
    if type(items) is not list:
        _refuse("payload", "is not a list")
    deltas: list[Delta] = []
    for item in items:
        data, name, type_name, parents = _values(item, _DELTA_FIELDS, "payload")
        if type(name) is not str:
            _refuse("name", "is not text")
        if type(type_name) is not str:
            _refuse("type", "is not text", name)
        if type(data) is not bytes:
            _refuse("data", "is not bytes", name)
        store = (name, type_name)
        if deltas and deltas[-1][:2] >= store:
            _refuse("payload", "is repeated, or not in ascending order", name)
        if name[:1] == "_" and store != SETTINGS and not (is_root and store == ROOT):
            _refuse("name", "starts with `_`, which is reserved", name)
        deltas.append(Delta(name, type_name, _ids(parents, "parents", name), data))
    return tuple(deltas)


def signed_parts(raw: bytes) -> tuple[bytes, bytes, bytes]:
    """The identity, signature and signed message of bytes whose structure is checked."""
    signature = raw[len(_SIGNED_HEAD) : _BODY_START]
    return raw[-32:], signature, _SIGNATURE_DOMAIN + _UNSIGNED_HEAD + raw[_BODY_START:]


def has_valid_signature(raw: bytes) -> bool:
    return is_signed(*signed_parts(raw))


def check_signature(entry: Entry) -> None:
    if entry._signature_checked:
        return
    if not has_valid_signature(entry.raw):
        if not is_identity(entry.identity):
            raise InvalidEntryError("signature", "identity", "is of small order or not canonical")
        raise InvalidEntryError("signature", "sig", "was not made by `identity` over this entry")
    entry._signature_checked = True


class EntryBuilder:
    """Sorts links and stores, removes repeated links, and checks the structure when it builds.

    The defaults make a root.
    """

    def __init__(
        self,
        *,
        tag: bytes = b"",
        clock: int = 0,
        next: Iterable[bytes] = (),
        refs: Iterable[bytes] = (),
        settings: Iterable[bytes] = (),
        note: str | None = None,
    ) -> None:
        self._meta: dict[str, Any] = {} if note is None else {"note": note}
        self._meta.update(time=0, settings=_links(settings))
        self._payload: list[dict[str, Any]] = []
        self._fields = {
            "v": 1,
            "tag": tag,
            "meta": self._meta,
            "next": _links(next),
            "refs": _links(refs),
            "clock": clock,
            "payload": self._payload,
        }

    def write(self, name: str, type: str, data: bytes, parents: Iterable[bytes] = ()) -> Self:
        self._payload.append({"data": data, "name": name, "type": type, "parents": _links(parents)})
        return self

    def build(self, key: DeviceKey, time: int) -> Entry:
        """`time` is in Unix milliseconds."""
        self._meta["time"] = time
        self._payload.sort(key=lambda delta: (delta["name"], delta["type"]))
        try:
            unsigned = cbor.encode({**self._fields, "identity": key.id})
        except UnicodeEncodeError:
            _refuse("entry", "has text with a lone surrogate")
        signature = key.sign(_SIGNATURE_DOMAIN + unsigned)
        entry = Entry(_SIGNED_HEAD + signature + unsigned[len(_UNSIGNED_HEAD) :])
        entry._signature_checked = True
        return entry


def _links(ids: Iterable[bytes]) -> list[CBORTag]:
    return [CBORTag(cbor.LINK_TAG, _LINK_PREFIX + link) for link in sorted(set(ids), reverse=True)]
