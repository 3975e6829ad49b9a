"""What peers say to each other. Each message is a CBOR array: its name, then its fields in order.

A receiver ignores further fields, so a later release can add some without a new version.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

#: The versions of this protocol that this release speaks.
VERSIONS = (1,)

# As many as one entry can link. A device with more tips sends some, and a digest of all.
MAX_IDS = 1024

Id = Annotated[bytes, Meta(min_length=32, max_length=32)]
Ids = Annotated[list[Id], Meta(max_length=MAX_IDS)]
Count = Annotated[int, Meta(ge=0, lt=2**53)]
Text = Annotated[str, Meta(max_length=1024)]
Name = Annotated[str, Meta(max_length=255)]
Reason = Literal["unknown", "revoked", "paused", "unreadable"]


class PeerError(Exception):
    """The peer broke the protocol, or ended the connection with a reason."""


class Message(Struct, array_like=True, tag=str.lower):
    pass


class Introduction(Struct, array_like=True, frozen=True):
    name: Name
    software: Name
    #: Random for each run of a daemon. It tells a restart, or a clone, from a second connection.
    instance: Annotated[bytes, Meta(max_length=16)]
    port: Annotated[int, Meta(ge=0, le=65535)]


class Hello(Message):
    """The listener's first message."""

    versions: Annotated[list[Count], Meta(max_length=64)]
    nonce: Id
    about: Introduction


class Proof(Message):
    """The dialler's first message."""

    version: Count
    device: Id
    signature: Annotated[bytes, Meta(min_length=64, max_length=64)]
    about: Introduction


class Ping(Message):
    wants_reply: bool


class Goodbye(Message):
    reason: Text


class DbMessage(Message):
    db: Id


class Tips(DbMessage):
    """Sent to members only: on connecting, and after changes."""

    tips: Ids
    #: The SHA-256 of all tips, ascending.
    digest: Id
    entries: Count
    #: The sender syncs this database with nobody else, so it wants every new entry pushed.
    sole: bool
    #: Raised to get fresh `Tips` back, whose `answer` repeats it.
    ask: Count
    answer: Count


class Refuse(DbMessage):
    """Ends the syncing of one database until the sender sends `Tips`.

    A device that holds the database and one that never heard of it both say `unknown`.
    """

    reason: Reason


class Show(DbMessage):
    """After a refusal: the latest `_settings` entries, packed, which may admit the sender.

    To a device that does not hold the database, this is an offer of `role` in it.
    """

    name: Name
    role: Name
    settings: bytes


class Want(DbMessage):
    """Asks for all that the sender lacks. `exact` says that `have` includes all its tips."""

    #: Repeated in what answers it, so that a late answer is not taken for that of a new request.
    request: Count
    have: Ids
    exact: bool


class Probe(DbMessage):
    request: Count
    ids: Ids


class Held(DbMessage):
    """Answers `Probe`: one byte for each ID, 1 where the entry is held."""

    request: Count
    flags: Annotated[bytes, Meta(max_length=MAX_IDS)]


class Fetch(DbMessage):
    request: Count
    ids: Ids


class Entries(DbMessage):
    """Parents first. Packed, as `frames.pack_entries` does it, on the wire."""

    packed: bytes


class Done(DbMessage):
    """Ends the answer to `Want` or `Fetch`."""

    request: Count


class Halt(DbMessage):
    """The sender cannot store more just now."""


class Join(DbMessage):
    """An empty `secret` is for a device that has its grant already."""

    secret: Annotated[bytes, Meta(max_length=32)]


class Joined(DbMessage):
    root: bytes
    grant: Id
    #: The database's present name. The root has only its first.
    name: Name


class Denied(DbMessage):
    reason: Text


AnyMessage = (
    Hello
    | Proof
    | Ping
    | Goodbye
    | Tips
    | Refuse
    | Show
    | Want
    | Probe
    | Held
    | Fetch
    | Entries
    | Done
    | Halt
    | Join
    | Joined
    | Denied
)
