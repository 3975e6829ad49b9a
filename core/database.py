"""The public face of one database. Entry, database and device IDs are lowercase hex."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from plait.core import members
from plait.core.answers import Conflict, Item, Member, Value, Version
from plait.core.conflicts import conflicts_in
from plait.core.crdts.interface import Crdt, Op, State
from plait.core.crdts.registry import BUILT_IN, require_crdt
from plait.core.draft import Draft
from plait.core.engine import Engine
from plait.core.errors import InvalidError
from plait.core.history import writes_to
from plait.core.keys import parse_recovery_key
from plait.core.replica import Replica
from plait.core.snapshot import Snapshot, nodes_of
from plait.core.text import parse_id
from plait.core.values import check_key
from plait.core.writing import choose_parents

_PAGE_KEYS = 1000


def _all_pages(
    snapshot: Snapshot, store: str, type: str | None, prefix: str, where: Mapping[str, Any] | None
) -> list[Item]:
    page = snapshot.scan(store, type, prefix, None, _PAGE_KEYS, where, False)
    items = page.items
    while page.next is not None:
        page = snapshot.scan(store, type, prefix, page.next, _PAGE_KEYS, where, False)
        items += page.items
    return items


class Transaction:
    """Ops that become one entry. Reads see the ops so far. Made by `Database.transaction`."""

    def __init__(self, draft: Draft) -> None:
        self._open_draft: Draft | None = draft
        #: The entry's ID, once the `with` block has ended; None if it wrote nothing.
        self.entry: str | None = None

    @property
    def _draft(self) -> Draft:
        if self._open_draft is None:
            raise InvalidError("the transaction has ended")
        return self._open_draft

    def apply(self, op: Op) -> None:
        # What cannot be copied is no JSON value, and the draft refuses it by name.
        with suppress(RecursionError, TypeError):
            op = copy.deepcopy(op)
        self._draft.apply(op)

    def put(self, store: str, key: str, value: Any) -> None:
        self.apply(Op("put", store, key, value))

    def delete(self, store: str, key: str) -> None:
        self.apply(Op("delete", store, key))

    def insert(self, store: str, row: Any) -> str:
        """Returns the row's key."""
        self.apply(Op("insert", store, value=row))
        return self._draft.keys[-1]

    def expect(self, store: str, key: str, version: str | None, type: str | None = None) -> None:
        """Raise `ConflictError` unless the key has this version now; None means absent."""
        self._draft.expect(store, key, version, type)

    def get(
        self, store: str, key: str, *, path: Sequence[str] | None = None, type: str | None = None
    ) -> Value:
        return self._draft.get(store, key, path, type)

    def scan(
        self,
        store: str,
        *,
        prefix: str = "",
        where: Mapping[str, Any] | None = None,
        type: str | None = None,
    ) -> list[Item]:
        return _all_pages(self._draft, store, type, prefix, where)


class Database:
    """Made by `Storage`. Any thread may use it; calls take turns."""

    def __init__(self, engine: Engine, db: bytes) -> None:
        self._engine = engine
        self._id = db
        self.id = db.hex()

    @contextmanager
    def _replica(self) -> Iterator[Replica]:
        with self._engine.lock:
            yield self._engine.catch_up(self._id)

    @contextmanager
    def _snapshot(self, at: Sequence[str] | None) -> Iterator[Snapshot]:
        with self._replica() as replica:
            yield Snapshot(replica, None if at is None else nodes_of(replica, at, "at"))

    @property
    def name(self) -> str:
        with self._replica() as replica:
            return replica.name

    def tips(self) -> list[str]:
        with self._replica() as replica:
            return sorted((tip.id.hex() for tip in replica.graph.tip_nodes()), reverse=True)

    def store_tips(
        self, store: str, *, at: Sequence[str] | None = None, type: str | None = None
    ) -> list[str]:
        """The tips of one store, among all entries or among `at` and their ancestors."""
        with self._snapshot(at) as snapshot:
            tips = snapshot.store_tips(snapshot.store(store, type, void_too=True))
            return sorted((snapshot.replica.graph.node(seq).id.hex() for seq in tips), reverse=True)

    @contextmanager
    def transaction(
        self, *, parents: Sequence[str] | None = None, note: str | None = None
    ) -> Iterator[Transaction]:
        """When the block ends, its entry is on disk. If it raises, nothing is written.

        Other threads wait meanwhile.
        """
        with self._replica() as replica:
            tips = replica.graph.tip_nodes()
            if parents is None:
                base = choose_parents(replica, self._engine.key.id, tips)
            else:
                base = nodes_of(replica, parents, "parents")
            draft = Draft(self._engine, replica, base)
            transaction = Transaction(draft)
            try:
                yield transaction
            finally:
                transaction._open_draft = None
            if draft.has_ops:
                transaction.entry = draft.commit(note).id.hex()

    def get(
        self,
        store: str,
        key: str,
        *,
        path: Sequence[str] | None = None,
        at: Sequence[str] | None = None,
        type: str | None = None,
    ) -> Value:
        with self._snapshot(at) as snapshot:
            return snapshot.get(store, key, path, type)

    def scan(
        self,
        store: str,
        *,
        prefix: str = "",
        where: Mapping[str, Any] | None = None,
        at: Sequence[str] | None = None,
        type: str | None = None,
    ) -> list[Item]:
        with self._snapshot(at) as snapshot:
            return _all_pages(snapshot, store, type, prefix, where)

    def state(self, store: str, crdt: Crdt[State], *, at: Sequence[str] | None = None) -> State:
        """A copy of the state of a plug-in's store, in the plug-in's own type."""
        if crdt.name in BUILT_IN:
            raise InvalidError("a built-in store is read with `get` and `scan`")
        with self._snapshot(at) as snapshot:
            return crdt.decode(crdt.encode(snapshot.plugin_state(store, require_crdt(crdt.name))))

    def history(self, store: str, key: str, *, type: str | None = None) -> list[Version]:
        """Newest first, void writes too."""
        check_key(key)
        with self._snapshot(None) as snapshot:
            found = snapshot.store(store, type, void_too=True)
            return [v for _, v in writes_to(snapshot.replica, found, key, None) if v]

    def conflicts(self, store: str | None = None, *, type: str | None = None) -> list[Conflict]:
        with self._replica() as replica:
            return list(conflicts_in(replica, store, type))

    def merge_base(
        self, entries: Sequence[str], *, store: str | None = None, type: str | None = None
    ) -> str | None:
        """The lowest common ancestor that every path passes through, if there is one."""
        with self._snapshot(None) as snapshot:
            replica = snapshot.replica
            tops = nodes_of(replica, entries, "entries")
            if store is None:
                found = replica.graph.boundary((top.seq for top in tops), lambda n: n.parents)
            else:
                parents = partial(replica.stores.parents, snapshot.store(store, type, True))
                for top in tops:
                    parents(top)
                found = replica.graph.boundary((top.seq for top in tops), parents)
            return found.id.hex() if found else None

    def entries(self) -> Iterable[bytes]:
        """The bytes of every entry held now, parents first: what `Storage.add` takes."""
        with self._replica() as replica:
            count = replica.graph.count
        return map(self._raw, range(1, count + 1))

    def _raw(self, seq: int) -> bytes:
        with self._replica() as replica:
            return replica.graph.raw(seq)

    def members(self) -> list[Member]:
        with self._replica() as replica:
            return members.members(replica)

    def set_member(
        self,
        device: str,
        role: str,
        *,
        name: str | None = None,
        since: str | None = None,
        recovery_key: str | None = None,
    ) -> str:
        """Grant a role, or revoke with the role `revoked`. Returns the entry's ID."""
        key = None if recovery_key is None else parse_recovery_key(recovery_key)
        with self._replica() as replica:
            target = members.find_device(replica, device)
            first = None if since is None else replica.graph.require(parse_id(since, "since"))
            return members.set_role(self._engine, replica, target, role, name, first, key).id.hex()
