"""Entries in format 1, and the first two steps of admission: structure and signature."""

from collections.abc import Iterable
from hashlib import sha256
from typing import Any, Self

from cbor2 import CBORTag

from plait.core import cbor
from plait.core.entry_layout import LINK_PREFIX, read, refuse
from plait.core.errors import InvalidEntryError, OversizeEntryError
from plait.core.keys import DeviceKey, is_identity, is_signed

MAX_ENTRY_BYTES = 4 * 1024 * 1024
ROOT = ("_root", "kv")
SETTINGS = ("_settings", "doc")

_SIGNATURE_DOMAIN = b"plait entry v1\0"
# DAG-CBOR's order puts the signature at a fixed place, so the signed bytes need no new encoding.
_SIGNED_HEAD = b"\xa9\x61v\x01\x63sig\x58\x40"
_UNSIGNED_HEAD = b"\xa8\x61v\x01"
_BODY_START = len(_SIGNED_HEAD) + 64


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
        (
            self.tag,
            self.note,
            self.time,
            self.settings,
            self.next,
            self.refs,
            self.clock,
            self.payload,
            self.identity,
        ) = read(raw)
        self.raw = raw
        self.id = sha256(raw).digest()
        self._signature_checked = False
        previous = None
        for name, type_name, _, _ in self.payload:
            store = (name, type_name)
            if previous and previous >= store:
                refuse("payload", "is repeated, or not in ascending order", name)
            if name[:1] == "_" and store != SETTINGS and (self.tag or store != ROOT):
                refuse("name", "starts with `_`, which is reserved", name)
            previous = store
        if not self.tag:
            self._check_root()
        elif not self.next:
            refuse("next", "is empty, but only a root has no parents")

    def _check_root(self) -> None:
        for field in ("next", "refs", "clock", "settings"):
            if getattr(self, field):
                refuse(field, "is set, but the empty `tag` makes this a root")
        for name, type_name in (ROOT, SETTINGS):
            if not any(delta[:2] == (name, type_name) for delta in self.payload):
                refuse("payload", "is missing from the root", name)

    @property
    def database(self) -> bytes:
        return self.tag or self.id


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
            refuse("entry", "has text with a lone surrogate")
        signature = key.sign(_SIGNATURE_DOMAIN + unsigned)
        entry = Entry(_SIGNED_HEAD + signature + unsigned[len(_UNSIGNED_HEAD) :])
        entry._signature_checked = True
        return entry


def _links(ids: Iterable[bytes]) -> list[CBORTag]:
    return [CBORTag(cbor.LINK_TAG, LINK_PREFIX + link) for link in sorted(set(ids), reverse=True)]
