"""One daemon under a memory cap meets peers that go past each limit, while an honest one syncs."""

import os
import random
import signal
import tempfile
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from plait.core.entry import MAX_ENTRY_BYTES, Entry
from plait.core.keys import DeviceKey
from plait.core.storage import Storage
from plait.daemon.listener import MAX_STRANGERS
from plait.protocol.frames import MAX_FRAME_BYTES
from plait.protocol.waiting import MAX_WAITING_ENTRIES
from tests.daemon.mock_peer import MockPeer, connect, frame, packed
from tests.daemon.namespaces import tool
from tests.daemon.scenes import NEVER_S, assert_syncs, pair_up, peer_of, raw_entries, with_timers
from tests.daemons import Daemon, RpcError, wait_for

MIB = 1024 * 1024
MEMORY_CAP_BYTES = 256 * MIB


def memory_cap():
    return tool("prlimit"), f"--data={MEMORY_CAP_BYTES}"


class Scene:
    def __init__(self, folder):
        self.hub = Daemon(folder / "hub", "hub").start(prefix=memory_cap())
        self.honest = Daemon(folder / "honest", "honest").start()
        self.hub.call("db.create", name="notes")
        self.hub.admit(self.honest, "notes")
        # They take long to run out, so they start first and are looked at last.
        self.mute = connect(self.hub, "127.0.0.2")
        self.unproved, self.idle = MockPeer(self.hub), MockPeer(self.hub).prove()

    def member(self, name="mock"):
        """A peer with the role `write` in a new database, and that database's ID."""
        key, db = DeviceKey.generate(), self.hub.call("db.create", name=os.urandom(4).hex())["id"]
        self.hub.call("member.set", db=db, device=key.id.hex(), role="write")
        peer = MockPeer(self.hub, key, name).prove()
        peer.until("tips")
        return peer, bytes.fromhex(db)

    def written_by(self, peer, db, count, value=1):
        """Entries that the peer has made on top of the hub's, and not sent."""
        with Storage.in_memory(peer.key) as storage:
            held = storage.add(raw_entries(self.hub, db.hex()))
            database = storage.database(db.hex())
            for index in range(count):
                with database.transaction() as transaction:
                    transaction.put("s", f"k{index}", value)
            return list(database.entries())[held:]

    def count(self, db):
        return self.hub.call("db.info", db=db.hex())["entries"]

    def resident_bytes(self):
        status = Path(f"/proc/{self.hub.process.pid}/status").read_text()
        return int(status.split("RssAnon:")[1].split()[0]) * 1024


@pytest.fixture(scope="module")
def shared_scene():
    with tempfile.TemporaryDirectory(prefix="plait-") as folder:
        scene = Scene(Path(folder))
        with scene.mute, scene.unproved, scene.idle:
            yield scene
        for daemon in scene.hub, scene.honest:
            daemon.stop(signal.SIGKILL)


@pytest.fixture
def scene(shared_scene, request):
    yield shared_scene
    hub, honest = shared_scene.hub, shared_scene.honest
    assert "Traceback" not in hub.log
    assert_syncs(honest, hub, f"from {request.node.name}")
    assert_syncs(hub, honest, f"to {request.node.name}")
    assert "disconnected from 'honest'" not in hub.log


def sized(body):
    return len(body).to_bytes(4) + body


def bomb():
    deflater = zlib.compressobj(1)
    return b"".join(deflater.compress(bytes(MIB)) for _ in range(300)) + deflater.flush()


BAD_MESSAGES = {
    "frame": (lambda db: (MAX_FRAME_BYTES + 1).to_bytes(4), "is too large; the limit is"),
    "large frame of lists": (
        lambda db: sized(b"\x9a" + (4 * MIB).to_bytes(4) + b"\x80" * 4 * MIB),
        "holds no entries, so it is too large",
    ),
    "claimed length": (lambda db: sized(b"\x9b" + b"\x7f" * 8), "malformed"),
    "nesting": (lambda db: sized(b"\x81" * 200_000 + b"\x00"), "malformed"),
    "tag": (lambda db: sized(b"\xd8\x23\x61a"), "tag 35 is not allowed"),
    "unknown message": (lambda db: frame("gossip", db), "malformed"),
    "second handshake": (
        lambda db: frame("hello", [1], db, ["", "", b"", 1]),
        "`hello` came after the handshake",
    ),
    "tips": (
        lambda db: frame("tips", db, [db] * 1025, db, 1, False, 0, 0),
        "length <= 1024",
    ),
    "decompressed batch": (lambda db: frame("entries", db, bomb()), "bytes decompressed"),
    "entries in a batch": (
        lambda db: frame("entries", db, packed([b"x"] * 1025)),
        "over 1024 entries",
    ),
    "entry": (
        lambda db: frame("entries", db, packed([bytes(MAX_ENTRY_BYTES + 1)])),
        "over 4 MiB",
    ),
    "nesting in an entry": (
        lambda db: frame("entries", db, packed([b"\x81" * MIB])),
        "breaks the structure rule",
    ),
    "entry of lists": (
        lambda db: frame(
            "entries", db, packed([b"\x9a" + (4 * MIB - 5).to_bytes(4) + b"\x80" * (4 * MIB - 5)])
        ),
        "breaks the structure rule",
    ),
    "unasked answer": (
        lambda db: frame("denied", db, "no"),
        "a join that was not asked for",
    ),
}


@pytest.mark.parametrize("case", BAD_MESSAGES)
def test_a_member_that_goes_past_a_limit_is_told_which(scene, case):
    make, cause = BAD_MESSAGES[case]
    peer, db = scene.member()
    peer.send_bytes(make(db))
    assert cause in peer.until_closed()
    assert cause in peer_of(scene.hub, peer.key.id.hex())["last_error"]
    assert scene.count(db) == 2


def test_the_largest_entry_gets_through(scene):
    peer, db = scene.member()
    value = random.Random(1).randbytes(MAX_ENTRY_BYTES // 2 - 500).hex()
    with peer:
        peer.send("entries", db, zlib.compress(sized(*scene.written_by(peer, db, 1, value)), 0))
        wait_for(lambda: scene.hub.get(db.hex(), "s", "k0") == value)


@pytest.mark.parametrize("count", [3, 300])
def test_a_forged_entry_is_named_and_ends_what_is_stored_alone_or_in_bulk(scene, count):
    peer, db = scene.member()
    raws = scene.written_by(peer, db, count)
    bad = count * 2 // 3
    raws[bad] = raws[bad][:20] + bytes([raws[bad][20] ^ 1]) + raws[bad][21:]
    peer.send("entries", db, packed(raws))
    forged = Entry(raws[bad]).id.hex()
    assert f"{forged[:16]} was refused: the entry breaks the signature rule" in peer.until_closed()
    assert scene.count(db) == 2 + bad
    assert scene.hub.get(db.hex(), "s", f"k{bad}") is None
    with pytest.raises(RpcError) as refusal:
        scene.hub.call("entry.get", db=db.hex(), id=forged)
    assert refusal.value.kind == "not_found"


def test_only_so_many_entries_wait_for_a_parent(scene):
    peer, db = scene.member()
    first, *rest = scene.written_by(peer, db, MAX_WAITING_ENTRIES + 50)
    with peer:
        for at in range(0, len(rest), 1000):
            peer.send("entries", db, packed(rest[at : at + 1000]))
        peer.answers()
        assert scene.count(db) == 2
        peer.send("entries", db, packed([first]))
        peer.answers()
    assert scene.count(db) == 3 + MAX_WAITING_ENTRIES


def test_a_peer_that_never_reads_costs_no_memory_and_holds_nobody_up(scene):
    peer, db = scene.member()
    for index in range(8):
        scene.hub.put(db.hex(), "s", f"k{index}", os.urandom(MIB // 2).hex())
    before_bytes = scene.resident_bytes()
    with peer:
        peer.announce(db)
        for request in range(2000):
            peer.send_bytes(frame("want", db, request, [], True) + frame("ping", True))
        for value in range(20):
            assert_syncs(scene.hub, scene.honest, value)
        assert scene.resident_bytes() - before_bytes < 24 * MIB
        # Nothing was queued for it: of 2,000 answers, it gets the last and little else.
        while peer.until("done")[2] != request:
            pass
        assert sum(len(each[2]) for each in peer.heard if each[0] == "entries") < 16 * MIB


def test_a_device_that_has_proved_nothing_may_send_little(scene):
    peer = MockPeer(scene.hub)
    peer.send_bytes((4097).to_bytes(4))
    assert peer.until_closed() == "a frame of 4097 bytes is too large; the limit is 4096"
    peer = MockPeer(scene.hub)
    peer.announce(bytes(32))
    assert peer.until_closed() == "`tips` came before the handshake was over"
    with connect(scene.hub) as plain, suppress(ConnectionError):
        plain.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert len(plain.recv(4096)) < 10


def test_a_stranger_may_send_little(scene):
    peer = MockPeer(scene.hub).prove()
    peer.send_bytes((256 * 1024 + 1).to_bytes(4))
    assert "the limit is 262144" in peer.until_closed()
    peer = MockPeer(scene.hub).prove()
    peer.send_bytes(frame("entries", bytes(32), bytes(100_000)) * 11)
    assert peer.until_closed() == "too many bytes from a device that shares no database"
    wait_for(lambda: not peer_of(scene.hub, peer.key.id.hex()))


def test_a_connection_gets_three_attempts_at_a_ticket(scene):
    peer, db = MockPeer(scene.hub).prove(), scene.hub.call("db.info", db="notes")["id"]
    for _ in range(3):
        peer.send("join", bytes.fromhex(db), os.urandom(16))
        peer.until("denied")
    peer.send("join", bytes.fromhex(db), os.urandom(16))
    assert peer.until_closed() == "too many attempts to join on one connection"


def test_offers_are_bounded(scene):
    with MockPeer(scene.hub).prove() as peer:
        for index in range(100):
            peer.send("show", os.urandom(32), f"offer {index}", "write", b"")
        peer.answers()
    assert len(scene.hub.call("offer.list")["offers"]) == 16


def test_what_a_peer_calls_itself_and_says_stays_text_in_the_log(scene):
    peer, _ = scene.member("x\n2026-01-01 error forged\x1b[2J\u202e")
    wait_for(lambda: "connected to 'x" in scene.hub.log)
    peer.send("goodbye", "bye\r\nforged\x9b\x07")
    peer.until_closed()
    wait_for(lambda: r"it said: bye\r\nforged\x9b\x07" in scene.hub.log)
    assert r"'x\n2026-01-01 error forged\x1b[2J\u202e'" in scene.hub.log
    assert scene.hub.log.replace("\n", "").isprintable()


def is_closed(tcp):
    tcp.setblocking(False)
    try:
        return tcp.recv(1) == b""
    except BlockingIOError:
        return False
    except ConnectionError:
        return True


def test_a_crowd_of_idle_connections_displaces_its_own_and_no_member(start):
    patient = with_timers({"plait.daemon.listener.HANDSHAKE_S": NEVER_S})
    laptop, phone = pair_up(start, prefix=(*memory_cap(), *patient))
    with ExitStack() as stack:
        crowd = [stack.enter_context(connect(laptop, "127.0.0.3")) for _ in range(200)]
        wait_for(lambda: sum(not is_closed(tcp) for tcp in crowd) == MAX_STRANGERS)
        laptop.admit(start("tablet"), "notes")
        assert is_closed(crowd[0]) and not is_closed(crowd[-1])
        assert_syncs(phone, laptop, 1)
    assert "disconnected from 'phone'" not in laptop.log


def test_a_fifth_connection_from_one_device_closes_its_oldest(start):
    timers = {f"plait.daemon.connection.{name}": NEVER_S for name in ("CHALLENGE_S", "_SILENT_S")}
    hub, key = start("hub", prefix=with_timers(timers)), DeviceKey.generate()
    hub.call("db.create", name="notes")
    hub.call("member.set", db="notes", device=key.id.hex(), role="write")
    with ExitStack() as stack:

        def clone(number):
            peer = stack.enter_context(MockPeer(hub, key))
            # A second connection from the same run would replace the first.
            peer.about[2] = bytes([number])
            peer.prove().until("tips")
            return peer

        oldest, *others = map(clone, range(4))
        for peer in oldest, *others:
            peer.answers()
        others.append(clone(4))
        assert oldest.until_closed() == "this device has too many connections"
        for peer in others:
            peer.answers()


def test_a_handshake_and_a_stranger_have_limited_time(scene):
    wait_for(lambda: is_closed(scene.mute))
    assert scene.unproved.until_closed() == "the handshake took over 10 seconds"
    assert scene.idle.until_closed() == "no database is shared"
