"""The result of each method, and the notifications. Times are Unix milliseconds.

A field that defaults to `UNSET` is left out of the JSON where it does not apply.
"""

from typing import Any, Literal

from msgspec import UNSET, Struct, UnsetType


class Done(Struct):
    pass


class Named(Struct):
    id: str
    name: str


class Peer(Named):
    """A device that this daemon has met, or a static address, whose `id` is null until it answers.

    Counts run from the daemon's start.
    """

    id: str | None  # type: ignore[assignment]
    address: str | None
    connected: bool
    bytes_in: int
    bytes_out: int
    entries_in: int
    duplicates_in: int
    round_trips: int
    last_error: str | None
    version: str | None
    last_seen: int | None


class Member(Named):
    role: str


class MemberState(Member):
    """How a database stands with one other member; `reason` says why it is not in step."""

    state: Literal["in_step", "syncing", "paused", "refused", "offline"]
    reason: str | None
    last_seen: int | None


class DatabaseStatus(Named):
    """`expected_entries` is the most that a connected member holds, or `entries` if that is more.

    `revoked_by` is the ID of a member that says this device is revoked.
    """

    role: str | None
    entries: int
    expected_entries: int
    joining: bool
    paused: bool
    revoked_by: str | None
    members: list[MemberState]


class Offer(Named):
    """A database that `device` says this device has a role in. Nothing of it is stored yet."""

    role: str
    device: Named


class Status(Struct):
    version: str
    device: Named
    listen: list[str]
    peers: list[Peer]
    databases: list[DatabaseStatus]
    offers: list[Offer]
    warnings: list[str]
    discovery: bool
    started: int


class Created(Struct):
    id: str
    recovery_key: str


class StoreInfo(Struct):
    name: str
    type: str


class DatabaseInfo(Named):
    """`role` is null on a device that has no grant."""

    role: str | None
    tips: list[str]
    entries: int
    stores: list[StoreInfo]


class Databases(Struct):
    databases: list[DatabaseInfo]


class Verified(Struct):
    ok: bool
    problems: list[str]


class Progress(Struct):
    """The notification `progress`."""

    done: int
    total: int


class Invitation(Struct):
    ticket: str
    id: str
    role: str
    expires: int


class TicketInfo(Struct):
    id: str
    db: Named
    role: str
    expires: int


class Tickets(Struct):
    tickets: list[TicketInfo]


class Offers(Struct):
    offers: list[Offer]


class NearbyDevice(Struct):
    id: str
    name: str | None
    addresses: list[str]


class Nearby(Struct):
    devices: list[NearbyDevice]


class Committed(Struct):
    """`warning` comes when a member says that this device is revoked."""

    entry: str
    keys: list[str]
    warning: str | UnsetType = UNSET


class NewKey(Struct):
    key: str


class Value(Struct):
    """`entry` is null for a key that only the request's own `ops` have written."""

    value: Any
    entry: str | None
    version: str | None


class Item(Struct):
    key: str
    value: Any = UNSET
    deleted: bool | UnsetType = UNSET


class Page(Struct):
    items: list[Item]
    next: str | None


class Subscribed(Struct):
    """Changes start after `cursor`. Those up to `latest` are the past that `since` asked for."""

    subscription: int
    cursor: int
    latest: int


class Change(Struct):
    """The notification `change`. `too_large` stands in for a value that no line can hold."""

    subscription: int
    cursor: int
    store: str
    type: str
    key: str
    entry: str
    value: Any = UNSET
    deleted: bool | UnsetType = UNSET
    too_large: bool | UnsetType = UNSET


class WatchEnded(Struct):
    """The notification `watch.ended`: the database was left, or cannot be read."""

    subscription: int
    kind: str
    message: str


class Version(Struct):
    """What a key, or a conflict's path, held just after one entry, on that entry's branch."""

    entry: str
    identity: str
    time: int
    void: bool
    value: Any = UNSET
    deleted: bool | UnsetType = UNSET


class Versions(Struct):
    versions: list[Version]
    next: str | None


class Conflict(Struct):
    store: str
    type: str
    key: str
    versions: list[Version]
    path: list[str] | UnsetType = UNSET


class ConflictList(Struct):
    """`more` is true where not all conflicts fit one answer."""

    conflicts: list[Conflict]
    more: bool


class LogEntry(Struct):
    """`stores` has the names of the stores written."""

    id: str
    clock: int
    identity: str
    next: list[str]
    refs: list[str]
    stores: list[str]
    time: int
    void: bool
    note: str | UnsetType = UNSET


class LogPage(Struct):
    entries: list[LogEntry]
    next: str | None


class EntryBytes(Struct):
    bytes: str


class Added(Struct):
    """How many of the entries were new."""

    added: int


class Exported(Struct):
    """Entries in base64, parents first. All pages show the database as it was at the first one.

    Only the first page has `tips`.
    """

    entries: list[str]
    total: int
    next: str | None
    tips: list[str] | UnsetType = UNSET


class EntryRef(Struct):
    entry: str


class Boundary(Struct):
    entry: str | None


class Members(Struct):
    members: list[Member]


class Grant(Struct):
    entry: str
    time: int
    device: Named
    role: str
    void: bool


class Grants(Struct):
    device: Member
    grants: list[Grant]


class Tips(Struct):
    tips: list[str]


class StaticPeer(Struct):
    address: str
    source: Literal["settings", "added"]


class StaticPeers(Struct):
    peers: list[StaticPeer]


class Reachability(Struct):
    reachable: bool
    address: str | None
    version: str | None
    error: str | None
