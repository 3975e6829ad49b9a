"""One authenticated connection: moves messages between its wire and the sync state machine.

The event loop reads, writes and keeps time. What needs the lock is done by two threads that last as
long as the connection, one for each direction, since a hop for each message would double its delay.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress

import trio

from plait.core.entry import Entry
from plait.daemon.device import Device
from plait.daemon.wire import CONNECTION_FAULTS, Wire, describe
from plait.protocol.frames import MAX_FRAME_BYTES, SMALL_FRAME_BYTES, encode_frame
from plait.protocol.link import Link
from plait.protocol.messages import Entries, Goodbye, Introduction, Message, PeerError, Ping
from plait.protocol.sending import BATCH_ENTRIES
from plait.protocol.session import NEVER
from plait.protocol.sync import Batch, parse_batch

log = logging.getLogger("plait")

_PING_S = 7.0
_SILENT_S = 25.0
#: How long a connection has to answer once there is reason to think it dead.
CHALLENGE_S = 2.0
# A device that shares nothing with us gets this long, and this much, to join or to show its grant.
_STRANGER_S = 15.0
_STRANGER_BYTES = 1024 * 1024
# Reading stops while this much awaits the databases, and TCP then slows the sender.
_INBOX_BYTES = 512 * 1024
_INBOX_MESSAGES = 256

Arrival = Message | Batch


def _entries_of(arrival: Arrival) -> Sequence[Entry]:
    return arrival.entries if isinstance(arrival, Batch) else ()


class Connection:
    def __init__(
        self, device: Device, wire: Wire, link: Link, about: Introduction, is_dialled: bool
    ) -> None:
        self.wire = wire
        self.link = link
        self.about = about
        self.is_dialled = is_dialled
        self.opened_at = trio.current_time()
        self.closed = trio.Event()
        #: Why it ended, and whether the peer is still to be told.
        self.reason: str | None = None
        self.owes_goodbye = False
        self.on_trusted: Callable[[], None] = lambda: None
        self._device = device
        self._token = trio.lowlevel.current_trio_token()
        self._scope = trio.CancelScope()
        #: Each message with the count of bytes read up to it. The intake thread takes from here.
        self._inbox: deque[tuple[Message, int]] = deque()
        self._read_bytes = self._taken_bytes = self._stranger_bytes = 0
        self._has_mail, self._has_room = threading.Event(), trio.Event()
        self._is_held_back = self._is_over = False
        self._woken = threading.Event()
        self._alarm = trio.Event()
        self._owes_ping: Ping | None = None
        self._ping_due = trio.Event()
        self._answer_by: float | None = None
        self._challenged_at = 0.0
        self._stranger_since: float | None = self.opened_at

    def close(self, reason: str, tell: bool = True) -> None:
        if self.reason is None:
            self.reason, self.owes_goodbye = reason, tell
        self._scope.cancel()

    def challenge(self) -> None:
        """Close the connection unless the peer shows a sign of life at once."""
        if self._answer_by is None or self.wire.heard_at >= self._challenged_at:
            self._challenged_at = trio.current_time()
            self._answer_by = self._challenged_at + CHALLENGE_S
            self._ping(wants_reply=True)
            self._alarm.set()

    def wake(self) -> None:
        """From any thread: there may be something to send."""
        self._woken.set()

    async def run(self, proof: Message | None) -> None:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(self._attach)
        try:
            with self._scope:
                if proof:
                    await self.wire.send([proof])
                async with trio.open_nursery() as nursery:
                    for task in self._read, self._send_pings, self._guard:
                        nursery.start_soon(task)
                    for work in self._take_in, self._give_out:
                        nursery.start_soon(trio.to_thread.run_sync, work)
                    try:
                        await trio.sleep_forever()
                    finally:
                        self._is_over = True
                        self._has_mail.set()
                        self._woken.set()
        except* CONNECTION_FAULTS as errors:
            self.close(describe(errors), tell=isinstance(errors.exceptions[0], PeerError))
        except* MemoryError:
            log.error("out of memory while syncing with %r", self.link.name)
            self.close("this device ran out of memory")
        finally:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(self._detach)

    def _attach(self) -> None:
        with self._device.engine.lock:
            self._device.wakers[self.link] = self.wake
            self._device.sync.connect(self.link)

    def _detach(self) -> None:
        with self._device.engine.lock:
            self._device.sync.disconnect(self.link)
            del self._device.wakers[self.link]
            self._device.sync_changed.notify_all()

    async def _read(self) -> None:
        wire, size_bytes = self.wire, 0
        while True:
            self._read_bytes += size_bytes
            if self.link.is_trusted:
                wire.frames.limit_bytes, self._stranger_bytes = MAX_FRAME_BYTES, 0
            else:
                wire.frames.limit_bytes = SMALL_FRAME_BYTES
                self._stranger_bytes += size_bytes
                if self._stranger_bytes > _STRANGER_BYTES:
                    raise PeerError("too many bytes from a device that shares no database")
            for message in wire.frames:
                if isinstance(message, Goodbye):
                    self.close(f"it said: {message.reason}", tell=False)
                elif not isinstance(message, Ping):
                    self._inbox.append((message, self._read_bytes))
                    self._has_mail.set()
                    await self._wait_for_room()
                elif message.wants_reply:
                    self._ping(wants_reply=False)
            size_bytes = await wire.read_more()

    def _is_full(self) -> bool:
        return len(self._inbox) > _INBOX_MESSAGES or (
            len(self._inbox) > 1 and self._read_bytes - self._taken_bytes > _INBOX_BYTES
        )

    async def _wait_for_room(self) -> None:
        while self._is_full():
            self._has_room, self._is_held_back = trio.Event(), True
            # The intake thread may have made room before it could see that we wait.
            if self._is_full():
                await self._has_room.wait()
            self._is_held_back = False
            self.wire.heard_at = trio.current_time()

    def _take_in(self) -> None:
        while True:
            self._has_mail.clear()
            if self._is_over:
                return
            self._deliver()
            self._has_mail.wait()

    def _deliver(self) -> None:
        device = self._device
        with closing(device.checkers.checked(self._arrivals(), _entries_of)) as arrivals:
            for arrival in arrivals:
                if self._is_over:
                    return
                with device.engine.lock:
                    device.sync.receive(self.link, arrival, time.monotonic())
                    device.sync_changed.notify_all()

    def _arrivals(self) -> Iterator[Arrival]:
        """What is in the inbox. Small batches are joined, to share a disk sync."""
        joined: Batch | None = None
        size_bytes = 0
        while self._inbox:
            arrival: Arrival
            arrival, self._taken_bytes = self._inbox.popleft()
            if self._is_held_back:
                self._token.run_sync_soon(self._has_room.set)
            if isinstance(arrival, Entries) and arrival.db in self.link.sessions:
                # One that does not parse is passed on as it is, to be refused in its turn.
                with suppress(PeerError):
                    arrival = parse_batch(arrival)
            if joined and not (isinstance(arrival, Batch) and arrival.db == joined.db):
                yield joined
                joined, size_bytes = None, 0
            if not isinstance(arrival, Batch):
                yield arrival
                continue
            size_bytes += sum(len(entry.raw) for entry in arrival.entries)
            joined = Batch(arrival.db, joined.entries + arrival.entries) if joined else arrival
            if len(joined.entries) >= BATCH_ENTRIES or size_bytes >= SMALL_FRAME_BYTES:
                yield joined
                joined, size_bytes = None, 0
        if joined:
            yield joined

    def _give_out(self) -> None:
        link, was_trusted = self.link, False
        while True:
            self._woken.clear()
            if self._is_over:
                return
            data = self._poll()
            if link.is_trusted != was_trusted:
                was_trusted = link.is_trusted
                trio.from_thread.run_sync(self._note_trust)
            if data:
                trio.from_thread.run(self.wire.send_bytes, data)
            self._woken.wait(None if link.deadline == NEVER else link.deadline - time.monotonic())

    def _poll(self) -> bytes:
        with self._device.engine.lock:
            messages = self._device.sync.poll(self.link, time.monotonic())
            self._device.sync_changed.notify_all()
        return b"".join(map(encode_frame, messages))

    def _note_trust(self) -> None:
        if self.link.is_trusted:
            self._stranger_since = None
            self.on_trusted()
        else:
            self._stranger_since = trio.current_time()
            self._alarm.set()

    def _ping(self, wants_reply: bool) -> None:
        self._owes_ping = Ping(wants_reply or bool(self._owes_ping and self._owes_ping.wants_reply))
        self._ping_due.set()

    async def _send_pings(self) -> None:
        """Apart from the writer, which may wait long for the lock while the link is healthy."""
        while True:
            with trio.move_on_at(self.wire.sent_at + _PING_S):
                await self._ping_due.wait()
            ping, self._owes_ping, self._ping_due = self._owes_ping, None, trio.Event()
            if ping or trio.current_time() >= self.wire.sent_at + _PING_S:
                await self.wire.send([ping or Ping(wants_reply=False)])

    async def _guard(self) -> None:
        while True:
            now = trio.current_time()
            heard_at = now if self._is_held_back else self.wire.heard_at
            if heard_at >= self._challenged_at:
                self._answer_by = None
            limits = [(self._answer_by or heard_at + _SILENT_S, "it has stopped answering")]
            if self._stranger_since is not None:
                limits.append((self._stranger_since + _STRANGER_S, "no database is shared"))
            deadline, reason = min(limits)
            if now >= deadline:
                self.close(reason)
            self._alarm = trio.Event()
            with trio.move_on_at(deadline):
                await self._alarm.wait()
