"""`status`: this device, its peers, and how each database stands with each member."""

from msgspec import structs

from plait.config.addresses import format_address
from plait.core import members
from plait.core.errors import StorageError, quote
from plait.core.replica import Replica
from plait.daemon.control.context import Context, handles
from plait.daemon.control.databases import own_role
from plait.daemon.control.membership import offers
from plait.daemon.device import VERSION
from plait.daemon.peers import Peer, clone_warning
from plait.protocol.control import params as p
from plait.protocol.control import results as r
from plait.protocol.link import Counts

_REFUSALS = {
    "unknown": "it has not accepted the database, has left it, or has not heard of our grant",
    "revoked": "it says that this device is revoked",
    "unreadable": "it cannot read its copy; run `plait verify` there",
}


@handles("status")
def status(context: Context, _: p.Nothing) -> r.Status:
    device = context.device
    databases, warnings = [], _warnings(context)
    for db in list(context.engine.numbers):
        try:
            databases.append(_database(context, context.engine.replica(db)))
        except StorageError as error:
            warnings.append(str(error))
    return r.Status(
        version=VERSION,
        device=r.Named(device.id.hex(), device.settings.name),
        listen=[format_address(*context.services.listen)],
        peers=_peers(context),
        databases=sorted(databases, key=lambda each: (each.name, each.id)),
        offers=offers(context),
        warnings=warnings,
        discovery=device.settings.discovery,
        started=device.started_ms,
    )


def _warnings(context: Context) -> list[str]:
    device = context.device
    warnings = [clone_warning(*clone) for clone in list(context.services.peers.clones.items())]
    for topic in device.sync.topics():
        if topic.met_own_entries:
            warnings.append(
                f"a peer had entries of database {topic.db.hex()[:12]} that this device signed but "
                "did not hold: its home was restored from an old copy, or is cloned to a second "
                "machine. Both branches are kept. A clone should get a new home and an invitation"
            )
    for db in sorted(device.sync.joining.lost):
        warnings.append(
            "the store lacks entries, a whole database's; they come back from a member or a "
            f"backup, or `plait leave {db.hex()}` gives them up"
        )
    if device.has_orphans:
        warnings.append("the store lacks entries that it once held; they come back from a member")
    return warnings


def _last_seen(context: Context, device: bytes) -> int | None:
    if context.services.peers.connection(device):
        return context.engine.now_ms()
    contact = context.device.book.contact(device)
    return contact.last_seen if contact else None


def _peers(context: Context) -> list[r.Peer]:
    services, book = context.services, context.device.book
    known = dict(services.peers.known)
    listed = []
    for device in sorted(
        known.keys() | {each for each in context.device.members if book.contact(each)}
    ):
        peer, contact = known.get(device) or Peer(), book.contact(device)
        connection = services.peers.connection(device)
        address = peer.address or (contact.addresses[0] if contact and contact.addresses else None)
        last_version = contact.version if contact else None
        listed.append(
            r.Peer(
                id=device.hex(),
                name=peer.name or (contact.name if contact else ""),
                address=address and format_address(*address),
                connected=connection is not None,
                last_error=_trouble(context, device) or peer.last_error,
                version=connection.about.software if connection else last_version,
                last_seen=_last_seen(context, device),
                **structs.asdict(peer.counts),
            )
        )
    for (static, expected), attempts in list(services.dialler.attempts.items()):
        if expected is None and attempts.device not in known:
            listed.append(
                r.Peer(
                    id=attempts.device.hex() if attempts.device else None,
                    name="",
                    address=format_address(*static),
                    connected=False,
                    last_error=attempts.error,
                    version=None,
                    last_seen=None,
                    **structs.asdict(Counts()),
                )
            )
    return listed


def _trouble(context: Context, device: bytes) -> str | None:
    for topic in context.device.sync.topics():
        if topic.revoked_by == device:
            return f"it says that this device is revoked from {quote(topic.replica.name)}"
    connection = context.services.peers.connection(device)
    return connection.link.problem if connection else None


def _database(context: Context, replica: Replica) -> r.DatabaseStatus:
    topic = context.device.sync.topic(replica.id)
    announced = [session.receiving.latest for session in topic.sessions]
    others = [
        _member_state(context, replica, bytes.fromhex(member.id), member.name, member.role)
        for member in members.members(replica)
        if member.id != context.device.id.hex()
        and members.is_device(replica, bytes.fromhex(member.id))
    ]
    return r.DatabaseStatus(
        id=replica.id.hex(),
        name=context.name_of(replica),
        role=own_role(context, replica),
        entries=replica.graph.count,
        expected_entries=max([replica.graph.count, *(tips.entries for tips in announced if tips)]),
        joining=topic.sponsor is not None,
        paused=topic.paused,
        revoked_by=topic.revoked_by.hex() if topic.revoked_by else None,
        members=others,
    )


def _member_state(
    context: Context, replica: Replica, device: bytes, name: str, role: str
) -> r.MemberState:
    peers, topic = context.services.peers, context.device.sync.topic(replica.id)
    member = r.MemberState(device.hex(), name, role, "syncing", None, _last_seen(context, device))
    connection = peers.connection(device)
    session = connection.link.sessions.get(replica.id) if connection else None
    if topic.paused:
        member.state, member.reason = "paused", "syncing is paused on this device"
    elif topic.revoked_by == device:
        member.state, member.reason = "refused", _REFUSALS["revoked"]
    elif connection is None:
        peer = peers.known.get(device)
        has_address = bool(context.services.dialler.addresses_of(device))
        fallback = "it is being dialled" if has_address else "no address is known for it"
        member.state, member.reason = "offline", (peer and peer.last_error) or fallback
    elif session and session.refusal == "paused":
        member.state, member.reason = "paused", "syncing is paused on that device"
    elif session and session.refusal:
        member.state, member.reason = "refused", _REFUSALS[session.refusal]
    elif session and session.is_in_step:
        member.state = "in_step"
    elif session and (theirs := session.receiving.latest):
        counts = f"it has {theirs.entries} entries and this device {replica.graph.count}"
        member.reason = connection.link.problem or counts
    else:
        member.reason = connection.link.problem or "it has not sent its tips yet"
    return member
