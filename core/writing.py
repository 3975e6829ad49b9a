"""Turns deltas into this device's next entry: chooses parents, links, signs and admits."""

from collections.abc import Mapping, Sequence

from plait.core import cbor
from plait.core.engine import Engine
from plait.core.entry import SETTINGS, Entry, EntryBuilder
from plait.core.entry_layout import MAX_LINKS
from plait.core.errors import ForbiddenError, InvalidError, quote
from plait.core.grants import REVOKED, WRITE, shortfall
from plait.core.graph import Node, Reach, reach_of
from plait.core.keys import DeviceKey
from plait.core.replica import Replica, refs_of

Payload = Mapping[tuple[str, str], bytes]


def settings_payload(delta: Mapping[str, object]) -> Payload:
    return {SETTINGS: cbor.encode_deterministic(delta)}


def require_rank(replica: Replica, signer: bytes, needed: int, action: str) -> None:
    """Refuse what would be void at once, as well as what would be invalid."""
    held = replica.access.rank_now(signer)
    if held > needed:
        hint = "; an admin must grant it a role again" if held == REVOKED else ""
        raise ForbiddenError(
            f"to {action} {quote(replica.name)} this key {shortfall(needed, held)}{hint}"
        )


def require_rank_above(replica: Replica, signer: bytes, needed: int, below: Reach) -> None:
    """A role that was taken away and granted again does not reach back to older parents."""
    access, settings = replica.access, replica.stores.get(*SETTINGS)
    tips = replica.stores.tips_within(settings, below)
    if settings and tips is not settings.tips:
        ancestors = access.closure(replica.graph.node(seq).id for seq in tips)
        held = access.rank(signer, access.everything, ancestors)
        if held > needed:
            raise ForbiddenError(f"on those parents this key {shortfall(needed, held)}")


def choose_parents(replica: Replica, signer: bytes, tips: list[Node]) -> list[Node]:
    """All of `tips` if an entry can link them; else first those that keep the signer's standing."""
    if len(tips) <= MAX_LINKS:
        return tips
    graph = replica.graph
    tips = sorted(tips, key=graph.order, reverse=True)
    wanted = [replica.settings_seqs[index] for index, _ in replica.access.grants_to.get(signer, ())]
    if own_lanes := graph.lanes_of.get(signer):
        wanted.append(max(graph.lanes[lane].head for lane in own_lanes))
    above = (next((tip for tip in tips if graph.covers(tip, seq)), tips[0]) for seq in wanted[::-1])
    return list({tip.seq: tip for tip in (*above, *tips)}.values())[:MAX_LINKS]


def write(
    engine: Engine,
    replica: Replica,
    payload: Payload,
    parents: Sequence[Node] | None = None,
    note: str | None = None,
    key: DeviceKey | None = None,
) -> Node:
    key = key or engine.key
    # A batch that failed since the caller began has left its entries in the caller's replica.
    replica = engine.replica(replica.id)
    graph, stores = replica.graph, replica.stores
    if parents is None:
        parents = choose_parents(replica, key.id, graph.tip_nodes())
    elif len(parents) > MAX_LINKS:
        raise InvalidError(f"an entry has at most {MAX_LINKS} parents")
    below = reach_of(parents)
    skips = graph.skips(parents)
    builder = EntryBuilder(
        tag=replica.id,
        clock=skips[0].clock + 1,
        next=[parent.id for parent in parents],
        refs=refs_of(parents, skips),
        settings=stores.links(stores.tips_within(stores.get(*SETTINGS), below)),
        note=note,
    )
    for store, data in payload.items():
        builder.write(*store, data, stores.links(stores.tips_within(stores.get(*store), below)))
    time = engine.now_ms()
    with engine.batch():
        # An equal commit on the same parents is stored already, and this one must be a second.
        while not (node := engine.admit(builder.build(key, time))):
            time += 1
        engine.settle(replica.id)
    return node


def redo(engine: Engine, replica: Replica, node: Node) -> Node:
    """Write the deltas of a void entry again, as this device's own."""
    if not node.void:
        raise InvalidError(f"entry {node.id.hex()} is not void, so its changes are in the state")
    require_rank(replica, engine.key.id, WRITE, "write to")
    payload = {}
    for delta in Entry(replica.graph.raw(node.seq)).payload:
        types = replica.stores.types_of(delta.name)
        if types and delta.type not in types:
            raise InvalidError(f"store {quote(delta.name)} has another type now")
        payload[delta.name, delta.type] = delta.data
    return write(engine, replica, payload, note=f"redo of {node.id.hex()}")
