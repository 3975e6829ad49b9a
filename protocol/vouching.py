"""Lets a refused device show that it is a member after all.

Roles follow from the `_settings` entries alone, and those link each other. So a device can show
just those, and we can tell whether its history would admit it before we reveal anything. That
earns it only a request for its entries; it gets nothing until they have passed the gate.
"""

from plait.core.access import Access, SettingsEntry
from plait.core.entry import Entry, check_signature
from plait.core.errors import InvalidError
from plait.core.grants import READ, grants_in
from plait.core.replica import Replica
from plait.protocol.frames import MAX_BATCH_ENTRIES, pack_entries, unpack_entries
from plait.protocol.messages import PeerError

# About four hundred grants, and within a small frame even if nothing compresses.
MAX_SHOWN_BYTES = 200 * 1024


def latest_settings(replica: Replica) -> bytes:
    raws, size_bytes = [], 0
    for seq in reversed(replica.settings_seqs[-MAX_BATCH_ENTRIES:]):
        raw = replica.graph.raw(seq)
        size_bytes += len(raw) + 4
        if size_bytes > MAX_SHOWN_BYTES:
            break
        raws.append(raw)
    return pack_entries(reversed(raws))


def would_admit(replica: Replica, device: bytes, packed: bytes) -> bool:
    """Whether `device` can read once the entries shown are added to those we hold.

    Nothing about them is reported to the sender, which must not learn that we hold the database.
    """
    access = Access(replica.access.entries)
    try:
        for entry in map(Entry, unpack_entries(packed, MAX_SHOWN_BYTES)):
            is_new = entry.tag == replica.id and entry.id not in access.index_of
            if not (is_new and entry.settings and entry.identity in access.grants_to):
                continue
            grants = grants_in(entry)
            if grants is not None and all(link in access.index_of for link in entry.settings):
                check_signature(entry)
                ancestors = access.closure(entry.settings)
                access.append(SettingsEntry(entry.id, entry.identity, ancestors, grants))
        if access.rank_now(device) > READ:
            return False
        # This works the roles out afresh for each entry, so a revoked key must not get this far.
        for shown in access.entries[len(replica.access.entries) :]:
            access.check_valid(shown.signer, shown.ancestors, shown.grants)
    except (InvalidError, PeerError):
        return False
    return True
