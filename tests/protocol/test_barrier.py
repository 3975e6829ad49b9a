from plait.protocol import messages as m
from plait.protocol.barrier import Barrier
from tests.protocol.groups import group, in_step, mesh, write


def test_it_is_reached_when_every_connected_member_has_ours_and_we_have_theirs(net):
    db, *hosts = group(net, "abc")
    mesh(net, hosts, delay_s=0.01)
    for host in hosts:
        write(host, db, 3)
    barrier = Barrier(hosts[0].sync, db)
    net.run_until(barrier.is_reached)
    assert in_step(db, *hosts)
    assert [tip.hex() for tip in barrier.tips] == hosts[0].tips(db)


def test_it_is_never_reached_alone(net):
    db, a, _ = group(net, "ab")
    barrier = Barrier(a.sync, db)
    assert not barrier.is_reached() and barrier.behind == []


def test_old_news_does_not_count(net):
    db, a, b = group(net, "ab")
    end = net.connect(b, a)
    net.settle()
    end.stalled_until = net.now + 10
    write(b, db)
    barrier = Barrier(a.sync, db)
    assert not barrier.is_reached()
    net.run(9)
    assert not barrier.is_reached() and barrier.behind == ["b"]
    net.run_until(barrier.is_reached)
    assert in_step(db, a, b)


def test_an_answer_from_before_a_pause_does_not_count(net):
    db, a, b = group(net, "ab")
    end = net.connect(b, a, delay_s=1)
    net.settle()
    Barrier(a.sync, db).is_reached()
    net.run(1.5)
    assert isinstance(end.sent[-1], m.Tips) and end.sent[-1].answer
    write(b, db)
    a.pause(db)
    net.run(0.1)
    a.pause(db, False)
    net.run_until(Barrier(a.sync, db).is_reached)
    assert in_step(db, a, b)


def test_it_waits_for_a_member_that_cannot_store(net):
    db, a, b = group(net, "ab")
    net.connect(a, b)
    b.disk.is_full = True
    write(a, db)
    barrier = Barrier(a.sync, db)
    for _ in range(5):
        assert not barrier.is_reached() and barrier.behind == ["b"]
        net.run(1)
    b.disk.mend()
    net.run_until(barrier.is_reached)
    assert in_step(db, a, b)


def test_it_does_not_wait_for_a_stranger_or_an_offer_nobody_accepted(net):
    db, a, b = group(net, "ab")
    invited = net.host("invited")
    a.grant(db, invited, "write")
    for peer in (b, invited, net.host("stranger")):
        net.connect(a, peer)
    net.run_until(Barrier(a.sync, db).is_reached)
    assert in_step(db, a, b)


def test_writes_that_never_pause_do_not_hold_it_back(net):
    db, a, b = group(net, "ab")
    net.connect(a, b, delay_s=0.02)
    first, barrier = write(a, db), Barrier(a.sync, db)
    for _ in range(50):
        if barrier.is_reached():
            break
        write(a, db)
        write(b, db)
        net.run(0.01)
    assert barrier.is_reached() and not in_step(db, a, b)
    assert b.engine.replica(db).graph.find(bytes.fromhex(first))
