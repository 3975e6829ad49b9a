"""One seed's story: devices that work and suffer at random, then calm, then healing."""

import hashlib
import logging
import random
from contextlib import ExitStack, suppress
from functools import lru_cache
from itertools import combinations
from unittest.mock import patch

from plait.core import entry, members, register_crdt
from plait.core.errors import ForbiddenError, InvalidError, StorageError
from plait.core.keys import format_recovery_key
from plait.protocol import invitations
from plait.protocol import messages as m
from plait.protocol.frames import pack_entries
from tests.model import id_of
from tests.simulation import forger
from tests.simulation.checks import Judge, reveals
from tests.simulation.network import Network
from tests.simulation.stores import Journal, random_op

_MOST_HOSTS = 10
# For 3 to 10 devices. A story's cost grows with the square of its group.
_SIZE_WEIGHTS = [10, 10, 6, 3, 2, 1, 1, 1]
_ROLES = ["write", "write", "write", "admin", "admin", "admin:5", "read"]
#: How often each thing happens. A seed leaves some out and has more of others.
_WEIGHTS = {
    "commit": 14,
    "grant": 2,
    "revoke": 1.5,
    "join": 3,
    "meet": 3,
    "cut": 1.5,
    "stall": 1,
    "partition": 0.7,
    "crash": 1.5,
    "fail_disk": 1.2,
    "pause": 1.5,
    "clone": 0.3,
    "leave": 0.3,
    "recover": 0.2,
    "fork": 1.5,
    "send_invalid": 1,
    "lie": 0.5,
}
_INTERRUPTIONS = ["blink", "blink", "blink", "commit", "grant", "revoke", "fail_disk", "crash"]
#: Limits that a short story would never reach, each with the small value that some seeds use.
_SMALL_LIMITS = [
    {"plait.protocol.sending.BATCH_ENTRIES": 2},
    {"plait.protocol.sending._EXAMINED_AT_ONCE": 3},
    {"plait.protocol.waiting.MAX_WAITING_ENTRIES": 1},
    {"plait.core.key_folds._CHECKPOINT_EVERY": 2, "plait.core.plugin_folds._CHECKPOINT_EVERY": 2},
    {"plait.core.graph._CACHED_NODES": 4},
    {
        "plait.protocol.receiving.MAX_IDS": 2,
        "plait.protocol.receiving._HINTS": 1,
        "plait.protocol.search.MAX_IDS": 2,
        "plait.protocol.topic.MAX_IDS": 2,
    },
]


def simulate(seed, trace=None):
    """Returns the totals and a digest of all traffic. `trace` gets a line for each event."""
    register_crdt(Journal())
    rng = random.Random(f"outside {seed}")
    with ExitStack() as stack:
        stack.enter_context(patch("os.urandom", rng.randbytes))
        # Each device would check the same bytes again, with the same answer.
        stack.enter_context(patch.object(entry, "is_signed", lru_cache(None)(entry.is_signed)))
        for limits in _SMALL_LIMITS:
            for name, value in limits.items() if rng.random() < 0.4 else ():
                stack.enter_context(patch(name, value))
        logging.disable()
        stack.callback(logging.disable, logging.NOTSET)
        story = Story(seed, trace)
        story.tell()
    return story.totals, story.digest.hexdigest()


class Story(Network):
    def __init__(self, seed, trace):
        super().__init__(seed)
        self.trace = trace
        self.digest = hashlib.sha256()
        rng = self.rng
        for number in range(rng.choices(range(3, _MOST_HOSTS + 1), _SIZE_WEIGHTS)[0]):
            self.host(f"d{number}").clock_s = rng.choice([0, 1_800_000_000, 4_070_908_800])
        #: The device that nobody can remove, whose entries therefore say who the members are.
        self.anchor = self.hosts[0]
        self.db, self.recovery_key = members.create(self.anchor.engine, "notes", "d0")
        self.judge = Judge(self.db)
        self.rogue = self.hosts[-1]
        self.lied_to = set()
        self.side = {}
        self.is_stormy = True
        self.slowness_s = rng.choice([0.001, 0.02, 0.2])
        self.spite = rng.choice([0, 0.1, 0.25])
        self.pace_s = rng.choice([0.005, 0.05, 0.5])

    def tell(self):
        rng = self.rng
        for host in self.hosts[1:]:
            if rng.random() < 0.6:
                self.anchor.grant(self.db, host, rng.choice(_ROLES))
                host.add(self.anchor.raws(self.db))
            for _ in range(2):
                self._dial(host, rng.choice(self.hosts[: self.hosts.index(host)]))
        weights = [weight * rng.choice([0, 1, 1, 3]) for weight in _WEIGHTS.values()]
        weights[0] = _WEIGHTS["commit"]
        for action in rng.choices(list(_WEIGHTS), weights, k=rng.randint(20, 70)):
            self._act(action, rng.choice(self.hosts))
            self.run(rng.expovariate(1 / self.pace_s))
        self._calm()
        self._heal()

    def _act(self, action, host):
        host = self.rogue if action in ("fork", "send_invalid", "lie") else host
        if host.is_up and (host.holds(self.db) or action in ("join", "meet", "crash")):
            self._note(f"{host}: {action}")
            with host.running(), suppress(ForbiddenError, StorageError):
                getattr(self, action)(host)

    def _calm(self):
        """The faults end. No connection is made afresh, as that would hide one that is stuck."""
        self._note("calm")
        self.is_stormy = False
        for host in self.hosts:
            host.disk.mend()
            for end in list(host.ends.values()):
                end.frames_until_cut = None
                if end in self.lied_to:
                    end.close()
        self._settle_and_check()

    def _heal(self):
        self._note("healing")
        self.side = {}
        for host in self.hosts:
            if host.holds(self.db):
                host.pause(self.db, False)
        for first, second in combinations(self.hosts, 2):
            self._dial(first, second)
        self._settle_and_check()
        for host in self._members():
            if not host.holds(self.db):
                assert host.sync.joining.offers(), f"{host} is a member, but has no offer"
                self._ask_to_join(host, self.anchor, b"")
        self._settle_and_check()
        self._act("commit", self.rng.choice(self._members()))
        self._settle_and_check()
        self.judge.check_members(self._members())
        self.judge.check_states(self.hosts, self.rng)
        self.totals["devices"] = len(self.hosts)
        self.totals["entries"] = len(self.judge.model.entries)
        self.totals["void entries"] = len(self.judge.model.void())

    def _members(self):
        counted = self.judge.counted_by(self.anchor)
        return [host for host in self.hosts if host.id in counted]

    def _settle_and_check(self):
        self.settle(most_events=50_000)
        for host in self.hosts:
            for end in host.ends.values():
                self.judge.check_pair(end)

    # What the network reports

    def _note(self, text):
        if self.trace:
            self.trace(f"{self.now:9.4f} {text}")

    def poll_delay_s(self):
        return self.rng.random() ** 4 * self.slowness_s

    def on_sent(self, end, message, frame):
        self.totals["messages"] += 1
        self.digest.update(f"{self.now} {end}".encode() + frame)
        if self.trace:
            self._note(f"    {end} sends {_describe(message)}")
        if reveals(message):
            self.judge.check_told(end.host, end.peer, message)
        # Faults at random times would seldom land in the middle of a conversation.
        is_asking = isinstance(message, m.Want | m.Probe | m.Fetch | m.Show | m.Join)
        if self.is_stormy and is_asking and self.rng.random() < self.spite:
            action, host = self.rng.choice(_INTERRUPTIONS), self.rng.choice([end.host, end.peer])
            self.after(self.rng.random() * end.delay_s, self._interrupt, action, host)

    def _interrupt(self, action, host):
        if self.is_stormy:
            self._act(action, host)

    def on_arrival(self, end, message):
        if self.trace:
            self._note(f"    {end.host} gets from {end.peer} {_describe(message)}")
        if isinstance(message, m.Entries | m.Joined):
            self.judge.note_given(end.peer, end.host, message)

    def on_received(self, end, message):
        if isinstance(message, m.Join) and isinstance(end.link.join_messages[-1], m.Joined):
            self.judge.check_told(end.host, end.peer, end.link.join_messages[-1])

    def on_refused(self, end, error):
        self.totals["peers refused"] += 1
        assert end in self.lied_to or "too many attempts" in str(error), f"{end}: {error}"

    def on_closed(self, end):
        self._note(f"    {end} closes")
        if self.is_stormy and self.rng.random() < 0.6:
            self.after(self.rng.random() * self.pace_s * 8, self._dial, end.host, end.peer)

    def on_power_cut(self, host):
        self._note(f"    {host} loses power")
        self.totals["crashes"] += 1
        self.after(self.rng.random() * self.pace_s * 5, self._restart, host)

    def _restart(self, host):
        host.start()
        self.judge.check_durable(host)

    def _dial(self, host, peer):
        is_reachable = host.is_up and peer.is_up and self.side.get(host) == self.side.get(peer)
        if is_reachable and host is not peer and not host.end_to(peer):
            self._note(f"    {host} connects to {peer}")
            self.connect(host, peer, self.rng.random() ** 2 * self.slowness_s)

    def _answered(self, host, entry_id):
        self.judge.answered.setdefault(host, []).append(bytes.fromhex(entry_id))
        self.totals["answered commits"] += 1

    # What people do

    def commit(self, host):
        for _ in range(self.rng.choice([1, 1, 1, 3])):
            with host.database(self.db).transaction() as transaction:
                for _ in range(self.rng.randint(1, 2)):
                    # The name may have the other type here.
                    with suppress(InvalidError):
                        transaction.apply(random_op(self.rng))
            if transaction.entry:
                self._answered(host, transaction.entry)

    def _admin_or(self, host):
        """Most devices may grant nothing, so the turn goes to one that believes it may."""
        admins = [
            each
            for each in self.hosts
            if each.is_up
            and each.holds(self.db)
            and each.engine.replica(self.db).access.rank_now(each.id) < 1000
        ]
        return self.rng.choice(admins or [host])

    def _set_role(self, admin, target, role, **options):
        with admin.running():
            self._note(f"    {admin} makes {target} {role} {options.get('since') or ''}")
            self._answered(admin, admin.grant(self.db, target, role, **options))
            self.totals["revocations" if role == "revoked" else "grants"] += 1

    def grant(self, host):
        self._set_role(self._admin_or(host), self.rng.choice(self.hosts), self.rng.choice(_ROLES))

    def revoke(self, host):
        admin, since = self._admin_or(host), None
        entries = self.judge.among(self.judge.held_by(admin)).entries.values()
        theirs = [each.id.hex() for each in entries if each.signer == host.id and each.next]
        if theirs and self.rng.random() < 0.4:
            since = self.rng.choice(theirs)
        self._set_role(admin, host, "revoked", since=since)

    def recover(self, host):
        """Once in a story, a device takes over with the recovery key and removes the founder."""
        founder = self.hosts[0]
        if self.anchor is founder and host.id != founder.id and not host.disk.is_full:
            host.disk.mend()
            paper = format_recovery_key(self.recovery_key)
            self._set_role(host, host, "admin:1", recovery_key=paper)
            self._set_role(host, founder, "revoked", recovery_key=paper)
            self.anchor = host

    def join(self, host):
        outside = [each for each in self.hosts if each.is_up and not each.holds(self.db)]
        host = self.rng.choice(outside or [host])
        inviter = self._admin_or(host)
        self._dial(host, inviter)
        if inviter.holds(self.db) and host.end_to(inviter):
            with inviter.running():
                replica, role = inviter.engine.replica(self.db), self.rng.choice(_ROLES)
                _, secret = invitations.invite(inviter.engine, replica, role, 600)
                self._ask_to_join(host, inviter, secret)

    def _ask_to_join(self, host, inviter, secret):
        def done(error):
            self.totals["joins"] += error is None

        end = host.end_to(inviter)
        host.sync.joining.join(end.link, self.db, secret, done)
        end.wake()

    def blink(self, host):
        self.pause(host, self.slowness_s / 4)

    def pause(self, host, longest_s=None):
        def resume():
            if host.is_up and host.holds(self.db):
                self._note(f"{host}: resume")
                with host.running(), suppress(StorageError):
                    host.pause(self.db, False)

        host.pause(self.db)
        self.totals["pauses"] += 1
        self.after(self.rng.random() ** 3 * (longest_s or self.pace_s * 20), resume)

    def leave(self, host):
        if host is not self.anchor and not host.disk.is_full:
            self.judge.forget(host)
            host.engine.leave(self.db)

    def clone(self, host):
        if len(self.hosts) < _MOST_HOSTS:
            twin = self.host(f"d{len(self.hosts)}", host.key, host.disk.copy())
            self._dial(twin, self.rng.choice(self.hosts))
            self.totals["clones"] += 1

    # What goes wrong

    def meet(self, host):
        self._dial(host, self.rng.choice(self.hosts))

    def _some_end(self, host):
        return self.rng.choice(list(host.ends.values())) if host.ends else None

    def cut(self, host):
        if end := self._some_end(host):
            end.frames_until_cut = self.rng.randint(1, 6)
            self.totals["cuts"] += 1

    def stall(self, host):
        if end := self._some_end(host):
            end.stalled_until = max(end.stalled_until, self.now + self.rng.random() * 8)

    def partition(self, _):
        self.side = {host: self.rng.randrange(2) for host in self.hosts}
        self.totals["partitions"] += 1
        for host in self.hosts:
            for end in list(host.ends.values()):
                if self.side[host] != self.side[end.peer]:
                    end.close()

    def crash(self, host):
        if self.rng.random() < 0.5:
            host.lose_power()
        else:
            host.disk.writes_until_power_cut = self.rng.randint(1, 3)

    def fail_disk(self, host):
        if self.rng.random() < 0.6:
            host.disk.is_full, host.disk.doubt_rate = True, 0.3
        else:
            host.disk.read_failure_rate = 0.1
        self.totals["disk failures"] += 1
        self.after(self.rng.random() * self.pace_s * 15, host.disk.mend)

    def fork(self, host):
        model = self.judge.among(self.judge.held_by(host))
        if raw := forger.forked_entry(self.rng, model, host.key, self.hosts):
            host.add([raw])
            self._answered(host, id_of(raw).hex())
            self.totals["forked entries"] += 1

    def send_invalid(self, host):
        model = self.judge.among(self.judge.held_by(host))
        raw = forger.invalid_entry(self.rng, model, host.key)
        self.judge.invalid.add(id_of(raw))
        self._inject(host, m.Entries(self.db, pack_entries([*model.raws()[-2:], raw])))
        self.totals["invalid entries"] += 1

    def lie(self, host):
        self._inject(host, forger.lie(self.rng, self.db))

    def _inject(self, host, message):
        if end := self._some_end(host):
            self.lied_to |= {end, end.other}
            end.send(message)


def _describe(message):
    def short(value):
        if isinstance(value, list):
            return f"[{' '.join(map(short, value))}]"
        return value.hex()[:6] if isinstance(value, bytes) else str(value)

    fields = (f"{name}={short(getattr(message, name))}" for name in message.__struct_fields__[1:])
    return " ".join([type(message).__name__, *fields])
