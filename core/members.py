"""Creating a database, and the admin's writes to `_settings`."""

import os

from plait.core import cbor
from plait.core.answers import Member
from plait.core.engine import Engine
from plait.core.entry import ROOT, SETTINGS, EntryBuilder
from plait.core.errors import ForbiddenError, InvalidError, NotFoundError, quote
from plait.core.grants import (
    NO_ROLE,
    READ,
    REVOKED,
    WEAKEST_ADMIN,
    WRITE,
    parse_role,
    rank_above,
    role_name,
)
from plait.core.graph import Graph, Node, reach_of
from plait.core.keys import DeviceKey, is_identity
from plait.core.replica import Replica
from plait.core.text import parse_id, pick
from plait.core.values import check_key, encode_text
from plait.core.writing import (
    choose_parents,
    require_rank,
    require_rank_above,
    settings_payload,
    write,
)

RECOVERY_NAME = "recovery"
# Names travel in every handshake and list, and nobody reads a longer one.
MAX_NAME_BYTES = 255


def check_name(name: str, what: str) -> None:
    check_key(name, what)
    if len(name.encode()) > MAX_NAME_BYTES:
        raise InvalidError(f"{what} is longer than {MAX_NAME_BYTES} bytes")


def shortened(name: str) -> str:
    """A peer's name for itself, cut to what a grant can hold."""
    return name.encode()[:MAX_NAME_BYTES].decode(errors="ignore")


def _check_unused(engine: Engine, name: str, db: bytes | None = None) -> None:
    check_name(name, "the database's name")
    if any(replica.name == name and replica.id != db for replica in engine.readable()):
        raise InvalidError(f"this device has a database named {quote(name)} already")


def create(engine: Engine, name: str, device_name: str) -> tuple[bytes, DeviceKey]:
    """The new database's ID and its recovery key."""
    _check_unused(engine, name)
    encode_text(device_name, "the device's name")
    recovery = DeviceKey.generate()
    auth = {
        engine.key.id.hex(): {"role": "admin:1", "name": device_name},
        recovery.id.hex(): {"role": "admin:0", "name": RECOVERY_NAME},
    }
    builder = EntryBuilder()
    builder.write(*ROOT, cbor.encode_deterministic({"nonce": os.urandom(16).hex()}))
    builder.write(*SETTINGS, cbor.encode_deterministic({"name": name, "auth": auth}))
    root = builder.build(engine.key, engine.now_ms())
    with engine.batch():
        engine.admit(root)
    return root.id, recovery


def rename(engine: Engine, replica: Replica, name: str) -> Node:
    require_rank(replica, engine.key.id, WEAKEST_ADMIN, "rename")
    _check_unused(engine, name, replica.id)
    return write(engine, replica, settings_payload({"name": name}))


def name_of(replica: Replica, device: bytes) -> str:
    """The name in the device's greatest grant, preferring grants that count."""
    access, graph = replica.access, replica.graph
    named = [
        (
            access.grant_counts(index, grant),
            graph.order(graph.node(replica.settings_seqs[index])),
            grant.name,
        )
        for index, grant in access.grants_to.get(device, ())
    ]
    return max(named)[2] if named else ""


def member(replica: Replica, device: bytes) -> Member:
    role = role_name(min(replica.access.rank_now(device), REVOKED))
    return Member(device.hex(), name_of(replica, device), role or "")


def members(replica: Replica) -> list[Member]:
    """Strongest first. A device whose grants are all void is no member, and is left out."""
    access = replica.access
    ranked = sorted((access.rank_now(device), device) for device in access.grants_to)
    return [member(replica, device) for rank, device in ranked if rank != NO_ROLE]


def is_device(replica: Replica, key: bytes) -> bool:
    """Whether `key` may read, and is not the recovery key, which lives on paper."""
    rank = replica.access.rank_now(key)
    return rank <= READ and not (rank == 0 and name_of(replica, key) == RECOVERY_NAME)


def find_device(replica: Replica, text: str) -> bytes:
    """A member by name or ID prefix, or any device by its full ID."""
    if len(text) == 64 and all(letter in "0123456789abcdef" for letter in text):
        return parse_id(text, "device")
    access = replica.access
    names = {device: name_of(replica, device) for device in access.grants_to}
    # A replacement often has the name of the device that it replaces.
    if any(name == text and access.rank_now(key) <= READ for key, name in names.items()):
        names = {key: name for key, name in names.items() if access.rank_now(key) <= READ}
    try:
        return pick(text, names, "device", "member")
    except NotFoundError as error:
        raise NotFoundError(f"{error}; `device` needs the full ID of a new one") from None


def grantable_rank(replica: Replica, signer: bytes, role: str) -> int:
    """The rank of `role`, if the signer may grant it. `admin` is one below the signer."""
    if role == "admin":
        rank = min(replica.access.rank_now(signer) + 1, WEAKEST_ADMIN)
    else:
        rank = parse_role(role)
    require_rank(replica, signer, rank_above(rank), f"grant {role} in")
    return rank


def set_role(
    engine: Engine,
    replica: Replica,
    device: bytes,
    role: str,
    name: str | None = None,
    since: Node | None = None,
    key: DeviceKey | None = None,
) -> Node:
    if key and replica.access.rank_now(key.id) == NO_ROLE:
        raise ForbiddenError(f"that recovery key is not the one of {quote(replica.name)}")
    key = key or engine.key
    if not is_identity(device):
        raise InvalidError("`device` is no valid key: it is of small order or not canonical")
    rank = grantable_rank(replica, key.id, role)
    held = replica.access.rank_now(device)
    require_rank(replica, key.id, rank_above(held), f"change a device with {role_name(held)} in")
    if name is None:
        name = name_of(replica, device) or device.hex()[:8]
    else:
        check_name(name, "the device's name")
    payload = settings_payload({"auth": {device.hex(): {"role": role_name(rank), "name": name}}})
    if since is None:
        return write(engine, replica, payload, key=key)
    if rank <= WRITE:
        raise InvalidError("`since` needs the role `revoked` or `read`")
    graph = replica.graph
    suspects = _first_suspects(graph, device, since)
    parents = choose_parents(replica, key.id, _tips_without(graph, suspects))
    require_rank_above(replica, key.id, rank_above(min(rank, held)), reach_of(parents))
    with engine.batch():
        node = write(engine, replica, payload, parents, key=key)
        later = (s for first in suspects for s in graph.in_lane(first.lane, first.seq, node.seq))
        if not all(graph.node(seq).void for seq in later):
            raise ForbiddenError(
                "some of those entries were written under a role that this key does not outrank; "
                "a stronger admin, or the recovery key, must revoke"
            )
    return node


def _first_suspects(graph: Graph, device: bytes, since: Node) -> list[Node]:
    """In each of the device's lanes, the first entry that is no ancestor of `since`.

    A thief can sign on old parents, so entry order does not tell which entries came later.
    """
    if graph.signer(since) != device:
        raise InvalidError(f"`since` must be an entry of that device, and {since.id.hex()} is not")
    if not since.parents:
        raise InvalidError("`since` cannot be the root, which always counts")
    trusted = reach_of(map(graph.node, since.parents))
    return [
        graph.node(seq)
        for lane in graph.lanes_of[device]
        if (seq := next(graph.in_lane(lane, trusted.bound(lane) + 1, graph.count), 0))
    ]


def _tips_without(graph: Graph, suspects: list[Node]) -> list[Node]:
    """The tips of all that is none of the suspects and descends from none."""
    clean = []

    def onward(node: Node) -> list[int]:
        if any(node.has(suspect) for suspect in suspects):
            return node.parents
        clean.append(node.seq)
        return []

    for _ in graph.descend(graph.tips, onward):
        pass
    return graph.maximal(clean)
