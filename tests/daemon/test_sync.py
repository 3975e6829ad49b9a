"""Real daemons on loopback that pair, write, part and meet again."""

import signal

import pytest

from tests.daemon.scenes import pair_up, peer_of, put_all
from tests.daemons import RpcError, wait_for, wait_in_step


def numbered(prefix, count):
    return {f"{prefix}{index:06}": 1 for index in range(count)}


def member_state(daemon, other):
    members = daemon.call("status")["databases"][0]["members"]
    return next(member for member in members if member["id"] == other.id)


@pytest.fixture
def pair(start):
    return pair_up(start)


def test_writes_travel_both_ways(pair):
    laptop, phone = pair
    laptop.put("notes", "prefs", "theme", "dark")
    phone.put("notes", "prefs", "font", "mono")
    assert laptop.call("sync.wait", db="notes")["tips"] == phone.call("db.info", db="notes")["tips"]
    assert phone.get("notes", "prefs", "theme") == "dark"
    assert laptop.get("notes", "prefs", "font") == "mono"
    wait_for(lambda: member_state(laptop, phone)["state"] == "in_step")


def test_devices_that_wrote_apart_merge_after_a_restart(pair):
    laptop, phone = pair
    assert phone.stop() == 0
    laptop.put("notes", "prefs", "theme", "dark")
    wait_for(lambda: member_state(laptop, phone)["state"] == "offline")
    assert member_state(laptop, phone)["last_seen"]
    assert laptop.stop() == 0
    phone.start().put("notes", "prefs", "theme", "light")
    laptop.start("--peer", phone.address)
    wait_in_step("notes", laptop, phone)
    assert len(laptop.tips("notes")) == 2
    assert laptop.get("notes", "prefs", "theme") == phone.get("notes", "prefs", "theme")


def test_writes_reach_a_third_device_after_their_author_has_gone(pair, start):
    laptop, phone = pair
    tablet = start("tablet")
    laptop.admit(tablet, "notes", role="read")
    tablet.stop()
    laptop.put("notes", "prefs", "theme", "dark")
    wait_in_step("notes", laptop, phone)
    laptop.stop(signal.SIGKILL)
    tablet.start("--peer", phone.address)
    wait_for(lambda: tablet.get("notes", "prefs", "theme") == "dark")


def test_a_reader_relays_but_cannot_write(start):
    author, relay, far = start("author"), start("relay"), start("far")
    author.call("db.create", name="notes")
    author.admit(relay, "notes", role="read")
    author.admit(far, "notes")
    far.put("notes", "s", "k", 1)
    wait_in_step("notes", far, author, relay)
    with pytest.raises(RpcError, match=r"needs the role write.*holds read") as refusal:
        relay.put("notes", "s", "k", 2)
    assert refusal.value.kind == "forbidden"
    far.stop()
    author.put("notes", "s", "k", 3)
    wait_in_step("notes", author, relay)
    author.stop()
    far.start("--peer", relay.address)
    wait_for(lambda: far.get("notes", "s", "k") == 3)


def established(daemon):
    """How many open TCP connections end at the daemon's listener."""
    port = f":{int(daemon.address.rpartition(':')[2]):04X}"
    with open("/proc/net/tcp") as table:
        return sum(row[1].endswith(port) and row[3] == "01" for row in map(str.split, table))


def test_two_devices_that_dial_each_other_at_once_keep_one_connection(pair):
    laptop, phone = pair
    for round in range(3):
        # Frozen, each holds a request to dial the other, and both act on it when they thaw.
        for daemon in pair:
            daemon.stop()
        for daemon in pair:
            daemon.start()
        for daemon in pair:
            daemon.process.send_signal(signal.SIGSTOP)
        laptop.rpc.send("peer.add", address=phone.address)
        phone.rpc.send("peer.add", address=laptop.address)
        for daemon in pair:
            daemon.process.send_signal(signal.SIGCONT)
        for daemon in pair:
            daemon.rpc.result()
        laptop.put("notes", "s", "round", round)
        laptop.call("sync.wait", db="notes")
        wait_for(lambda: established(laptop) + established(phone) == 1)
        laptop.call("sync.wait", db="notes")
        assert established(laptop) + established(phone) == 1
        assert phone.get("notes", "s", "round") == round


def test_two_databases_never_mix(pair):
    laptop, phone = pair
    for name in "work", "private":
        laptop.call("db.create", name=name)
    laptop.admit(phone, "work")
    for name in "notes", "work", "private":
        laptop.put(name, "s", "owner", name)
        laptop.put(name, f"only-{name}", "k", 1)
    for name in "notes", "work":
        wait_in_step(name, laptop, phone)
        assert phone.get(name, "s", "owner") == name
        stores = phone.call("db.info", db=name)["stores"]
        assert [store["name"] for store in stores] == [f"only-{name}", "s"]
    assert [db["name"] for db in phone.call("db.list")["databases"]] == ["notes", "work"]
    assert phone.call("offer.list")["offers"] == []
    assert established(laptop) + established(phone) == 1


def test_a_long_history_takes_few_round_trips_and_a_merge_few_duplicates(start):
    laptop, phone = start("laptop"), start("phone")
    laptop.call("db.create", name="notes")
    put_all(laptop, numbered("old", 20_000))
    laptop.admit(phone, "notes")
    first = peer_of(phone, laptop.id)
    assert first["entries_in"] == 20_001
    assert first["round_trips"] + peer_of(laptop, phone.id)["round_trips"] <= 3

    phone.call("sync.pause")
    wait_for(lambda: member_state(laptop, phone)["state"] == "paused")
    put_all(laptop, numbered("laptop", 700))
    put_all(phone, numbered("phone", 500))
    assert phone.get("notes", "s", "laptop000000") is None
    phone.call("sync.resume")
    wait_in_step("notes", laptop, phone)
    second, reverse = peer_of(phone, laptop.id), peer_of(laptop, phone.id)
    assert (second["entries_in"] - first["entries_in"], reverse["entries_in"]) == (700, 500)
    assert second["duplicates_in"] == reverse["duplicates_in"] == 0
    assert second["round_trips"] - first["round_trips"] <= 6


def test_a_commit_straight_after_a_join_waits_for_the_grant_under_the_present_name(start):
    laptop, phone = start("laptop"), start("phone")
    laptop.call("db.create", name="draft")
    put_all(laptop, numbered("old", 1500), "draft")
    laptop.call("db.rename", db="draft", name="notes")
    assert phone.call("join", ticket=laptop.call("invite", db="notes")["ticket"])["name"] == "notes"
    phone.put("notes", "s", "mine", 1)
    wait_for(lambda: laptop.get("notes", "s", "mine") == 1)


def test_sync_wait_names_why_it_times_out(pair):
    laptop, phone = pair
    phone.call("sync.pause", db="notes")
    with pytest.raises(RpcError, match="still waiting for 'phone'"):
        laptop.call("sync.wait", db="notes", timeout=0.3)
    with pytest.raises(RpcError, match="paused here"):
        phone.call("sync.wait", db="notes", timeout=0)
    phone.stop()
    wait_for(lambda: not peer_of(laptop, phone.id)["connected"])
    with pytest.raises(RpcError, match="no member is connected") as refusal:
        laptop.call("sync.wait", db="notes", timeout=0)
    assert refusal.value.kind == "timeout"


def test_a_database_that_was_left_is_gone_here_and_offered_again(pair):
    laptop, phone = pair
    phone.put("notes", "s", "k", 1)
    phone.call("sync.wait", db="notes")
    phone.call("db.leave", db="notes")
    assert phone.call("db.list")["databases"] == []
    assert laptop.get("notes", "s", "k") == 1
    offer = wait_for(lambda: phone.call("offer.list")["offers"])[0]
    assert (offer["name"], offer["role"], offer["device"]["id"]) == ("notes", "write", laptop.id)
    phone.call("offer.accept", db="notes")
    wait_for(lambda: phone.get("notes", "s", "k") == 1)
    assert phone.call("status")["warnings"] == []
