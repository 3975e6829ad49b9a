"""A slow, direct reading of docs/format.md, which shares no code with `plait.core`.

Ancestors are sets, a state is a fold from empty, and a role is found by recursion. IDs are bytes,
a store is `(name, type)`, and a key is anything with `id` and `sign`.
"""

import hashlib
import math
from collections import namedtuple
from collections.abc import Mapping
from functools import lru_cache

import cbor2
from cbor2 import CBORTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

GONE = cbor2.undefined
ROOT = ("_root", "kv")
SETTINGS = ("_settings", "doc")
#: Strongest first.
ROLES = [*(f"admin:{number}" for number in range(1000)), "write", "read", "revoked"]
STRENGTH = {role: place for place, role in enumerate(ROLES)}
ANY_ADMIN = "admin:999"
REPLACEMENT = 28780
LINK = bytes.fromhex("0001711220")

#: `writes` maps a store to its parents and its delta's bytes; `grants` maps a key to a role.
Parsed = namedtuple("Parsed", "id raw clock signer next refs settings writes grants time")


class Key:
    """The same name always gives the same key."""

    def __init__(self, name):
        self.name = name
        self.seed = hashlib.sha256(name.encode()).digest()
        private = Ed25519PrivateKey.from_private_bytes(self.seed)
        self.id = private.public_key().public_bytes_raw()
        self.sign = private.sign

    def __repr__(self):
        return f"Key({self.name!r})"


def encode(value):
    return cbor2.dumps(value, canonical=True)


def decode(data):
    return _thaw(cbor2.loads(data))


def _thaw(value):
    if isinstance(value, CBORTag):
        return CBORTag(value.tag, _thaw(value.value))
    if isinstance(value, Mapping):
        return {key: _thaw(inner) for key, inner in value.items()}
    return [_thaw(inner) for inner in value] if isinstance(value, list | tuple) else value


def id_of(raw):
    return hashlib.sha256(raw).digest()


def links(ids):
    return [CBORTag(42, LINK + entry_id) for entry_id in sorted(set(ids), reverse=True)]


def signed(fields, key):
    unsigned = {name: value for name, value in fields.items() if name != "sig"}
    return encode({**unsigned, "sig": key.sign(b"plait entry v1\0" + encode(unsigned))})


def replacing(fields):
    return CBORTag(REPLACEMENT, fields)


def granting(*pairs):
    """The writes of an entry that grants each `(key, role)`."""
    auth = {key.id.hex(): {"role": role, "name": getattr(key, "name", "")} for key, role in pairs}
    return {SETTINGS: {"auth": auth}}


def parse(raw):
    def ids(found):
        return [link.value[len(LINK) :] for link in found]

    fields = decode(raw)
    meta = fields["meta"]
    writes = {(d["name"], d["type"]): (ids(d["parents"]), d["data"]) for d in fields["payload"]}
    auth = decode(writes[SETTINGS][1]).get("auth", {}) if SETTINGS in writes else {}
    grants = {bytes.fromhex(key): record["role"] for key, record in auth.items()}
    linked = ids(fields["next"]), ids(fields["refs"]), ids(meta["settings"])
    head = id_of(raw), raw, fields["clock"], fields["identity"]
    return Parsed(*head, *linked, writes, grants, meta["time"])


def outranking(role):
    """The weakest role that outranks `role`; None for the strongest of all."""
    return ROLES[min(STRENGTH[role] - 1, STRENGTH[ANY_ADMIN])] if STRENGTH[role] else None


class Model:
    """One database. `add` trusts its caller; `is_valid` is the access step of admission."""

    def __init__(self, raws=(), max_links=1024):
        self.entries = {}
        #: For each entry, its ancestors without itself.
        self.ancestors = {}
        self.max_links = max_links
        self.id = None
        self._rule = None
        for raw in raws:
            self.add(raw)

    def create(self, founder, *grants, name="notes"):
        """Add a root that makes `founder` admin:1, and return its ID."""
        settings = granting((founder, "admin:1"), *grants)[SETTINGS] | {"name": name}
        return self.write(founder, [], {ROOT: {"nonce": name}, SETTINGS: settings})

    def add(self, raw):
        entry = parse(raw)
        self.ancestors[entry.id] = self.closure(entry.next)
        self.entries[entry.id] = entry
        self.id = self.id or entry.id
        self._rule = None
        return entry.id

    def write(self, key, parents=None, writes=None):
        """Forge an entry and add it. Returns its ID."""
        return self.add(self.forge(key, parents, writes))

    def raws(self, ids=None):
        """By default all, in the order they were added."""
        return [self.entries[entry_id].raw for entry_id in (self.entries if ids is None else ids)]

    # The graph

    def closure(self, tips=None):
        if tips is None:
            return frozenset(self.entries)
        return frozenset(tips).union(*(self.ancestors[tip] for tip in tips))

    def order(self, entry_id):
        entry = self.entries[entry_id]
        return entry.clock, entry.signer, entry.id

    def tips(self):
        return set(self.entries).difference(*(entry.next for entry in self.entries.values()))

    def stores(self):
        return {store for entry in self.entries.values() for store in entry.writes}

    def store_tips(self, store, tips=None):
        writers = [e for e in map(self.entries.get, self.closure(tips)) if store in e.writes]
        return {e.id for e in writers}.difference(*(e.writes[store][0] for e in writers))

    def boundary(self, tops, store=None):
        """The greatest entry that lies on every path down from `tops`, or None."""

        def parents(entry_id):
            entry = self.entries[entry_id]
            return entry.writes[store][0] if store else entry.next

        on_every_path = {}
        for entry_id in sorted(self.closure(tops), key=self.order):
            if not store or store in self.entries[entry_id].writes:
                below = [on_every_path[parent] for parent in parents(entry_id)] or [set()]
                on_every_path[entry_id] = set.intersection(*below) | {entry_id}
        shared = set.intersection(*(on_every_path[top] for top in tops))
        return max(shared, key=self.order, default=None)

    def refs(self, parents):
        spine, above = {}, parents
        while above:
            greatest = self.entries[max(above, key=self.order)]
            spine[greatest.clock], above = greatest.id, greatest.next
        clock = len(spine)
        steps = (2**k for k in range(1, clock.bit_length()))
        return {spine[clock - step] for step in steps if clock % step == 0}.difference(parents)

    def fields(self, key, parents, writes):
        """An unsigned entry with all that `parents` imply. A delta is bytes, or is encoded here."""

        def tips_of(store):
            return links(sorted(self.store_tips(store, parents), key=self.order)[-self.max_links :])

        return {
            "v": 1,
            "tag": self.id if parents else b"",
            "clock": max((self.entries[parent].clock + 1 for parent in parents), default=0),
            "identity": key.id,
            "next": links(parents),
            "refs": links(self.refs(parents)),
            "payload": [
                {
                    "name": store[0],
                    "type": store[1],
                    "parents": tips_of(store),
                    "data": delta if isinstance(delta, bytes) else encode(delta),
                }
                for store, delta in sorted(writes.items(), key=lambda item: item[0])
            ],
            "meta": {"settings": tips_of(SETTINGS), "time": len(self.entries)},
        }

    def forge(self, key, parents=None, writes=None):
        """A signed entry on any parents, by default the tips, whether or not `key` may write."""
        parents = list(self.tips() if parents is None else parents)
        return signed(self.fields(key, parents, writes or {}), key)

    # Access

    def is_valid(self, raw):
        entry = parse(raw)
        if not entry.next:
            return entry.grants.get(entry.signer, "").startswith("admin:")
        ancestors = self.closure(entry.next)
        rule = _Rule(self, ancestors)
        targets = (rule.role(key, ancestors) for key in entry.grants)
        needs = [_needs(entry), *map(outranking, [*entry.grants.values(), *filter(None, targets)])]
        return all(rule.holds(entry.signer, role, None, ancestors) for role in needs)

    def _rule_now(self):
        self._rule = self._rule or _Rule(self, self.closure())
        return self._rule

    def counts(self, entry_id):
        entry, rule = self.entries[entry_id], self._rule_now()
        needs = [_needs(entry), *map(outranking, entry.grants.values())]
        return not entry.next or all(rule.signer_holds(entry, role) for role in needs)

    def void(self):
        return {entry_id for entry_id in self.entries if not self.counts(entry_id)}

    def roles(self):
        """What each key would hold at a new entry on all tips. Keys with no role are left out."""
        keys = {key for entry in self.entries.values() for key in entry.grants}
        found = {key: self._rule_now().role(key, self.closure()) for key in keys}
        return {key: role for key, role in found.items() if role}

    # State

    def writers(self, store, tips=None):
        """The entries that count and write the store, in entry order."""
        found = (e for e in self.closure(tips) if store in self.entries[e].writes)
        return sorted(filter(self.counts, found), key=self.order)

    def delta(self, store, entry_id):
        """The delta of a built-in type; empty if it is broken."""
        return _read_delta(store[1], self.entries[entry_id].writes[store][1])

    def fold(self, store, writers):
        cells = {}
        for entry_id in writers:
            for key, change in self.delta(store, entry_id).items():
                cells[key] = _MERGE[store[1]](cells.get(key, GONE), change)
        show = _show_set if store[1] == "set" else _without_tombstones
        return {key: show(cell) for key, cell in cells.items()}

    def state(self, store, tips=None, deleted=False):
        """Each key's value in a store of a built-in type; with `deleted`, tombstones as `GONE`."""
        state = self.fold(store, self.writers(store, tips))
        return {key: value for key, value in state.items() if deleted or value is not GONE}

    def history(self, store, key):
        """`(entry, value on its own branch, void)` for each write to the key, newest first."""
        found = [e for e in self.entries if store in self.entries[e].writes]
        versions = []
        for entry_id in sorted(found, key=self.order, reverse=True):
            if key in self.delta(store, entry_id):
                writers = [*self.writers(store, self.entries[entry_id].next), entry_id]
                value = self.fold(store, writers)[key]
                versions.append((entry_id, value, not self.counts(entry_id)))
        return versions

    def unseen_writes(self, store, key):
        """The writes to the key that count and that no other has seen, winner first."""
        found = [e for e in self.writers(store) if key in self.delta(store, e)]
        return [e for e in found[::-1] if not any(e in self.ancestors[other] for other in found)]


def _needs(entry):
    return ANY_ADMIN if SETTINGS in entry.writes else "write"


class _Rule:
    """Who holds what, over the entries `known`."""

    def __init__(self, model, known):
        self._model = model
        self._granting = [model.entries[e] for e in known if model.entries[e].grants]
        self._answers = {}

    def signer_holds(self, entry, role):
        if (entry.id, role) not in self._answers:
            ancestors = self._model.ancestors[entry.id]
            self._answers[entry.id, role] = self.holds(entry.signer, role, entry.id, ancestors)
        return self._answers[entry.id, role]

    def holds(self, key, wanted, at, ancestors):
        """`at` is None for an entry that is not among those known."""
        if wanted is None:
            return False
        below = self._model.ancestors
        grants = [entry for entry in self._granting if key in entry.grants]
        for grant in grants:
            role = grant.grants[key]
            if grant.id not in ancestors or STRENGTH[role] > STRENGTH[wanted]:
                continue
            if grant.next and not self.signer_holds(grant, outranking(role)):
                continue
            while STRENGTH[role] <= STRENGTH[wanted]:
                cuts = [
                    cut.grants[key]
                    for cut in grants
                    if STRENGTH[cut.grants[key]] > STRENGTH[role]
                    and cut.id not in below[grant.id]
                    and cut.id != at
                    and at not in below[cut.id]
                    and self.signer_holds(cut, outranking(role))
                ]
                if not cuts:
                    return True
                role = cuts[0]
        return False

    def role(self, key, ancestors):
        granted = {entry.grants[key] for entry in self._granting if key in entry.grants}
        held = (role for role in granted if self.holds(key, role, None, ancestors))
        return min(held, key=STRENGTH.get, default=None)


@lru_cache(maxsize=4096)
def _read_delta(type_name, data):
    try:
        delta = decode(data)
    except cbor2.CBORDecodeError:
        return {}
    is_sound = type(delta) is dict and all(
        type(key) is str and 0 < len(key.encode()) <= 4096 and _IS_CHANGE[type_name](change)
        for key, change in delta.items()
    )
    return delta if is_sound and encode(delta) == data else {}


def _is_json(value, room=100):
    if type(value) is dict:
        return all(type(key) is str for key in value) and _is_json(list(value.values()), room)
    if type(value) is list:
        return room > 0 and all(_is_json(inner, room - 1) for inner in value)
    if type(value) is float:
        return math.isfinite(value)
    return value is None or type(value) in (bool, int, str)


def _is_value(change):
    return change is GONE or _is_json(change)


def _is_doc_change(change, room=100):
    if type(change) is CBORTag and change.tag == REPLACEMENT and type(change.value) is dict:
        change = change.value
    if type(change) is not dict:
        return change is GONE or _is_json(change, room)
    return room > 0 and all(
        type(k) is str and _is_doc_change(v, room - 1) for k, v in change.items()
    )


def _is_set_change(change):
    def is_edit(member, edit):
        try:
            value = decode(member)
        except cbor2.CBORDecodeError:
            return False
        return (
            _is_json([value])
            and encode(value) == member
            and [type(dots) for dots in edit] == [list, list]
            and all(type(dot) is bytes and len(dot) == 8 for dots in edit for dot in dots)
        )

    return (
        type(change) is list
        and [type(part) for part in change] == [bool, dict]
        and all(
            type(m) is bytes and type(e) is list and is_edit(m, e) for m, e in change[1].items()
        )
    )


def _merge_doc(old, change):
    if type(change) is CBORTag:
        return _merge_doc({}, change.value)
    if type(change) is not dict:
        return change
    old = old if type(old) is dict else {}
    return old | {key: _merge_doc(old.get(key), inner) for key, inner in change.items()}


def _without_tombstones(value):
    if type(value) is not dict:
        return value
    return {key: _without_tombstones(inner) for key, inner in value.items() if inner is not GONE}


def _merge_counter(old, change):
    return change if change is GONE or old is GONE else old + change


def _merge_set(old, change):
    deleted, edits = change
    removed = {(member, dot) for member, (dots, _) in edits.items() for dot in dots}
    added = {(member, dot) for member, (_, dots) in edits.items() for dot in dots}
    return deleted, ((set() if old is GONE else old[1]) - removed) | added


def set_order(member):
    if member is None or type(member) is bool:
        return 0, -1 if member is None else member, b""
    if type(member) in (int, float):
        return 1, member, encode(member)
    return (2, member, b"") if type(member) is str else (3, 0, encode(member))


def _show_set(cell):
    deleted, dotted = cell
    members = sorted(map(decode, {member for member, _ in dotted}), key=set_order)
    return GONE if deleted and not members else members


_IS_CHANGE = {
    "kv": _is_value,
    "table": _is_value,
    "doc": _is_doc_change,
    "counter": lambda change: change is GONE or type(change) is int,
    "set": _is_set_change,
}
_MERGE = {
    "kv": lambda old, change: change,
    "table": lambda old, change: change,
    "doc": _merge_doc,
    "counter": _merge_counter,
    "set": _merge_set,
}
