"""Grants, revocations, tickets and offers between real daemons."""

import re
import signal

import pytest

from plait.core.keys import DeviceKey, parse_recovery_key
from plait.protocol.tickets import parse_ticket
from tests.daemon.mock_peer import MockPeer
from tests.daemon.scenes import (
    assert_sound,
    assert_syncs,
    contents,
    database_of,
    pair_up,
    peer_of,
    restart,
    roles,
)
from tests.daemons import RpcError, wait_for, wait_in_step


def set_role(admin, device, role, db="notes", **options):
    return admin.call("member.set", db=db, device=device.id, role=role, **options)["entry"]


def assert_no_home_holds(secrets, *daemons):
    for daemon in daemons:
        files = [file for file in daemon.home.rglob("*") if file.is_file()]
        assert len(files) > 5
        for data in daemon.log.encode(), *(file.read_bytes() for file in files):
            assert not [secret for secret in secrets if secret in data]


def test_a_revocation_stops_one_database_at_once_and_a_new_grant_resumes_it(start):
    laptop, phone = pair_up(start)
    laptop.call("db.create", name="work")
    laptop.admit(phone, "work")
    held = phone.tips("notes")
    set_role(laptop, phone, "revoked")
    laptop.put("notes", "s", "secret", 1)
    wait_for(lambda: database_of(phone)["revoked_by"] == laptop.id)
    assert_syncs(laptop, phone, 1, "work")
    assert phone.tips("notes") == held
    assert database_of(phone)["members"][0]["state"] == "refused"
    assert "revoked from 'notes'" in peer_of(phone, laptop.id)["last_error"]
    phone.put("notes", "s", "unwelcome", 1)
    assert_syncs(phone, laptop, 2, "work")
    assert contents(laptop) == {"secret": 1}
    assert "disconnected" not in laptop.log

    phone.stop()
    assert database_of(restart(phone))["revoked_by"] == laptop.id
    set_role(laptop, phone, "write")
    wait_in_step("notes", laptop, phone)
    assert database_of(phone)["revoked_by"] is None
    assert contents(phone) == contents(laptop) == {"secret": 1}
    assert_syncs(phone, laptop, 3)


def test_a_peer_that_had_not_heard_cannot_bring_a_revoked_device_back(start):
    laptop, phone = pair_up(start)
    tablet = start("tablet", "--peer", phone.address)
    laptop.admit(tablet, "notes")
    wait_in_step("notes", laptop, phone, tablet)
    laptop.call("sync.pause")
    set_role(laptop, phone, "revoked")
    laptop.put("notes", "s", "secret", 1)
    late = phone.put("notes", "s", "late", 1)
    wait_for(lambda: tablet.get("notes", "s", "late") == 1)
    tablet.put("notes", "s", "honest", 1)
    laptop.call("sync.resume")
    wait_in_step("notes", laptop, tablet)
    for daemon in laptop, tablet:
        assert contents(daemon) == {"secret": 1, "honest": 1}
        assert roles(daemon)[phone.id] == "revoked"
        assert [each["id"] for each in daemon.call("log", db="notes", void=True)["entries"]] == [
            late
        ]
    wait_for(lambda: database_of(phone)["revoked_by"])
    assert phone.get("notes", "s", "secret") is None

    phone.call("join", ticket=laptop.call("invite", db="notes")["ticket"])
    phone.put("notes", "s", "again", 1)
    wait_in_step("notes", laptop, phone, tablet)
    assert contents(phone) == contents(tablet) == {"secret": 1, "honest": 1, "again": 1}


def test_members_who_never_met_sync_though_one_has_not_heard_of_the_other(start):
    laptop, phone = pair_up(start)
    phone.stop()
    tablet = start("tablet")
    laptop.admit(tablet, "notes")
    laptop.stop()
    phone.start().put("notes", "s", "phone", 1)
    tablet.put("notes", "s", "tablet", 1)
    assert tablet.id not in roles(phone)
    phone.call("peer.add", address=tablet.address)
    wait_in_step("notes", phone, tablet)
    assert contents(phone) == contents(tablet) == {"phone": 1, "tablet": 1}


def test_tickets_outlive_a_crash_and_a_join_that_was_cut_off_can_be_repeated(start):
    laptop, phone = start("laptop"), start("phone")
    laptop.call("db.create", name="notes")
    kept, dropped = (laptop.call("invite", db="notes", role=role) for role in ("read", "write"))
    laptop.stop(signal.SIGKILL)
    listed = restart(laptop).call("ticket.list")["tickets"]
    assert {each["id"]: each["role"] for each in listed} == {
        kept["id"]: "read",
        dropped["id"]: "write",
    }
    laptop.call("ticket.cancel", id=dropped["id"][:6])

    # The phone's key redeems the ticket, and the phone never sees the answer.
    ticket = parse_ticket(kept["ticket"])
    with MockPeer(laptop, DeviceKey.load_or_create(phone.home / "device.key")).prove() as cut:
        cut.send("join", ticket.db, ticket.secret)
        wait_for(lambda: phone.id in roles(laptop))
    laptop.stop(signal.SIGKILL)
    assert restart(laptop).call("ticket.list")["tickets"] == []
    assert phone.call("join", ticket=kept["ticket"])["name"] == "notes"
    wait_in_step("notes", laptop, phone)
    info = phone.call("db.info", db="notes")
    assert (info["role"], info["entries"]) == ("read", 2)
    assert_no_home_holds([ticket.secret, kept["ticket"].encode()], laptop, phone)


def test_a_device_granted_by_id_stores_nothing_until_it_accepts(start):
    phone = start("phone")
    laptop = start("laptop", "--peer", phone.address)
    for name in "notes", "spam":
        laptop.call("db.create", name=name)
        laptop.put(name, "s", "k", f"the value in {name}")
        set_role(laptop, phone, "write", db=name)

    def offered():
        offers = phone.call("offer.list")["offers"]
        return {each["name"]: (each["role"], each["device"]["id"]) for each in offers}

    wait_for(lambda: offered() == dict.fromkeys(["notes", "spam"], ("write", laptop.id)))
    assert phone.call("db.list")["databases"] == []
    assert_no_home_holds([b"notes", b"spam"], phone)
    phone.call("offer.decline", db="spam")
    phone.call("offer.accept", db="notes")
    wait_in_step("notes", laptop, phone)
    assert_syncs(phone, laptop, 1)
    assert offered() == {}
    assert [db["name"] for db in phone.call("db.list")["databases"]] == ["notes"]
    assert_no_home_holds([b"spam"], phone)


def test_the_recovery_key_removes_the_founder_and_is_kept_nowhere(new_daemon):
    founder, phone, tablet = daemons = [new_daemon(name) for name in ("founder", "phone", "tablet")]
    for daemon in daemons:
        daemon.home.mkdir()
        (daemon.home / "config.toml").write_text('log_level = "debug"\n')
        daemon.start()
    paper = founder.call("db.create", name="notes")["recovery_key"]
    founder.admit(phone, "notes")
    with pytest.raises(RpcError, match="holds write"):
        set_role(phone, founder, "revoked")
    with pytest.raises(RpcError, match="recovery key") as refusal:
        set_role(phone, founder, "revoked", recovery_key=paper[:-1])
    assert paper[:11] not in str(refusal.value)
    set_role(phone, founder, "revoked", recovery_key=paper)
    set_role(phone, phone, "admin", recovery_key=paper.lower())
    assert (roles(phone)[founder.id], roles(phone)[phone.id]) == ("revoked", "admin:1")
    wait_for(lambda: database_of(founder)["revoked_by"] == phone.id)
    phone.admit(tablet, "notes")
    assert_syncs(tablet, phone, 1)
    assert founder.get("notes", "probe", "k") is None

    # Nothing has been compressed yet: all that was written is in the logs.
    seed = parse_recovery_key(paper)._private.private_bytes_raw()
    forms = [paper[:23], paper[:23].lower(), re.sub("-", "", paper)[:20], seed.hex()[:20]]
    assert_no_home_holds([seed[:12], *map(str.encode, forms)], *daemons)


def test_since_undoes_a_stolen_admin_everywhere_and_watchers_are_told(start):
    laptop, stolen = pair_up(start, role="admin")
    tablet, second = start("tablet", "--peer", stolen.address), start("second")
    laptop.admit(tablet, "notes")
    stolen.put("notes", "s", "before", "kept")
    laptop.put("notes", "s", "balance", 100)
    wait_in_step("notes", laptop, stolen, tablet)
    with tablet.connect() as watcher:
        watcher.call("watch", db="notes", store="s")
        seen = {}

        def watch_until(expected):
            while seen != expected:
                change = watcher.read()["params"]
                seen[change["key"]] = change.get("value")

        tablet.call("sync.pause")
        first_theft = stolen.put("notes", "s", "balance", 0)
        stolen.admit(second, "notes", role="admin")
        second.put("notes", "s", "graffiti", 1)
        tablet.call("sync.resume")
        watch_until({"balance": 0, "graffiti": 1})
        tablet.call("sync.pause")
        set_role(stolen, tablet, "revoked")
        tablet.put("notes", "s", "honest", 1)
        wait_in_step("notes", laptop, stolen, second)
        tablet.call("sync.resume")
        wait_for(lambda: database_of(tablet)["revoked_by"])

        set_role(laptop, stolen, "revoked", since=first_theft)
        watch_until({"balance": 100, "graffiti": None, "honest": 1})
    wait_in_step("notes", laptop, tablet)
    for daemon in laptop, tablet:
        assert contents(daemon) == {"before": "kept", "balance": 100, "honest": 1}
        held = roles(daemon)
        assert (held[stolen.id], held[tablet.id], held.get(second.id)) == ("revoked", "write", None)
        assert_sound(daemon)
    wait_for(lambda: database_of(tablet)["revoked_by"] is None)
    second.call("peer.add", address=laptop.address)
    second.put("notes", "s", "more graffiti", 1)
    wait_for(lambda: "refused" in {each["state"] for each in database_of(second)["members"]})
    assert_syncs(laptop, tablet, 1)
    assert second.get("notes", "probe", "k") is stolen.get("notes", "probe", "k") is None
    assert laptop.get("notes", "s", "more graffiti") is None
