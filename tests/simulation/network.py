"""Devices with the real core and the real `Sync`, joined by simulated connections and time.

An `End` drives its link as daemon/connection.py does: it polls only when woken or at the link's
deadline, so a wake-up that the state machine forgets leaves it stuck here too.
"""

import heapq
import itertools
import random
from collections import Counter, deque
from contextlib import contextmanager

from plait.core import members
from plait.core.database import Database
from plait.core.engine import Engine
from plait.core.entry import Entry
from plait.core.keys import DeviceKey
from plait.protocol.frames import MAX_FRAME_BYTES, FrameReader, encode_frame
from plait.protocol.link import Counts, Link
from plait.protocol.messages import PeerError
from plait.protocol.session import NEVER
from plait.protocol.sync import Sync
from tests.model import Key
from tests.simulation.disk import Disk, PowerCut

_EPOCH_S = 1_800_000_000


class Network:
    def __init__(self, seed=0):
        self.rng = random.Random(seed)
        self.now = 0.0
        self.hosts = []
        self.totals = Counter()
        self._events = []
        self._order = itertools.count()

    def at(self, time, call, *arguments):
        heapq.heappush(self._events, (time, next(self._order), call, arguments))

    def after(self, delay_s, call, *arguments):
        self.at(self.now + delay_s, call, *arguments)

    def step(self):
        self.now, _, call, arguments = heapq.heappop(self._events)
        call(*arguments)

    def run(self, duration_s):
        until = self.now + duration_s
        for _ in range(200_000):
            if not self._events or self._events[0][0] > until:
                self.now = until
                return
            self.step()
        raise AssertionError("the devices spin, and time does not pass")

    def run_until(self, condition):
        while not condition():
            assert self._events, "all is quiet, and the condition does not hold"
            self.step()

    def settle(self, most_events=100_000):
        """Run until no message is on its way and no timer is set."""
        for _ in range(most_events):
            if not self._events:
                return
            self.step()
        raise AssertionError("traffic does not stop")

    def host(self, name, key=None, disk=None):
        self.hosts.append(Host(self, name, key or DeviceKey(Key(name).seed), disk))
        return self.hosts[-1]

    def connect(self, first, second, delay_s=0.001):
        """Returns the end at `first`."""
        near, far = End(first, second, delay_s), End(second, first, delay_s)
        near.other, far.other = far, near
        for end in (near, far):
            end.host.ends[end.link] = end
            end.host.sync.connect(end.link)
        self.totals["connections"] += 1
        return near

    def poll_delay_s(self):
        return 0.0

    def on_sent(self, end, message, frame):
        end.sent.append(message)

    def on_arrival(self, end, message):
        pass

    def on_received(self, end, message):
        pass

    def on_refused(self, end, error):
        pass

    def on_closed(self, end):
        pass

    def on_power_cut(self, host):
        pass


class Host:
    """One home and its daemon. Clones are two hosts with one key."""

    def __init__(self, network, name, key, disk):
        self.network = network
        self.name = name
        self.key = key
        self.id = key.id
        self.disk = disk or Disk(network.rng)
        self.clock_s = _EPOCH_S
        self.ends = {}
        self.start()

    def __repr__(self):
        return self.name

    def start(self):
        self.engine = Engine(self.disk, self.key, lambda: self.clock_s + self.network.now)
        self.sync = Sync(self.engine, lambda link: self.ends[link].wake())
        self.engine.on_change = self.sync.changed
        self.is_up = True

    def lose_power(self):
        self.is_up = False
        self.disk.lose_power()
        for end in list(self.ends.values()):
            end.close()
        self.network.on_power_cut(self)

    @contextmanager
    def running(self):
        try:
            yield
        except PowerCut:
            self.lose_power()

    def end_to(self, peer):
        return next((end for end in self.ends.values() if end.peer is peer), None)

    def holds(self, db):
        return db in self.engine.numbers

    def database(self, db):
        return Database(self.engine, db)

    def raws(self, db):
        graph = self.engine.replica(db).graph
        return list(graph.raws(1, graph.count))

    def tips(self, db):
        return self.database(db).tips()

    def create(self, name="notes"):
        return members.create(self.engine, name, self.name)[0]

    def add(self, raws):
        with self.engine.batch():
            for raw in raws:
                self.engine.admit(Entry(raw))

    def grant(self, db, other, role, **options):
        return self.database(db).set_member(other.id.hex(), role, **options)

    def pause(self, db, paused=True):
        self.sync.topic(db).set_paused(paused)
        self.sync.changed({db})


class End:
    """One side of a connection, which keeps the order of frames as TCP does."""

    def __init__(self, host, peer, delay_s):
        self.host = host
        self.peer = peer
        self.network = host.network
        self.delay_s = delay_s
        self.link = Link(peer.id, peer.name, Counts())
        self.other = None
        self.is_open = True
        self.sent = []
        #: Why this side ended the connection.
        self.error = None
        #: The connection breaks in place of the arrival that takes this to zero.
        self.frames_until_cut = None
        #: Nothing that this side sends arrives before this time.
        self.stalled_until = 0.0
        self._reader = FrameReader(MAX_FRAME_BYTES)
        self._on_the_way = deque()
        self._is_woken = False
        self._timer = NEVER

    def __repr__(self):
        return f"{self.host}->{self.peer}"

    def wake(self):
        if not self._is_woken:
            self._is_woken = True
            self.network.after(self.network.poll_delay_s(), self._poll)

    def _ring(self, time):
        if time == self._timer:
            self._timer = NEVER
            self.wake()

    def _poll(self):
        self._is_woken = False
        with self.host.running():
            if self.is_open:
                for message in self.host.sync.poll(self.link, self.network.now):
                    self.network.on_sent(self, message, self.send(message))
                self._set_timer(max(self.link.deadline, self.network.now))

    def _set_timer(self, time):
        if time != self._timer:
            self._timer = time
            if time != NEVER:
                self.network.at(time, self._ring, time)

    def send(self, message):
        frame = encode_frame(message)
        self._transmit(frame)
        return frame

    def _transmit(self, frame):
        """None is the end of the stream."""
        self._on_the_way.append(frame)
        self.stalled_until = max(self.stalled_until, self.network.now + self.delay_s)
        self.network.at(self.stalled_until, self._arrive)

    def _arrive(self):
        frame, end = self._on_the_way.popleft(), self.other
        if end.frames_until_cut is not None:
            end.frames_until_cut -= 1
        if frame is None or end.frames_until_cut == 0:
            end.close()
        elif end.is_open:
            with end.host.running():
                end._receive(frame)

    def _receive(self, frame):
        self._reader.feed(frame)
        try:
            for message in self._reader:
                self.network.on_arrival(self, message)
                self.host.sync.receive(self.link, message, self.network.now)
                self.network.on_received(self, message)
        except PeerError as error:
            self.error = str(error)
            self.network.on_refused(self, error)
            self.close()

    def close(self):
        if self.is_open:
            self.is_open = False
            if self.host.is_up:
                self.host.sync.disconnect(self.link)
            del self.host.ends[self.link]
            self._transmit(None)
            self.network.on_closed(self)
