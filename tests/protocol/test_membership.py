"""What a device that is no member learns, and how one shows that it is."""

import pytest

from plait.protocol import messages as m
from plait.protocol.frames import SMALL_FRAME_BYTES, encode_frame, pack_entries, unpack_entries
from plait.protocol.messages import PeerError
from tests.model import Key, Model, granting, id_of, signed
from tests.protocol.groups import (
    Puppet,
    copy,
    entries,
    group,
    in_step,
    invite,
    sent,
    unknown_tips,
    write,
)


def show(db, *raws):
    return m.Show(db, "notes", "write", pack_entries(raws))


@pytest.mark.parametrize("condition", ["sound", "paused", "unreadable"])
def test_a_stranger_sees_the_same_bytes_whether_or_not_we_hold_the_database(net, condition):
    db, holder = group(net, "a")
    write(holder, db)
    invite(holder, db)
    stranger, raws = net.host("stranger"), holder.raws(db)
    ids = [id_of(raw) for raw in raws]
    own_grant = Model(raws).forge(stranger.key, None, granting((stranger, "write")))
    script = [
        m.Tips(db, ids[-1:], ids[0], 2, True, 1, 0),
        m.Want(db, 1, [], True),
        m.Fetch(db, 2, ids),
        m.Probe(db, 0, ids),
        m.Held(db, 1, b"\1"),
        m.Done(db, 0),
        m.Halt(db),
        m.Refuse(db, "unknown"),
        entries(db, *raws),
        entries(db, b"no entry"),
        m.Entries(db, b"no zlib"),
        show(db, *raws, own_grant),
        show(db, b"no entry"),
        m.Show(db, "", "", b"no zlib"),
        unknown_tips(db),
        *[m.Join(db, secret) for secret in (b"", bytes(16), bytes(32), b"")],
    ]
    holder.pause(db, condition == "paused")
    if condition == "unreadable":
        holder.start()
        holder.disk.read_failure_rate = 1

    def transcript(host):
        puppet = Puppet(host, stranger)
        for message in script:
            try:
                yield b"".join(map(encode_frame, puppet.say(message))), puppet.link.is_trusted
            except PeerError as error:
                yield str(error)

    seen = list(transcript(holder))
    assert seen == list(transcript(net.host("empty")))
    assert seen[0] == (encode_frame(m.Refuse(db, "unknown")), False)


def test_refusals_owed_to_a_stranger_that_does_not_read_are_bounded(net):
    puppet = Puppet(net.host("a"), net.host("stranger"))
    with pytest.raises(PeerError, match="over 4096 databases"):
        puppet.say(*(unknown_tips(number.to_bytes(32)) for number in range(5000)))


def test_a_revocation_stops_an_open_transfer_at_once(net):
    db, a, b = group(net, "ab")
    write(a, db, 300)
    end = net.connect(a, b)
    net.run_until(lambda: sent(end, m.Entries))
    before = len(end.sent)
    a.grant(db, b, "revoked")
    write(b, db)
    net.settle()
    assert end.sent[before:] and all(x == m.Refuse(db, "revoked") for x in end.sent[before:])
    assert b.sync.topic(db).revoked_by == a.id and not end.link.is_trusted
    a.grant(db, b, "write")
    net.settle()
    assert in_step(db, a, b) and b.sync.topic(db).revoked_by is None


def test_a_peer_that_had_not_heard_does_not_bring_a_revoked_device_back(net):
    db, a, b, revoked = group(net, "abr")
    a.grant(db, revoked, "revoked")
    net.connect(b, revoked)
    write(revoked, db)
    net.settle()
    net.connect(a, b)
    end = net.connect(a, revoked)
    net.settle()
    assert in_step(db, a, b) and len(a.engine.replica(db).stores.types_of("kv")) == 0
    assert {type(message) for message in end.sent} == {m.Refuse}


def admitted_unheard(net):
    """b has made c a member, and a has not heard."""
    db, a, b = group(net, "ab", "admin")
    c = net.host("c")
    b.grant(db, c, "write")
    copy(db, b, c)
    write(a, db)
    return db, a, b, c


def test_members_sync_though_one_has_not_heard_of_the_others_grant(net):
    db, a, _, c = admitted_unheard(net)
    write(c, db)
    net.connect(a, c)
    net.settle()
    assert in_step(db, a, c) and len(a.tips(db)) == 2


def test_only_the_latest_200_kib_of_grants_are_shown_or_judged(net):
    db, a, b = group(net, "ab", "admin")
    with a.engine.batch():
        for number in range(500):
            a.grant(db, Key(f"device {number}"), "read")
    copy(db, a, b)
    c = net.host("c")
    b.grant(db, c, "write")
    copy(db, b, c)
    raws = c.raws(db)
    fitting = max(n for n in range(1, 500) if sum(4 + len(r) for r in raws[-n:]) <= 200 * 1024)

    puppet = Puppet(a, c)
    assert puppet.say(show(db, *raws[-fitting - 1 :])) == []
    (want,) = puppet.say(show(db, *raws[-fitting:]))
    assert isinstance(want, m.Want)
    a.sync.disconnect(puppet.link)
    del a.ends[puppet.link]

    end = net.connect(c, a)
    net.settle()
    (shown,) = sent(end, m.Show)
    assert unpack_entries(shown.settings) == raws[-fitting:]
    assert len(encode_frame(shown)) <= SMALL_FRAME_BYTES
    assert in_step(db, a, c)


def test_a_true_show_earns_only_a_request_until_the_entries_have_passed_the_gate(net):
    db, a, _, c = admitted_unheard(net)
    puppet = Puppet(a, c)
    (want,) = puppet.say(show(db, *c.raws(db)))
    assert want.have == []
    assert puppet.say(m.Want(db, 1, [], True), m.Fetch(db, 2, [db]), m.Done(db, want.request)) == []
    assert not puppet.link.is_trusted


def test_members_sync_though_one_has_not_heard_that_the_others_removal_is_void(net):
    db, founder, junior, a, b = group(net, ["founder", "junior", "a", "b"])
    founder.grant(db, junior, "admin")
    copy(db, founder, junior)
    junior.grant(db, b, "revoked")
    copy(db, junior, a)
    end = net.connect(a, b)
    net.settle()
    assert end.sent == [m.Refuse(db, "revoked")]
    founder.grant(db, junior, "revoked")
    copy(db, founder, b)
    net.settle()
    assert in_step(db, a, b)


def test_a_show_is_judged_again_when_we_learn_that_its_grant_counts(net):
    db, founder, senior, junior, a = group(net, ["founder", "senior", "junior", "a"], "admin:3")
    founder.grant(db, senior, "admin:2")
    copy(db, founder, senior)
    senior.grant(db, junior, "revoked")
    copy(db, senior, a)
    c = net.host("c")
    junior.grant(db, c, "write")
    copy(db, junior, c)
    end = net.connect(a, c)
    net.settle()
    assert end.sent == [m.Refuse(db, "unknown")]
    founder.grant(db, senior, "revoked")
    copy(db, founder, a)
    net.settle()
    assert in_step(db, a, c)


def test_a_show_that_came_during_a_pause_counts_after_it(net):
    db, a, _, c = admitted_unheard(net)
    a.pause(db)
    net.connect(a, c)
    net.settle()
    a.pause(db, False)
    net.settle()
    assert in_step(db, a, c)


def test_a_shown_grant_that_turns_out_void_ends_the_request(net):
    db, a, b, c = admitted_unheard(net)
    puppet = Puppet(a, c)
    (want,) = puppet.say(show(db, *c.raws(db)))
    a.grant(db, b, "revoked")
    assert puppet.say(m.Probe(db, want.request, [db])) == [m.Refuse(db, "unknown")]


@pytest.mark.parametrize(
    "forgery",
    ["own grant", "signature", "by a writer", "by a revoked admin", "too strong", "other database"],
)
def test_a_forged_show_earns_nothing(net, forgery):
    db, a, writer, admin, former = group(net, ["a", "writer", "admin", "former"], "admin")
    a.grant(db, writer, "write")
    model, thief = Model(a.raws(db)), Key("thief")
    a.grant(db, former, "revoked")
    grant = granting((thief, "write"))
    fields = model.fields(admin.key, list(model.tips()), grant)
    raw = {
        "own grant": model.forge(thief, None, grant),
        "signature": signed(fields, thief),
        "by a writer": model.forge(writer.key, None, grant),
        "by a revoked admin": model.forge(former.key, None, grant),
        "too strong": model.forge(admin.key, None, granting((thief, "write"), (a, "read"))),
        "other database": signed(fields | {"tag": bytes(32)}, admin.key),
    }[forgery]
    puppet = Puppet(a, thief)
    assert puppet.say(show(db, raw), entries(db, raw)) == []
    assert not puppet.link.is_trusted and raw not in a.raws(db)
    assert puppet.say(show(db, signed(fields, admin.key))) != []
