"""The methods for members, tickets and offers."""

import ipaddress
from functools import partial

from plait.core import members
from plait.core.answers import Member
from plait.core.database import Database
from plait.core.entry import Entry
from plait.core.errors import InvalidError
from plait.core.grants import role_name
from plait.core.text import pick
from plait.daemon.book import Address
from plait.daemon.control.context import Context, handles
from plait.daemon.control.writes import wait_for_grant
from plait.daemon.discovery import local_addresses
from plait.protocol import invitations
from plait.protocol.control import params as p
from plait.protocol.control import results as r
from plait.protocol.joining import Offer
from plait.protocol.tickets import MAX_ADDRESSES, Ticket, format_ticket, parse_ticket

_ACCEPT_S = 20.0


@handles("member.list")
def member_list(context: Context, params: p.OneDb) -> dict[str, list[Member]]:
    return {"members": members.members(context.replica(params.db))}


@handles("member.set")
def member_set(context: Context, params: p.MemberSet) -> r.EntryRef:
    # The recovery key must work on a device whose own grant never comes.
    replica = (
        context.replica(params.db) if params.recovery_key else wait_for_grant(context, params.db)
    )
    device, name = members.find_device(replica, params.device), params.name
    if name is None and not members.name_of(replica, device):
        name = _known_name(context, device)
    entry = Database(context.engine, replica.id).set_member(
        device.hex(), params.role, name=name, since=params.since, recovery_key=params.recovery_key
    )
    return r.EntryRef(entry)


def _known_name(context: Context, device: bytes) -> str | None:
    if device == context.device.id:
        return context.device.settings.name
    known = context.services.peers.known.get(device) or context.device.book.contact(device)
    name = known.name if known else context.services.reaching.names.get(device, "")
    return members.shortened(name) or None


@handles("member.grants")
def member_grants(context: Context, params: p.OneMember) -> r.Grants:
    replica = context.replica(params.db)
    device, access = members.find_device(replica, params.device), replica.access
    grants = [
        r.Grant(
            entry.id.hex(),
            Entry(replica.graph.raw(replica.settings_seqs[index])).time,
            r.Named(grant.device.hex(), grant.name),
            role_name(grant.rank) or "",
            not access.grant_counts(index, grant),
        )
        for index, entry in enumerate(access.entries)
        if entry.signer == device
        for grant in entry.grants
    ]
    member = members.member(replica, device)
    return r.Grants(r.Member(member.id, member.name, member.role), grants)


def _own_addresses(listen: Address) -> list[Address]:
    host, port = listen
    if not ipaddress.ip_address(host).is_unspecified:
        return [listen]
    hosts = [each for each in local_addresses() if host == "::" or ":" not in each]
    return [(each, port) for each in hosts[:MAX_ADDRESSES] or ["127.0.0.1"]]


@handles("invite")
def invite(context: Context, params: p.Invite) -> r.Invitation:
    replica = wait_for_grant(context, params.db)
    invitation, secret = invitations.invite(context.engine, replica, params.role, params.expires_in)
    ticket = Ticket(replica.id, context.device.id, secret, _own_addresses(context.services.listen))
    return r.Invitation(
        format_ticket(ticket), invitation.id.hex(), invitation.role, invitation.expires_ms
    )


@handles("ticket.list")
def ticket_list(context: Context, params: p.AnyDb) -> r.Tickets:
    tickets = [
        r.TicketInfo(
            each.id.hex(), r.Named(replica.id.hex(), replica.name), each.role, each.expires_ms
        )
        for replica in context.replicas(params.db)
        for each in invitations.open_invitations(context.engine, replica.id)
    ]
    return r.Tickets(sorted(tickets, key=lambda ticket: ticket.expires))


@handles("ticket.cancel")
def ticket_cancel(context: Context, params: p.TicketCancel) -> r.Done:
    engine = context.engine
    owners = {
        each.id: db for db in engine.numbers for each in invitations.open_invitations(engine, db)
    }
    chosen = pick(params.id, {each: each.hex() for each in owners}, "id", "open ticket")
    invitations.cancel(engine, owners[chosen], chosen)
    return r.Done()


def _join(
    context: Context,
    db: bytes,
    inviter: bytes,
    secret: bytes,
    hints: list[Address],
    timeout_s: float,
) -> r.Named:
    context.in_loop(partial(context.services.reaching.join, db, inviter, secret, hints, timeout_s))
    with context.engine.lock:
        context.device.refresh_members()
        return r.Named(db.hex(), context.name_of(context.engine.replica(db)))


@handles("join", "slow")
def join(context: Context, params: p.Join) -> r.Named:
    ticket = parse_ticket(params.ticket)
    if ticket.inviter == context.device.id:
        raise InvalidError("this device made that ticket; use it on the other device")
    return _join(
        context, ticket.db, ticket.inviter, ticket.secret, ticket.addresses, params.timeout
    )


def offers(context: Context) -> list[r.Offer]:
    return [
        r.Offer(each.db.hex(), each.name, each.role, r.Named(each.device.hex(), each.device_name))
        for each in _latest_offers(context).values()
    ]


def _latest_offers(context: Context) -> dict[bytes, Offer]:
    return {offer.db: offer for offer in context.device.sync.joining.offers()}


def _offer(context: Context, text: str) -> Offer:
    with context.engine.lock:
        found = _latest_offers(context)
    return found[pick(text, {db: offer.name for db, offer in found.items()}, "db", "offer of")]


@handles("offer.list")
def offer_list(context: Context, _: p.Nothing) -> r.Offers:
    return r.Offers(offers(context))


@handles("offer.accept", "slow")
def offer_accept(context: Context, params: p.OneDb) -> r.Named:
    offer = _offer(context, params.db)
    return _join(
        context, offer.db, offer.device, b"", [offer.address] if offer.address else [], _ACCEPT_S
    )


@handles("offer.decline")
def offer_decline(context: Context, params: p.OneDb) -> r.Done:
    context.device.sync.joining.declined.add(_offer(context, params.db).db)
    return r.Done()
