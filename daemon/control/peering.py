"""The methods that find, test and list peers."""

from functools import partial

from plait.config.addresses import format_address, parse_address
from plait.core import members
from plait.core.errors import InvalidError, NotFoundError, StorageError, quote
from plait.core.text import pick
from plait.daemon.control.context import Context, handles
from plait.protocol.control import params as p
from plait.protocol.control import results as r


@handles("nearby", "slow")
def nearby(context: Context, _: p.Nothing) -> r.Nearby:
    return context.in_loop(context.services.reaching.nearby)


@handles("peer.check", "slow")
def check(context: Context, params: p.PeerCheck) -> r.Reachability:
    with context.engine.lock:
        names = {
            device: members.name_of(replica, device)
            for replica in context.engine.readable()
            for device in replica.access.grants_to
        }
    device = pick(params.device, names, "device", "member")
    return context.in_loop(partial(context.services.reaching.check, device))


@handles("peer.list", "free")
def peer_list(context: Context, _: p.Nothing) -> r.StaticPeers:
    configured = context.device.settings.peers
    addresses = context.services.dialler.static_addresses()
    return r.StaticPeers(
        [r.StaticPeer(at, "settings" if at in configured else "added") for at in addresses]
    )


def _address(text: str) -> str:
    try:
        host, port = parse_address(text)
    except ValueError as error:
        raise InvalidError(str(error)) from None
    if port == 0:
        raise InvalidError(f"{quote(text)} has port 0, which cannot be dialled")
    return format_address(host, port)


def _set_added(context: Context, addresses: list[str]) -> None:
    book = context.device.book
    before, book.pages.added_peers = book.pages.added_peers, addresses
    try:
        book.save()
    except StorageError:
        book.pages.added_peers = before
        raise
    context.device.on_members_change()


@handles("peer.add")
def peer_add(context: Context, params: p.OnePeer) -> r.Done:
    address = _address(params.address)
    context.services.dialler.removed.discard(address)
    _set_added(context, list(dict.fromkeys([*context.device.book.pages.added_peers, address])))
    return r.Done()


@handles("peer.remove")
def peer_remove(context: Context, params: p.OnePeer) -> r.Done:
    """One from the settings stays away until they are read again."""
    address, dialler = _address(params.address), context.services.dialler
    if address not in dialler.static_addresses():
        raise NotFoundError(f"{address} is no static peer")
    dialler.removed.add(address)
    _set_added(context, [at for at in context.device.book.pages.added_peers if at != address])
    context.in_loop_soon(partial(dialler.drop, parse_address(address)))
    return r.Done()
