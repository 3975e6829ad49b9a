import re
import shlex

import pytest

from tests.client.running import on_terminal
from tests.daemons import wait_for, wait_in_step


def section(plait, db, **where):
    """What `plait status` says of one database."""
    (found,) = [p for p in plait("status", **where).out.split("\n\n") if p.startswith(f"{db} (")]
    return found


def roles(plait, db, **where):
    return {name: role for name, role, _ in plait("members", db, **where).rows}


def test_after_the_printed_join_command_the_whole_history_is_there(plait, client, phone, db):
    ops = ([{"op": "put", "store": "s", "key": "k", "value": n}] for n in range(1500))
    client.pipeline(("commit", {"db": db, "ops": each}) for each in ops)
    invited = plait("invite", db)
    (command,) = [line for line in invited.err.splitlines() if "plait join" in line]
    assert shlex.split(command) == ["plait", "join", invited.line]
    assert db in plait(*shlex.split(command)[1:], on=phone).line
    assert plait("get", db, "s", "k", on=phone).line == "1499"


@pytest.mark.parametrize("how", ["arguments", "standard input"])
def test_a_ticket_may_come_in_pieces(plait, phone, db, how):
    pieces = re.findall(".{1,17}", plait("invite", db, "--role", "read").line)
    if how == "arguments":
        plait("join", *pieces, on=phone)
    else:
        plait("join", stdin="\r\n".join(pieces).upper(), on=phone)
    assert roles(plait, db, on=phone)["phone"] == "read"


def test_tickets_are_drawn_listed_and_cancelled(plait, phone, db):
    invited = plait("invite", db, "--qr", "--expires-in", "2d")
    assert "█" in invited.err
    ((id, name, role, expires),) = plait("tickets", "list", db).rows
    assert (name, role, expires.endswith("(in 2 days)")) == (db, "write", True)
    plait("tickets", "cancel", id)
    assert plait("tickets", "list", db).out == ""
    plait("join", invited.line, on=phone, code=1)
    assert "empty" in plait("join", on=phone, code=1).err
    assert "duration" in plait("invite", db, "--expires-in", "soon", code=2).err


def test_status_says_how_each_member_stands(plait, start, laptop, db):
    assert "No other device" in section(plait, db)
    tablet = start("tablet")
    laptop.admit(tablet, db)
    assert plait("sync", "wait", on=tablet).line == f"{db} is in step."
    wait_for(lambda: "tablet  in step" in section(plait, db))
    assert tablet.address in plait("peer", "check", "tablet").line
    plait("sync", "pause", db)
    assert "plait sync resume" in section(plait, db)
    plait("sync", "resume", db)
    tablet.stop()
    wait_for(lambda: "tablet  offline, last seen " in section(plait, db))
    plait("sync", "wait", db, "--timeout", "0.05", code=1)


def test_revoke_warns_lists_grants_and_leaves_void_entries_to_redo(plait, start, laptop, phone, db):
    laptop.admit(phone, db, "admin")
    stolen = phone.put(db, "s", "k", "thief")
    phone.admit(start("accomplice"), db)
    wait_in_step(db, phone, laptop)
    ((grant, *_),) = plait("grants", db, "phone").rows
    warning = plait("revoke", db, "phone", "--since", stolen).err
    assert "not yet received will be void" in warning
    assert re.search(f"{grant} .* accomplice .* write", warning)
    assert [row[0] for row in plait("log", db, "--void").rows] == [stolen, grant]
    assert plait("history", db, "s", "k").rows[0][3] == "(void) thief"
    wait_for(lambda: "This device is revoked" in section(plait, db, on=phone))
    plait("redo", db, stolen)
    assert laptop.get(db, "s", "k") == "thief"


def test_a_write_warns_once_a_member_says_that_this_device_is_revoked(plait, laptop, phone, db):
    laptop.admit(phone, db)
    assert plait("put", db, "s", "k", "before", on=phone).err == ""
    wait_in_step(db, laptop, phone)
    plait("revoke", db, "phone")
    wait_for(lambda: "This device is revoked" in section(plait, db, on=phone))
    written = plait("put", db, "s", "k", "after", on=phone)
    assert written.err == (
        "Warning: a member says that this device is revoked, so this write stays here.\n"
    )
    assert phone.tips(db) == [written.line]
    assert laptop.get(db, "s", "k") == "before"


def test_revoke_asks_only_on_a_terminal(plait, laptop, phone, db):
    laptop.admit(phone, db)
    code, screen = on_terminal(laptop, "revoke", db, "phone", answers=[("[y/N]", "n")])
    assert (code, roles(plait, db)["phone"]) == (1, "write")
    assert screen.index("will be void") < screen.index("[y/N]")
    code, screen = on_terminal(laptop, "revoke", db, "phone", "--yes")
    assert (code, roles(plait, db)["phone"], "[y/N]" in screen) == (0, "revoked", False)


def test_the_recovery_key_comes_from_a_file_a_pipe_or_a_prompt(plait, laptop, phone, db, tmp_path):
    db += "-recovered"
    created = plait("create", db)
    key = dict(created.rows)["recovery key"]
    (saved := tmp_path / "saved.txt").write_text(created.out)
    laptop.admit(phone, db)
    grant = ("grant", db, "phone")
    plait(*grant, "admin:3", on=phone, code=1)
    plait(*grant, "admin:3", "--recovery-key", key, on=phone, code=2)
    plait(*grant, "admin:3", "--recovery-key", stdin=key + "\n", on=phone)
    code, screen = on_terminal(
        phone, *grant, "admin:1", "--recovery-key", answers=[("Recovery key:", key)]
    )
    assert (code, key in screen) == (0, False)
    plait("revoke", db, "laptop", "--recovery-key-file", saved, on=phone)
    assert roles(plait, db, on=phone) == {
        "recovery": "admin:0",
        "laptop": "revoked",
        "phone": "admin:1",
    }


def test_static_peers_and_offers(plait, start):
    hub, tablet = start("hub"), start("tablet")
    plait("peer", "add", tablet.address, on=hub)
    assert plait("peer", "list", on=hub).rows == [[tablet.address, "added"]]
    for name in ("wanted", "unwanted"):
        plait("create", name, on=hub)
        plait("put", name, "s", "k", "v", on=hub)
        plait("grant", name, tablet.id, "write", "--name", "tablet", on=hub)
    wait_for(lambda: len(plait("offers", on=tablet).rows) == 2)
    plait("decline", "unwanted", on=tablet)
    (command,) = re.findall("plait (accept .*)", plait("status", on=tablet).out)
    plait(*command.split(), on=tablet)
    assert plait("get", "wanted", "s", "k", on=tablet).line == "v"
    assert [row[0] for row in plait("list", on=tablet).rows] == ["wanted"]
    plait("peer", "remove", tablet.address, on=hub)
    assert plait("peer", "list", on=hub).out == ""


def test_metrics_are_prometheus_text(plait, laptop, phone, db):
    name = f'{db} "quoted" \\'
    laptop.admit(phone, db)
    plait("rename", db, name)
    label = r'[a-z_]+="(?:[^"\\\n]|\\["\\n])*"'
    samples, declared = {}, set()
    for line in plait("metrics").out.splitlines():
        if line.startswith("#"):
            declared.add(line.split()[2])
            continue
        series, metric, value = re.fullmatch(
            rf"(([a-z_]+)(?:\{{{label}(?:,{label})*\}})?) ([0-9.]+)", line
        ).groups()
        assert metric in declared
        assert series not in samples
        samples[series] = float(value)
    labels = f'database="{laptop.call("db.info", db=name)["id"]}",database_name="{db} '
    assert samples[f"plait_database_entries{{{labels}" + r'\"quoted\" \\"}'] == 3
    assert samples[f'plait_peer_sent_bytes_total{{peer="{phone.id}",peer_name="phone"}}'] > 0
