"""The methods that write data."""

import base64
from collections.abc import Sequence

from plait.core import writing
from plait.core.conflicts import ops_to_keep
from plait.core.crdts.interface import Op
from plait.core.draft import Draft
from plait.core.entry import Entry
from plait.core.errors import InvalidError, PlaitError, TimedOutError
from plait.core.graph import Node
from plait.core.replica import Replica
from plait.core.snapshot import nodes_of
from plait.core.text import parse_id
from plait.core.values import check_key
from plait.daemon.control.context import Context, handles
from plait.protocol.control import params as p
from plait.protocol.control import results as r
from plait.protocol.sending import BATCH_ENTRIES

# A join whose history brings nothing for this long has lost its inviter.
_JOIN_STALLED_S = 30.0


def wait_for_grant(context: Context, db: str) -> Replica:
    """A device that has just joined gets its grant with the history. Not inside a batch."""
    database = context.find(db)
    topic = context.device.sync.topic(database)
    while topic.sponsor:
        count = topic.replica.graph.count

        def has_moved(count: int = count) -> bool:
            return topic.replica.graph.count != count or not topic.sponsor

        if not context.wait(context.device.sync_changed, has_moved, _JOIN_STALLED_S):
            raise TimedOutError("this device is still joining, and its grant has not arrived yet")
    return context.engine.catch_up(database)


def draft_of(
    context: Context, replica: Replica, ops: Sequence[p.Op], parents: Sequence[Node] | None
) -> Draft:
    draft = Draft(context.engine, replica, parents)
    for op in ops:
        draft.apply(Op(op.op, op.store, op.key, op.value, op.type, op.path))
    return draft


@handles("commit")
def commit(context: Context, params: p.Commit) -> r.Committed:
    replica = context.replica(params.db)
    parents = None if params.parents is None else nodes_of(replica, params.parents, "parents")
    draft = draft_of(context, replica, params.ops, parents)
    for expected in params.expect or ():
        draft.expect(expected.store, expected.key, expected.version, expected.type)
    committed = r.Committed(draft.commit(params.note).id.hex(), draft.keys)
    # It is only that member's word, unsigned, so it cannot be a reason to refuse.
    if context.device.sync.topic(replica.id).revoked_by:
        committed.warning = "a member says that this device is revoked, so this write stays here"
    return committed


@handles("new_key")
def new_key(context: Context, _: p.Nothing) -> r.NewKey:
    return r.NewKey(context.engine.new_key())


@handles("keep")
def keep(context: Context, params: p.Keep) -> r.EntryRef:
    replica = wait_for_grant(context, params.db)
    check_key(params.key)
    draft = Draft(context.engine, replica, None)
    store = draft.store(params.store, params.type, void_too=True)
    chosen = replica.graph.require(parse_id(params.entry, "entry"))
    for op in ops_to_keep(replica, store, params.key, chosen):
        draft.apply(op)
    return r.EntryRef(draft.commit().id.hex())


@handles("entry.redo")
def redo(context: Context, params: p.OneEntry) -> r.EntryRef:
    replica = wait_for_grant(context, params.db)
    node = replica.graph.require(parse_id(params.id, "id"))
    return r.EntryRef(writing.redo(context.engine, replica, node).id.hex())


@handles("entry.add", "free")
def add(context: Context, params: p.EntryAdd) -> r.Added:
    entries: list[Entry] = []
    added = index = 0
    try:
        for index, text in enumerate(params.entries):  # noqa: B007
            entries.append(Entry(_from_base64(text)))
        batches = (entries[at : at + BATCH_ENTRIES] for at in range(0, len(entries), BATCH_ENTRIES))
        for _ in context.device.checkers.checked(batches, lambda batch: batch):
            pass
        with context.engine.batch():
            for index, entry in enumerate(entries):  # noqa: B007
                added += context.engine.admit(entry) is not None
    except InvalidError as error:
        raise _placed(error, index) from None
    return r.Added(added)


def _from_base64(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        raise InvalidError("it is not base64") from None


def _placed(error: PlaitError, index: int) -> PlaitError:
    error.args = (f"nothing was added, because of `entries[{index}]`: {error}",)
    return error
