import pytest

from plait.core import members
from plait.core.errors import ForbiddenError, InvalidEntryError, TooLargeError
from plait.protocol import invitations, joining
from plait.protocol import messages as m
from plait.protocol.messages import PeerError
from tests.protocol.groups import Puppet, copy, group, in_step, invite, join, sent, write


def role_of(host, db, other):
    return {member.id: member.role for member in host.database(db).members()}.get(other.id.hex())


def test_a_ticket_brings_the_role_and_the_history(net):
    db, a = group(net, "a")
    write(a, db, 5)
    b, (_, secret) = net.host("b"), invite(a, db, "read")
    assert join(net.connect(b, a), db, secret) is None
    assert in_step(db, a, b)
    assert role_of(b, db, b) == "read"
    assert b.sync.topic(db).sponsor is None
    assert invitations.open_invitations(a.engine, db) == []


def test_a_newcomer_knows_the_present_name_before_the_history_is_in(net):
    db, a = group(net, "a")
    members.rename(a.engine, a.engine.replica(db), "diary")
    b = net.host("b")
    b.sync.joining.join(net.connect(b, a).link, db, invite(a, db)[1], lambda error: None)
    net.run_until(lambda: b.holds(db))
    assert (b.database(db).name, b.sync.topic(db).joining_name) == ("notes", "diary")
    net.settle()
    assert (b.database(db).name, b.sync.topic(db).joining_name) == ("diary", None)


def test_a_ticket_survives_a_restart_and_its_secret_is_not_stored(net):
    db, a = group(net, "a")
    _, secret = invite(a, db)
    a.lose_power()
    a.start()
    assert not any(secret in key + value for key, value in a.disk.range(b"", b"\xff"))
    assert join(net.connect(net.host("b"), a), db, secret) is None


@pytest.mark.parametrize(
    ("fate", "reason"),
    [
        ("used", "has been used"),
        ("expired", "has expired"),
        ("cancelled", "does not know this ticket"),
        ("guessed", "does not know this ticket"),
        ("demoted", "can no longer grant"),
    ],
)
def test_a_dead_ticket_gets_nothing_but_the_reason(net, fate, reason):
    db, founder, a = group(net, ["founder", "a"], "admin")
    invitation, secret = invite(a, db)
    if fate == "used":
        assert join(net.connect(net.host("first"), a), db, secret) is None
    elif fate == "expired":
        net.run(60)
    elif fate == "cancelled":
        invitations.cancel(a.engine, db, invitation.id)
    elif fate == "guessed":
        secret = bytes(16)
    else:
        founder.grant(db, a, "write")
        copy(db, founder, a)
    end = net.connect(net.host("b"), a)
    error = join(end, db, secret)
    assert isinstance(error, ForbiddenError) and reason in str(error)
    assert [type(message) for message in end.other.sent] == [m.Denied]
    assert not end.host.holds(db)


@pytest.mark.parametrize("frames", range(1, 7))
def test_a_join_cut_off_at_any_message_can_be_repeated(net, frames):
    db, founder, a = group(net, ["founder", "a"], "admin")
    b, (_, secret) = net.host("b"), invite(a, db)
    end = net.connect(b, a)
    end.frames_until_cut = frames
    b.sync.joining.join(end.link, db, secret, lambda error: None)
    net.settle()
    assert join(net.connect(b, a), db, secret) is None
    assert in_step(db, a, b)
    assert len(a.raws(db)) == len(founder.raws(db)) + 1


def test_a_used_ticket_does_not_bring_a_revoked_device_back(net):
    db, a = group(net, "a")
    b, (_, secret) = net.host("b"), invite(a, db)
    end = net.connect(b, a)
    join(end, db, secret)
    a.grant(db, b, "revoked")
    assert "has been used" in str(join(end, db, secret))


def test_a_full_disk_does_not_spend_the_ticket(net):
    db, a = group(net, "a")
    end, (_, secret) = net.connect(net.host("b"), a), invite(a, db)
    a.disk.is_full = True
    assert "disk has failed" in str(join(end, db, secret))
    a.disk.mend()
    assert join(end, db, secret) is None


def test_ticket_attempts_are_limited(net):
    db, a = group(net, "a")
    _, secret = invite(a, db)
    guesser = Puppet(a, net.host("b"))
    for attempt in range(joining.MAX_DENIED_JOINS):
        assert isinstance(guesser.say(m.Join(db, bytes([attempt]) * 16))[0], m.Denied)
    with pytest.raises(PeerError, match="too many attempts"):
        guesser.say(m.Join(db, secret))


def test_open_tickets_are_limited(net, monkeypatch):
    monkeypatch.setattr(invitations, "MAX_OPEN_TICKETS", 2)
    db, a = group(net, "a")
    invite(a, db)
    invite(a, db)
    with pytest.raises(TooLargeError, match="cancel some"):
        invite(a, db)


def test_nobody_can_plant_a_database(net):
    db, a = group(net, "a")
    other = a.create("other")
    b, errors = net.host("b"), []
    inviter = Puppet(b, a)
    with pytest.raises(PeerError, match="not asked for"):
        inviter.say(m.Joined(db, a.raws(db)[0], db, "notes"))
    b.sync.joining.join(inviter.link, db, bytes(16), errors.append)
    inviter.say(m.Joined(db, a.raws(other)[0], db, "notes"))
    assert isinstance(errors[0], InvalidEntryError)
    assert not b.engine.numbers


def test_a_grant_without_a_ticket_is_an_offer_until_it_is_accepted(net):
    db, a = group(net, "a")
    b = net.host("b")
    end = net.connect(b, a)
    a.grant(db, b, "write")
    net.settle()
    assert [offer[:4] for offer in b.sync.joining.offers()] == [(db, "notes", "write", a.id)]
    assert not list(b.disk.range(b"", b"\xff"))
    assert join(end, db, b"") is None
    assert in_step(db, a, b)
    assert b.sync.joining.offers() == []


def test_offers_are_bounded(net):
    b = net.host("b")
    for name in "cdefgh":
        stranger = Puppet(b, net.host(name))
        stranger.say(*(m.Show(bytes([n]) * 32, "spam", "write", b"x") for n in range(50)))
        assert len(stranger.link.shown) == joining.MAX_OFFERS_FROM_ONE
    assert len(b.sync.joining.offers()) == joining.MAX_OFFERS


def pose_as_inviter(net, victim, db, root):
    impostor = Puppet(victim, net.host("impostor"))
    victim.sync.joining.join(impostor.link, db, bytes(16), lambda error: None)
    impostor.say()
    return impostor, impostor.say(m.Joined(db, root, b"g" * 32, "notes"))


def test_a_ticket_for_a_database_that_we_hold_does_not_open_it_to_its_maker(net):
    db, _, b = group(net, "ab")
    impostor, answer = pose_as_inviter(net, b, db, b.raws(db)[0])
    assert answer + impostor.say(m.Want(db, 1, [], True)) == []


def test_an_inviter_without_a_role_gets_nothing_that_others_brought(net):
    db, a = group(net, "a")
    b = net.host("b")
    impostor, answer = pose_as_inviter(net, b, db, a.raws(db)[0])
    assert [message.tips for message in answer] == [[db]]
    a.grant(db, b, "write")
    net.connect(a, b)
    net.settle()
    assert in_step(db, a, b)
    assert impostor.say(m.Want(db, 1, [], True)) == [m.Refuse(db, "unknown")]


def test_a_join_goes_on_after_a_restart_though_the_inviters_grant_is_still_to_come(net):
    db, founder = group(net, ["founder"])
    write(founder, db, 300)
    a, b = net.host("a"), net.host("b")
    founder.grant(db, a, "admin")
    copy(db, founder, a)
    end = net.connect(b, a)
    b.sync.joining.join(end.link, db, invite(a, db)[1], lambda error: None)
    net.run_until(lambda: end.link.counts.entries_in)
    b.lose_power()
    b.start()
    end = net.connect(b, a)
    net.settle()
    assert in_step(db, a, b)
    assert not sent(end, m.Refuse)


def test_a_join_ends_when_its_grant_is_lost_and_another_admits_the_device(net):
    db, founder, a = group(net, ["founder", "a"], "admin")
    b = net.host("b")
    end = net.connect(b, a)
    b.sync.joining.join(end.link, db, invite(a, db)[1], lambda error: None)
    net.run_until(lambda: b.holds(db))
    a.lose_power()
    net.connect(b, founder)
    net.settle()
    assert b.sync.topic(db).sponsor == a.id
    founder.grant(db, b, "write")
    net.settle()
    assert b.sync.topic(db).sponsor is None


def test_a_join_ends_when_a_fresh_answer_shows_that_the_inviter_has_lost_its_grant(net):
    db, a, b = group(net, "ab")
    tips, digest = a.sync.topic(db).summary()
    inviter = Puppet(b, a)
    inviter.say(m.Tips(db, tips, digest, 2, True, 0, 0))
    b.sync.joining.join(inviter.link, db, bytes(16), lambda error: None)
    question = inviter.say(m.Joined(db, a.raws(db)[0], b"g" * 32, "notes"))[-1]
    assert b.sync.topic(db).sponsor == a.id
    inviter.say(m.Tips(db, tips, digest, 2, True, 0, question.ask))
    assert b.sync.topic(db).sponsor is None
