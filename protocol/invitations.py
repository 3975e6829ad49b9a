"""The inviter's side of tickets: making, listing, cancelling and redeeming them."""

import hmac
import os
from hashlib import sha256

from msgspec import Struct, msgpack

from plait.core import members
from plait.core.engine import Engine
from plait.core.errors import ForbiddenError, InvalidError, StorageError, TooLargeError
from plait.core.grants import READ, role_name
from plait.core.replica import Replica
from plait.protocol.messages import Denied, Joined
from plait.protocol.tickets import SECRET_BYTES

MAX_OPEN_TICKETS = 1000
# A spent ticket is kept this long after it expires, only to tell its holder why it fails.
_KEPT_MS = 7 * 24 * 3600 * 1000
_NOTE = b"ticket"
# The same whether or not this device holds the database.
_UNKNOWN = "the inviter does not know this ticket; it may have been cancelled"


class Invitation(Struct, array_like=True):
    #: The secret itself is not stored.
    secret_hash: bytes
    role: str
    expires_ms: int
    used: bool = False

    @property
    def id(self) -> bytes:
        return self.secret_hash[:8]


def _stored(engine: Engine, db: bytes) -> list[Invitation]:
    return [msgpack.decode(data, type=Invitation) for data in engine.notes(db, _NOTE).values()]


def _store(engine: Engine, db: bytes, invitation: Invitation) -> None:
    engine.set_note(db, _NOTE + invitation.id, msgpack.encode(invitation))


def open_invitations(engine: Engine, db: bytes) -> list[Invitation]:
    now_ms = engine.now_ms()
    return [each for each in _stored(engine, db) if not each.used and now_ms < each.expires_ms]


def cancel(engine: Engine, db: bytes, invitation_id: bytes) -> None:
    engine.set_note(db, _NOTE + invitation_id, None)


def invite(
    engine: Engine, replica: Replica, role: str, expires_in_s: float
) -> tuple[Invitation, bytes]:
    """The stored invitation and its secret."""
    rank = members.grantable_rank(replica, engine.key.id, role)
    if rank > READ:
        raise InvalidError("a ticket needs a role that can read")
    if len(open_invitations(engine, replica.id)) >= MAX_OPEN_TICKETS:
        raise TooLargeError(f"{MAX_OPEN_TICKETS} tickets are open already; cancel some")
    secret = os.urandom(SECRET_BYTES)
    expires_ms = engine.now_ms() + int(expires_in_s * 1000)
    invitation = Invitation(sha256(secret).digest(), role_name(rank) or role, expires_ms)
    with engine.batch():
        for old in _stored(engine, replica.id):
            if old.expires_ms + _KEPT_MS < engine.now_ms():
                cancel(engine, replica.id, old.id)
        _store(engine, replica.id, invitation)
    return invitation, secret


def redeem(engine: Engine, db: bytes, device: bytes, name: str, secret: bytes) -> Joined | Denied:
    """A device that is a member needs no ticket, which lets it repeat a join that was cut off."""
    if db not in engine.numbers:
        return Denied(db, _UNKNOWN)
    shown, found = sha256(secret).digest(), []
    try:
        stored = _stored(engine, db)
        found = [each for each in stored if hmac.compare_digest(each.secret_hash, shown)]
        problem = _spend(engine, db, found[0], device, name) if found else _UNKNOWN
        replica = engine.replica(db)
        if replica.access.rank_now(device) > READ:
            return Denied(db, problem)
        latest_grant = replica.access.grants_to[device][-1][0]
        grant = replica.access.entries[latest_grant].id
        return Joined(db, replica.graph.raw(1), grant, replica.name[:255])
    except StorageError:
        # Without a ticket, word of the failure would be word that we hold the database.
        if found:
            raise
        return Denied(db, _UNKNOWN)


def _spend(engine: Engine, db: bytes, invitation: Invitation, device: bytes, name: str) -> str:
    """Grant the ticket's role and mark it used, in one batch. Returns what to say otherwise."""
    if invitation.used:
        return "the ticket has been used; ask for a new one"
    if engine.now_ms() >= invitation.expires_ms:
        return "the ticket has expired; ask for a new one"
    invitation.used = True
    try:
        with engine.batch():
            replica = engine.replica(db)
            rank = members.grantable_rank(replica, engine.key.id, invitation.role)
            if rank < replica.access.rank_now(device):
                short_name = members.shortened(name)
                members.set_role(engine, replica, device, invitation.role, short_name or None)
            _store(engine, db, invitation)
    except ForbiddenError:
        return "the inviter can no longer grant the ticket's role"
    return "the inviter's grant does not count"
