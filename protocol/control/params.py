"""The parameters of each method. These definitions check requests and make `rpc.discover`."""

from typing import Annotated, Any

from msgspec import UNSET, Meta, Struct

Db = Annotated[str, Meta(description="A database's name, ID or unique ID prefix.")]
Device = Annotated[str, Meta(description="A device's name, ID or unique ID prefix.")]
EntryId = Annotated[str, Meta(description="An entry's ID: 64 lowercase hex digits.")]
At = Annotated[list[str], Meta(description="Entry IDs: read the state as of these tips.")]
Limit = Annotated[int, Meta(ge=1, description="At most this many; a page may hold fewer.")]
# Ten years: longer than any use, and far inside what a timer can hold.
Seconds = Annotated[float, Meta(ge=0, le=315_360_000, description="Seconds.")]


class Params(Struct, forbid_unknown_fields=True, omit_defaults=True, kw_only=True):
    pass


class Op(Params):
    """One change to one key. `key` is left out of `insert`, and `value` of `delete`."""

    op: str
    store: str
    type: str | None = None
    key: str | None = None
    path: list[str] | None = None
    value: Any = UNSET


class Expect(Params):
    """The `version` that `get` must return for a key; null if the key must be absent."""

    store: str
    key: str
    version: str | None
    type: str | None = None


class Nothing(Params):
    pass


class OneDb(Params):
    db: Db


class AnyDb(Params):
    db: Db | None = None


class Create(Params):
    name: str


class Rename(OneDb):
    name: str


class Verify(OneDb):
    progress: Annotated[bool, Meta(description="Send `progress` notifications.")] = False


class Invite(OneDb):
    role: str = "write"
    expires_in: Seconds = 3600


class Join(Params):
    ticket: str
    timeout: Seconds = 20


class TicketCancel(Params):
    id: Annotated[str, Meta(description="A ticket's ID or unique ID prefix.")]


class Commit(OneDb):
    ops: list[Op]
    parents: list[EntryId] | None = None
    expect: list[Expect] | None = None
    note: str | None = None


class InStore(OneDb, kw_only=True):
    store: str
    type: str | None = None


class Read(InStore, kw_only=True):
    at: At | None = None
    ops: Annotated[list[Op], Meta(description="Read as if these were committed.")] | None = None


class Get(Read, kw_only=True):
    key: str
    path: list[str] | None = None


class Scan(Read, kw_only=True):
    prefix: str = ""
    after: str | None = None
    limit: Limit = 1000
    where: dict[str, Any] | None = None
    deleted: bool = False


class Watch(OneDb):
    store: str | None = None
    type: str | None = None
    prefix: str = ""
    since: Annotated[int, Meta(ge=0)] | None = None


class Unwatch(Params):
    subscription: int


class History(InStore, kw_only=True):
    key: str
    after: EntryId | None = None
    limit: Limit | None = None


class Conflicts(OneDb):
    store: str | None = None
    type: str | None = None


class Keep(InStore, kw_only=True):
    key: str
    entry: EntryId


class Log(OneDb):
    after: EntryId | None = None
    limit: Limit = 1000
    void: bool = False
    reverse: Annotated[bool, Meta(description="Newest first.")] = False


class OneEntry(OneDb):
    id: EntryId


class EntryAdd(Params):
    entries: Annotated[list[str], Meta(description="In base64, parents first.")]


class EntryExport(OneDb):
    after: Annotated[str, Meta(description="The `next` of the page before.")] | None = None


class MergeBase(OneDb):
    entries: list[EntryId]
    store: str | None = None
    type: str | None = None


class OneMember(OneDb):
    device: Device


class MemberSet(OneMember):
    role: str
    name: str | None = None
    since: EntryId | None = None
    recovery_key: str | None = None


class SyncWait(OneDb):
    timeout: Seconds = 60


class OnePeer(Params):
    address: Annotated[str, Meta(description="HOST:PORT, with an IPv6 host in brackets.")]


class PeerCheck(Params):
    device: Device
