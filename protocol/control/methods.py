"""Every method of the control socket, with its parameters and its result."""

from typing import Any, NamedTuple

from plait.protocol.control import params as p
from plait.protocol.control import results as r


class Method(NamedTuple):
    params: type[p.Params]
    result: Any
    summary: str


METHODS = {
    "status": Method(p.Nothing, r.Status, "This device, its peers, and how each database stands."),
    "rpc.discover": Method(p.Nothing, dict[str, Any], "The OpenRPC document of this socket."),
    "db.create": Method(p.Create, r.Created, "Create a database; its recovery key is shown once."),
    "db.list": Method(p.Nothing, r.Databases, "The databases on this device."),
    "db.info": Method(p.OneDb, r.DatabaseInfo, "One database's role, tips and stores."),
    "db.rename": Method(p.Rename, r.EntryRef, "Rename a database for all its members."),
    "db.leave": Method(p.OneDb, r.Done, "Delete the local copy of a database."),
    "db.verify": Method(p.Verify, r.Verified, "Check every entry and refold every store."),
    "invite": Method(p.Invite, r.Invitation, "Make a ticket that admits one device."),
    "join": Method(p.Join, r.Named, "Redeem a ticket; the history follows the answer."),
    "ticket.list": Method(p.AnyDb, r.Tickets, "The tickets that can still be redeemed here."),
    "ticket.cancel": Method(p.TicketCancel, r.Done, "Make a ticket useless."),
    "nearby": Method(p.Nothing, r.Nearby, "The devices that announce themselves on the network."),
    "offer.list": Method(p.Nothing, r.Offers, "The databases offered to this device."),
    "offer.accept": Method(p.OneDb, r.Named, "Join an offered database."),
    "offer.decline": Method(p.OneDb, r.Done, "Hide an offer until the daemon restarts."),
    "commit": Method(p.Commit, r.Committed, "Write one atomic entry; answered once on disk."),
    "new_key": Method(p.Nothing, r.NewKey, "A time-sortable key, as `insert` generates."),
    "get": Method(p.Get, r.Value, "Read one key."),
    "scan": Method(p.Scan, r.Page, "Read a page of keys in key order."),
    "watch": Method(p.Watch, r.Subscribed, "Start `change` notifications."),
    "unwatch": Method(p.Unwatch, r.Done, "End a subscription."),
    "history": Method(p.History, r.Versions, "Every write to a key, newest first."),
    "conflicts": Method(p.Conflicts, r.ConflictList, "Concurrent writes that nobody has settled."),
    "keep": Method(p.Keep, r.EntryRef, "Write again the version of a key that an entry wrote."),
    "log": Method(p.Log, r.LogPage, "A page of entries in entry order."),
    "entry.get": Method(p.OneEntry, r.EntryBytes, "One entry's bytes."),
    "entry.add": Method(p.EntryAdd, r.Added, "Admit entries, all or none."),
    "entry.export": Method(p.EntryExport, r.Exported, "A page of a database's entries, as bytes."),
    "entry.redo": Method(p.OneEntry, r.EntryRef, "Write a void entry's changes as one's own."),
    "merge_base": Method(p.MergeBase, r.Boundary, "The entry that every path below passes."),
    "member.list": Method(p.OneDb, r.Members, "The devices with a grant, revoked ones too."),
    "member.set": Method(p.MemberSet, r.EntryRef, "Grant a role, or revoke."),
    "member.grants": Method(p.OneMember, r.Grants, "The grants and revocations a device signed."),
    "sync.pause": Method(p.AnyDb, r.Done, "Stop syncing one database, or all."),
    "sync.resume": Method(p.AnyDb, r.Done, "Sync again."),
    "sync.wait": Method(p.SyncWait, r.Tips, "Wait until every connected member is in step."),
    "peer.list": Method(p.Nothing, r.StaticPeers, "The static addresses that the daemon dials."),
    "peer.add": Method(p.OnePeer, r.Done, "Dial an address, now and after restarts."),
    "peer.remove": Method(p.OnePeer, r.Done, "Stop dialling a static address."),
    "peer.check": Method(p.PeerCheck, r.Reachability, "Try to reach a member now."),
}
