"""What must hold in a simulation, judged by the plain model and not by the code under test."""

from contextlib import contextmanager
from itertools import combinations

from plait.protocol import messages as m
from plait.protocol.frames import unpack_entries
from tests.model import ROOT, SETTINGS, Model, id_of
from tests.simulation.stores import plain_state


def reveals(message):
    """Whether a message carries an entry, a tip or a name."""
    if isinstance(message, m.Want):
        return bool(message.have)
    return isinstance(message, m.Tips | m.Entries | m.Show | m.Probe)


@contextmanager
def _reliably(host):
    rate, host.disk.read_failure_rate = host.disk.read_failure_rate, 0.0
    try:
        yield
    finally:
        host.disk.read_failure_rate = rate


class Judge:
    def __init__(self, db):
        self.db = db
        #: Every entry that any device has stored.
        self.model = Model()
        #: For each host, the commits that it has answered and the entries that it has spoken of.
        self.answered = {}
        self._spoken_count = {}
        self._readers = {}
        self._given = {}
        #: The IDs of the entries that were forged to break a rule.
        self.invalid = set()

    def held_by(self, host):
        """The IDs of the host's entries, each of which must be valid."""
        with _reliably(host):
            raws = host.raws(self.db) if host.holds(self.db) else []
        for raw in raws:
            if id_of(raw) not in self.model.entries:
                is_valid = id_of(raw) not in self.invalid and self.model.is_valid(raw)
                assert is_valid, f"{host} has stored an invalid entry"
                self.model.add(raw)
        return frozenset(map(id_of, raws))

    def among(self, ids):
        part = Model()
        part.id, part.ancestors = self.db, self.model.ancestors
        part.entries = {key: entry for key, entry in self.model.entries.items() if key in ids}
        return part

    def readers_among(self, ids):
        return {key for key, role in self.among(ids).roles().items() if role != "revoked"}

    def counted_by(self, host):
        """The devices that the host's entries make members."""
        with _reliably(host):
            settings = frozenset(host.engine.replica(self.db).access.index_of)
        if settings not in self._readers:
            self._readers[settings] = self.readers_among(self.held_by(host))
        return self._readers[settings]

    def check_told(self, host, peer, message):
        with _reliably(host):
            self._spoken_count[host] = host.engine.replica(self.db).graph.count
            is_inviter = host.sync.topic(self.db).sponsor == peer.id
        # A newcomer cannot know yet that its inviter is a member, and has nothing to give away.
        assert peer.id in self.counted_by(host) or (
            is_inviter and self.held_by(host) <= self._given[peer.id, host.id]
        ), f"{host} sent `{type(message).__name__}` to {peer}, which it does not count as a member"

    def note_given(self, peer, host, message):
        given = self._given.setdefault((peer.id, host.id), {self.db})
        if isinstance(message, m.Entries):
            given.update(map(id_of, unpack_entries(message.packed)))

    def forget(self, host):
        """The host has left the database, and with it goes what only it held."""
        self.answered.pop(host, None)
        self._spoken_count.pop(host, None)

    def check_durable(self, host):
        held = self.held_by(host)
        assert held.issuperset(self.answered.get(host, ())), f"{host} lost an answered commit"
        assert len(held) >= self._spoken_count.get(host, 0), f"{host} lost what it had announced"

    def check_pair(self, end):
        """What each open connection must have achieved by itself once all is quiet."""
        host, peer = end.host, end.peer
        if not (host.holds(self.db) and peer.holds(self.db)):
            return
        if any(each.sync.topic(self.db).paused for each in (host, peer)):
            return
        if peer.id not in self.counted_by(host):
            return
        if host.id not in self.counted_by(peer):
            together = self.readers_among(self.held_by(host) | self.held_by(peer))
            assert host.id not in together, f"{host} could show {peer} that it is a member"
            return
        assert host.tips(self.db) == peer.tips(self.db), f"{end} is quiet, but the tips differ"
        session = end.link.sessions.get(self.db)
        assert session and session.is_in_step, f"{end} does not know that it is in step"
        is_busy = session.sending.is_busy(host.engine.replica(self.db).graph)
        assert not is_busy and not session.receiving.is_pulling, f"{end} waits for ever"

    def check_members(self, members):
        held = self.held_by(members[0])
        for host in members:
            assert self.held_by(host) == held, f"{host} and {members[0]} hold different entries"
            # With no other member to ask, a device cannot tell that its grant will never come.
            is_joining = host.sync.topic(self.db).sponsor and len(members) > 1
            assert not is_joining, f"{host} is still joining"

    def check_states(self, hosts, rng):
        """Members or not, each has the plain fold of what it holds."""
        groups = {}
        for host in hosts:
            self.check_durable(host)
            if host.holds(self.db):
                groups.setdefault(self.held_by(host), []).append(host)
        for held, group in groups.items():
            model = self.among(held)
            stores = [s for s in sorted(model.stores() - {ROOT, SETTINGS}) if model.writers(s)]
            states = {store: plain_state(model, store) for store in stores}
            tips = sorted((tip.hex() for tip in model.tips()), reverse=True)
            roles = {key.hex(): role for key, role in model.roles().items()}
            void = model.void()
            for host in group:
                database, graph = host.database(self.db), host.engine.replica(self.db).graph
                assert database.tips() == tips, f"{host} has the wrong tips"
                assert {e.id: e.role for e in database.members()} == roles, f"{host}: wrong roles"
                assert {e for e in held if graph.find(e).void} == void, f"{host}: wrong verdicts"
                for (name, type_name), state in states.items():
                    found = {item.key: item.value for item in database.scan(name, type=type_name)}
                    assert found == state, f"{name} on {host} is not the plain fold"
            for pair in combinations(rng.sample(sorted(held), min(2, len(held))), 2):
                base = group[0].database(self.db).merge_base([entry.hex() for entry in pair])
                assert base == model.boundary(pair).hex(), "a merge base is not the boundary"
