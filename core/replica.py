"""This device's copy of one database, and the admission gate that is the only way into it."""

from collections.abc import Sequence

from msgspec import msgpack

from plait.core.access import Access, SettingsEntry
from plait.core.crdts.registry import BUILT_IN
from plait.core.deltas import Deltas
from plait.core.entry import SETTINGS, Entry, check_signature
from plait.core.errors import InvalidEntryError, MissingParentError
from plait.core.grants import WRITE, Grant, grants_in
from plait.core.graph import Graph, Node, Reach, reach_of
from plait.core.key_folds import KeyFolds
from plait.core.plugin_folds import PluginFolds
from plait.core.records import Family, Records, last_number, pack
from plait.core.state import State
from plait.core.stores import Stores
from plait.core.voiding import flipped

#: A plug-in's store lists all its writes under this key, which no real key can be.
WHOLE_STORE = ""

# Each writer needs one for each set of grants that it writes on.
_CACHED_VERDICTS = 1024

_decode_settings = msgpack.Decoder(tuple[bytes, bytes, list[bytes], list[Grant]]).decode


def refs_of(parents: Sequence[Node], skips: Sequence[Node]) -> tuple[bytes, ...]:
    if len(skips) < 2:
        return ()
    # With one parent, all skips lie below it.
    in_next = {parent.id for parent in parents} if len(parents) > 1 else ()
    return tuple(sorted([skip.id for skip in skips[1:] if skip.id not in in_next], reverse=True))


class Replica:
    def __init__(self, records: Records, prefix: bytes, db: bytes, least_cursor: int) -> None:
        self.id = db
        self.prefix = prefix
        self._records = records
        self._settings_at = prefix + Family.SETTINGS
        graph = self.graph = Graph(records, prefix)
        deltas = Deltas(graph)
        self.stores = Stores(records, prefix, graph)
        self.state = State(records, prefix, least_cursor)
        self.key_folds = KeyFolds(records, prefix, graph, deltas, self.state)
        self.plugin_folds = PluginFolds(records, prefix, graph, self.stores, deltas, self.state)
        self.access = Access()
        #: The seq of each entry of `access`.
        self.settings_seqs: list[int] = []
        self._verdicts: dict[tuple[object, ...], bool] = {}
        for key, data in records.under(self._settings_at):
            self._add_settings(last_number(key), *_decode_settings(data))
        self.name = self._read_name()

    def _read_name(self) -> str:
        store = self.stores.get(*SETTINGS)
        name = self.state.get(store, "name").cell if store else ""
        return name if isinstance(name, str) else ""

    def admit(self, entry: Entry) -> Node | None:
        """Pass an entry through the gate into the open batch. None if it is stored already.

        An `Entry` has passed the structure rule. A refusal leaves everything as it was.
        """
        graph, stores = self.graph, self.stores
        if graph.holds(entry):
            return None
        check_signature(entry)

        if entry.database != self.id:
            raise InvalidEntryError("graph", "tag", "names another database")
        parents = []
        for parent_id in entry.next:
            if not (parent := graph.find(parent_id)):
                raise MissingParentError(parent_id)
            parents.append(parent)
        below: Reach = parents[0] if len(parents) == 1 else reach_of(parents)
        skips = graph.skips(parents) if parents else []
        if skips and entry.clock != skips[0].clock + 1:
            raise InvalidEntryError("graph", "clock", f"is not {skips[0].clock + 1}")
        if entry.refs != refs_of(parents, skips):
            raise InvalidEntryError("graph", "refs", "are not the skip links that `next` implies")
        settings_tips = stores.tips_within(stores.get(*SETTINGS), below)
        if entry.settings != stores.links(settings_tips):
            problem = "are not the tips of `_settings` among the ancestors"
            raise InvalidEntryError("graph", "meta.settings", problem)
        store_tips = []
        for delta in entry.payload:
            store_tips.append(stores.tips_within(stores.get(delta.name, delta.type), below))
            if delta.parents != stores.links(store_tips[-1]):
                problem = "are not the store's tips among the ancestors"
                raise InvalidEntryError("graph", "parents", problem, delta.name)

        grants = grants_in(entry)
        if grants is None:
            void = not self._writer_counts(entry.identity, settings_tips)
        else:
            tip_ids = [graph.node(seq).id for seq in settings_tips]
            self.access.check_valid(entry.identity, self.access.closure(tip_ids), grants)
            record = (entry.id, entry.identity, tip_ids, grants)
            self._records.pending[self._settings_at + pack(graph.count + 1)] = msgpack.encode(
                record
            )
            self._add_settings(graph.count + 1, *record)
            void = not self.access.entry_counts(len(self.settings_seqs) - 1)

        node = graph.append(entry, parents, skips, below, void)
        for delta, tips in zip(entry.payload, store_tips, strict=True):
            store = stores.append(delta.name, delta.type, node, tips)
            if crdt := BUILT_IN.get(delta.type):
                self.key_folds.append(store, crdt, node, delta.data)
            else:
                self.key_folds.list_write(store, WHOLE_STORE, node)
                self.plugin_folds.append(store)
        if grants is not None:
            for seq in list(flipped(graph, self.access, self.settings_seqs)):
                self._flip(graph.node(seq))
            self.key_folds.settle()
            self.name = self._read_name()
        return node

    def _writer_counts(self, signer: bytes, settings_tips: Sequence[int]) -> bool:
        """Raise if a new entry that leaves `_settings` alone is invalid; else give its verdict."""
        case = (signer, *settings_tips)
        if case not in self._verdicts:
            access = self.access
            ancestors = access.closure(self.graph.node(seq).id for seq in settings_tips)
            access.check_valid(signer, ancestors, None)
            if len(self._verdicts) >= _CACHED_VERDICTS:
                self._verdicts.clear()
            # Nothing descends from a new entry, so no cut spares it.
            self._verdicts[case] = access.rank(signer, access.everything, ancestors) <= WRITE
        return self._verdicts[case]

    def _add_settings(
        self, seq: int, entry_id: bytes, signer: bytes, tips: list[bytes], grants: list[Grant]
    ) -> None:
        self.access.append(SettingsEntry(entry_id, signer, self.access.closure(tips), grants))
        self.settings_seqs.append(seq)
        self._verdicts.clear()

    def _flip(self, node: Node) -> None:
        self.graph.set_void(node, not node.void)
        for delta in Entry(self.graph.raw(node.seq)).payload:
            store = self.stores.get(delta.name, delta.type)
            assert store is not None
            store.counted += -1 if node.void else 1
            self.stores.touch(store)
            if crdt := BUILT_IN.get(delta.type):
                self.key_folds.flip(store, crdt, node)
            else:
                self.plugin_folds.flip(store, node)

    def settle(self) -> None:
        """Bring the state up to date with the entries admitted in the open batch."""
        self.key_folds.settle()
        self.plugin_folds.settle()

    def save(self) -> None:
        self.settle()
        self.graph.save()
        self.stores.save()
        self.state.save()
