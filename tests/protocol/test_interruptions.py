"""Pauses and failing disks, on connections that stay open."""

import pytest

from plait.core.errors import StorageError
from plait.protocol import messages as m
from plait.protocol.messages import PeerError
from tests.protocol.groups import Puppet, copy, group, in_step, sent, write


def test_a_pause_stops_both_directions_survives_a_restart_and_ends_on_resume(net):
    db, a, b = group(net, "ab")
    b.pause(db)
    b.lose_power()
    b.start()
    end = net.connect(a, b)
    write(a, db)
    write(b, db)
    net.settle()
    assert end.other.sent == [m.Refuse(db, "paused")] and not sent(end, m.Entries)
    assert end.other.link.is_trusted
    b.pause(db, False)
    net.settle()
    assert in_step(db, a, b)


def test_a_request_that_crosses_a_refusal_leaves_nobody_waiting(net):
    db, a, b, c = group(net, "abc")
    write(a, db)
    write(b, db)
    end = net.connect(a, b, delay_s=1)
    net.run(1.5)
    assert sent(end.other, m.Want)
    # b gets the entry elsewhere, so it has no reason to ask again.
    copy(db, a, b)
    a.pause(db)
    net.run(0.1)
    a.pause(db, False)
    net.settle()
    assert sent(end, m.Probe)
    write(a, db)
    net.settle()
    assert in_step(db, a, b) and not in_step(db, a, c)


@pytest.mark.parametrize("reason", ["revoked", "unknown"])
def test_a_peer_waiting_out_a_pause_hears_when_there_is_nothing_to_wait_for(net, reason):
    db, a, b = group(net, "ab")
    end = net.connect(b, a)
    a.pause(db)
    net.settle()
    if reason == "revoked":
        a.grant(db, b, "revoked")
    else:
        a.engine.leave(db)
    net.settle()
    assert end.link.sessions[db].refusal == reason


def test_a_full_disk_halts_the_sender_and_the_transfer_resumes_with_room(net):
    db, a, b = group(net, "ab")
    write(a, db, 5)
    b.disk.is_full = True
    end = net.connect(b, a)
    net.run(9)
    assert 1 < len(sent(end, m.Halt)) == len(sent(end, m.Want)) <= 5
    assert "full" in end.link.problem
    b.disk.mend()
    net.settle()
    assert in_step(db, a, b) and end.link.problem is None


def test_a_request_lost_to_a_failed_read_is_refused_and_tried_again(net):
    db, a, b = group(net, "ab")
    write(a, db)
    write(b, db)
    end = net.connect(a, b, delay_s=1)
    net.run(1.5)
    a.disk.read_failure_rate = 1
    net.run(1)
    a.disk.mend()
    net.settle()
    assert m.Refuse(db, "unreadable") in end.sent
    assert in_step(db, a, b)


def test_a_database_that_did_not_load_is_tried_again(net):
    db, a, b = group(net, "ab")
    write(a, db)
    a.start()
    a.disk.read_failure_rate = 1
    net.connect(a, b)
    net.run(1)
    a.disk.mend()
    net.settle()
    assert in_step(db, a, b)


def test_a_pause_that_cannot_be_stored_does_not_begin(net):
    db, a = group(net, "a")
    a.disk.is_full = True
    with pytest.raises(StorageError):
        a.pause(db)
    assert not a.sync.topic(db).paused


def test_an_answer_of_the_wrong_length_is_the_peers_fault(net):
    db, a, b = group(net, "ab")
    puppet = Puppet(a, b)
    assert isinstance(puppet.say(m.Want(db, 1, [], False))[-1], m.Probe)
    with pytest.raises(PeerError, match="does not answer"):
        puppet.say(m.Held(db, 1, bytes(100)))
