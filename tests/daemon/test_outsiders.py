"""Devices that must get nothing: no entry, no tip, and no database's name."""

import os
import socket
import ssl
import threading
import zlib

import pytest

from plait.core.keys import DeviceKey
from plait.core.storage import Storage
from plait.daemon.tls import listener_context
from plait.protocol.tickets import format_ticket, parse_ticket
from tests.daemon import links
from tests.daemon.mock_peer import Channel, MockPeer, packed
from tests.daemon.scenes import pair_up, peer_of, raw_entries, roles
from tests.daemons import RpcError, wait_for, wait_in_step

link = links.link


@pytest.fixture
def laptop(start):
    daemon = start("laptop")
    daemon.db = bytes.fromhex(daemon.call("db.create", name="notes")["id"])
    daemon.put("notes", "s", "k", "private")
    return daemon


def ask_for_everything(peer, db, known_ids, shown=()):
    """The daemon's answers, with the database's ID taken out."""
    peer.announce(db, known_ids[:1])
    peer.send("want", db, 1, [], True)
    peer.send("fetch", db, 2, known_ids)
    peer.send("probe", db, 0, known_ids)
    peer.send("held", db, 1, b"")
    peer.send("show", db, "", "", packed(shown))
    peer.send("show", db, "", "", b"not zlib")
    peer.send("entries", db, packed(shown))
    peer.send("entries", db, b"not zlib")
    peer.send("want", db, 3, [], True)
    answers = peer.answers()
    peer.send("join", db, b"")
    return [[field for field in each if field != db] for each in answers + peer.answers()]


def entry_ids(daemon):
    return [bytes.fromhex(entry["id"]) for entry in daemon.call("log", db="notes")["entries"]]


UNKNOWN_TICKET = ["denied", "the inviter does not know this ticket; it may have been cancelled"]


def test_a_stranger_cannot_tell_a_database_that_is_here_from_one_that_is_not(laptop):
    ids, raws = entry_ids(laptop), raw_entries(laptop)
    for db in laptop.db, os.urandom(32):
        with MockPeer(laptop).prove() as stranger:
            assert stranger.answers() == []
            answers = ask_for_everything(stranger, db, ids, raws)
            assert answers == [["refuse", "unknown"], UNKNOWN_TICKET]
    assert raw_entries(laptop) == raws


def test_the_same_questions_get_a_member_its_entries(laptop):
    key = DeviceKey.generate()
    laptop.call("member.set", db="notes", device=key.id.hex(), role="read")
    with MockPeer(laptop, key).prove() as reader:
        reader.announce(laptop.db)
        reader.send("want", laptop.db, 1, [], True)
        sent = zlib.decompress(reader.until("entries")[2])
        assert sent == zlib.decompress(packed(raw_entries(laptop)))


def test_a_revoked_device_gets_one_word_whatever_it_shows_or_signs_on_old_parents(laptop):
    key, accomplice = DeviceKey.generate(), DeviceKey.generate()
    laptop.call("member.set", db="notes", device=key.id.hex(), role="admin")
    with Storage.in_memory(key) as storage:
        storage.add(raw_entries(laptop))
        storage.database("notes").set_member(accomplice.id.hex(), "admin:3")
        backdated = list(storage.database("notes").entries())
    laptop.call("member.set", db="notes", device=key.id.hex(), role="revoked")
    ids = entry_ids(laptop)
    for signer, word in (key, "revoked"), (accomplice, "unknown"):
        with MockPeer(laptop, signer).prove() as peer:
            answers = ask_for_everything(peer, laptop.db, ids, backdated)
            assert answers == [["refuse", word], UNKNOWN_TICKET]
    assert entry_ids(laptop) == ids


def test_a_proof_is_good_for_one_connection_to_one_listener(laptop):
    key = DeviceKey.generate()
    laptop.call("member.set", db="notes", device=key.id.hex(), role="read")
    with MockPeer(laptop, key) as member:
        member.send_bytes(recorded := member.proof())
        member.until("tips")

    def claimed(peer):
        peer.key = DeviceKey.generate()
        peer.key.id = key.id
        return peer.proof()

    for proof in lambda _: recorded, lambda peer: peer.proof(listener=os.urandom(32)), claimed:
        peer = MockPeer(laptop, key)
        peer.send_bytes(proof(peer))
        peer.send("want", laptop.db, 1, [], True)
        assert peer.until_closed() == "the handshake's proof is not valid for this connection"
        assert [message[0] for message in peer.heard] == ["hello", "goodbye"]


class Impostor:
    """Listens where another device is expected, with a key of its own, and keeps what it hears."""

    def __init__(self, port=0):
        self._context = listener_context(DeviceKey.generate())
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]
        self.calls = []
        threading.Thread(target=self._answer, daemon=True).start()

    def _answer(self):
        while True:
            try:
                tcp, _ = self._listener.accept()
                with Channel(self._context.wrap_socket(tcp, server_side=True)) as channel:
                    channel.send("hello", [1], os.urandom(32), ["laptop", "0", b"", self.port])
                    channel.until_closed()
            except (ssl.SSLError, ConnectionError):
                continue
            except OSError:
                return
            self.calls.append(channel.heard)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)


def test_a_listener_with_the_wrong_key_hears_nothing(start):
    laptop, phone = pair_up(start)
    laptop.call("db.create", name="work")
    ticket = laptop.call("invite", db="work")["ticket"]
    laptop.stop()
    with Impostor(int(laptop.address.split(":")[1])) as impostor:
        with pytest.raises(RpcError, match="the listener has the wrong key") as refusal:
            phone.call("join", ticket=ticket)
        assert refusal.value.kind == "unreachable"
        wait_for(lambda: "the wrong key" in (peer_of(phone, laptop.id)["last_error"] or ""))
        wait_for(lambda: impostor.calls)
        assert not any(impostor.calls)


def test_used_expired_cancelled_and_guessed_tickets_admit_nobody(laptop, start):
    def invite(**options):
        return laptop.call("invite", db="notes", **options)

    used, expired, cancelled, good = invite(), invite(expires_in=0), invite(), invite()
    with MockPeer(laptop).prove() as first:
        first.send("join", laptop.db, parse_ticket(used["ticket"]).secret)
        first.until("joined")
    laptop.call("ticket.cancel", id=cancelled["id"])
    guessed = parse_ticket(good["ticket"])
    guessed.secret = guessed.secret[:-1] + bytes([guessed.secret[-1] ^ 1])
    phone, members = start("phone"), roles(laptop)
    for ticket, cause in [
        (used["ticket"], "has been used"),
        (expired["ticket"], "has expired"),
        (cancelled["ticket"], "does not know this ticket"),
        (format_ticket(guessed), "does not know this ticket"),
    ]:
        with MockPeer(laptop).prove() as peer:
            peer.send("join", laptop.db, parse_ticket(ticket).secret)
            peer.send("want", laptop.db, 1, [], True)
            [(name, _, reason)] = peer.answers()
            assert name == "denied" and cause in reason
        with pytest.raises(RpcError, match=cause) as refusal:
            phone.call("join", ticket=ticket)
        assert refusal.value.kind == "forbidden"
    assert roles(laptop) == members
    assert phone.call("db.list")["databases"] == phone.call("offer.list")["offers"] == []
    assert phone.call("join", ticket=good["ticket"])["name"] == "notes"


def test_a_ticket_opens_only_its_own_database(laptop):
    work = bytes.fromhex(laptop.call("db.create", name="work")["id"])
    with MockPeer(laptop).prove() as peer:
        peer.send("join", work, parse_ticket(laptop.call("invite", db="notes")["ticket"]).secret)
        assert peer.answers() == [["denied", work, UNKNOWN_TICKET[1]]]


def test_nothing_crosses_the_network_in_the_clear(laptop, start, link):
    phone, path = start("phone"), link(laptop)
    ticket = laptop.call("invite", db="notes")["ticket"]
    phone.call("join", ticket=path.reroute(ticket))
    wait_in_step("notes", laptop, phone)
    assert len(path.carried) > 1500
    ids = bytes.fromhex(laptop.id), bytes.fromhex(phone.id)
    for secret in b"notes", b"laptop", laptop.db, parse_ticket(ticket).secret, *ids:
        assert secret not in path.carried


def test_somebody_who_has_the_root_gains_nothing_by_posing_as_the_inviter(laptop, start):
    phone = start("phone")
    laptop.call("member.set", db="notes", device=phone.id, role="write")
    with MockPeer(phone, name="laptop").prove() as poser:
        poser.send("show", laptop.db, "notes", "write", b"")
        poser.answers()
        phone.rpc.send("offer.accept", db="notes")
        poser.until("join")
        poser.send("joined", laptop.db, raw_entries(laptop)[0], os.urandom(32), "notes")
        phone.rpc.result()
        phone.call("peer.add", address=laptop.address)
        wait_in_step("notes", laptop, phone)
        ask_for_everything(poser, laptop.db, entry_ids(laptop))
        assert "entries" not in [message[0] for message in poser.heard]
        assert all(message[2] == [laptop.db] for message in poser.heard if message[0] == "tips")
    phone.put("notes", "s", "k", "its own grant has come")
