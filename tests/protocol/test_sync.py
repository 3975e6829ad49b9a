"""How entries travel, counted in messages and rounds."""

import math
from itertools import pairwise

import pytest

from plait.core.entry import Entry
from plait.protocol import messages as m
from plait.protocol import waiting
from plait.protocol.frames import unpack_entries
from plait.protocol.messages import PeerError
from plait.protocol.receiving import STALLED_S
from plait.protocol.sending import BATCH_ENTRIES
from tests.model import Key, Model, id_of, links, signed
from tests.protocol.groups import (
    Puppet,
    copy,
    entries,
    group,
    in_step,
    mesh,
    received,
    sent,
    unknown_tips,
    write,
)


def test_peers_in_step_exchange_their_tips_and_nothing_else(net):
    _, a, b = group(net, "ab")
    end = net.connect(a, b)
    net.settle()
    assert [type(message) for message in end.sent + end.other.sent] == [m.Tips, m.Tips]


def test_a_peer_that_is_behind_gets_just_what_it_lacks_in_one_round(net):
    db, a, b = group(net, "ab")
    write(a, db, 300)
    end = net.connect(a, b)
    net.settle()
    batches = [unpack_entries(message.packed) for message in sent(end, m.Entries)]
    assert [raw for batch in batches for raw in batch] == a.raws(db)[2:]
    assert max(map(len, batches)) == BATCH_ENTRIES
    assert received(b, "round_trips") == 1


def test_a_broken_transfer_resumes(net):
    db, a, b = group(net, "ab")
    write(a, db, 300)
    net.connect(b, a).frames_until_cut = 3
    net.settle()
    assert len(b.raws(db)) == 2 + BATCH_ENTRIES
    net.connect(b, a)
    net.settle()
    assert received(b, "entries_in") == 300 - BATCH_ENTRIES


def test_one_connection_carries_every_shared_database(net):
    first, a, b = group(net, "ab")
    second, private = a.create("second"), a.create("private")
    a.grant(second, b, "write")
    copy(second, a, b)
    end = net.connect(a, b)
    for db, writer in ((first, a), (second, b), (private, a)):
        write(writer, db)
    net.settle()
    assert in_step(first, a, b) and in_step(second, a, b)
    assert {message.db for message in end.sent} == {first, second}


def test_a_write_is_pushed_within_one_way_of_the_link(net):
    db, a, b = group(net, "ab")
    net.connect(a, b, delay_s=1)
    net.settle()
    write(a, db)
    net.run(1)
    assert in_step(db, a, b)


def test_a_hub_pushes_on_to_devices_that_have_no_other_peer(net):
    db, hub, *spokes = group(net, "habc")
    for spoke in spokes:
        net.connect(hub, spoke, delay_s=1)
    net.settle()
    write(spokes[0], db)
    net.run(2)
    assert in_step(db, hub, *spokes)
    net.settle()
    assert [received(host, "entries_in") for host in (hub, *spokes)] == [1, 0, 1, 1]


def test_entries_are_relayed_along_a_line_and_through_a_reader(net):
    db, *hosts = group(net, "abcde", "read")
    for first, second in pairwise(hosts):
        net.connect(first, second)
    net.settle()
    write(hosts[0], db, 3)
    net.settle()
    assert in_step(db, *hosts)
    assert [received(host, "entries_in") for host in hosts] == [0, 3, 3, 3, 3]


def test_in_a_mesh_each_entry_reaches_each_device_once(net):
    db, *hosts = group(net, "abcde")
    mesh(net, hosts)
    net.settle()
    for _ in range(10):
        for host in hosts:
            write(host, db)
            net.run(net.rng.random() * 0.003)
    net.settle()
    assert in_step(db, *hosts)
    assert [received(host, "entries_in") for host in hosts] == [40] * 5


def test_nothing_is_relayed_that_is_not_on_disk(net):
    db, a, hub, c = group(net, "ahc")
    net.connect(a, hub)
    net.connect(hub, c)
    net.settle()
    hub.disk.writes_until_power_cut = 1
    write(a, db)
    net.settle()
    assert received(c, "entries_in") == 0 and not in_step(db, a, c)


def history_and_newcomer(net, count):
    db, *sources, newcomer = group(net, "abcn")
    write(sources[0], db, count)
    for source in sources[1:]:
        copy(db, sources[0], source)
    return db, sources, newcomer


def test_a_newcomer_with_several_peers_downloads_the_history_once(net):
    db, sources, newcomer = history_and_newcomer(net, 400)
    mesh(net, [*sources, newcomer], delay_s=0.05)
    net.settle()
    assert in_step(db, *sources, newcomer)
    assert received(newcomer, "entries_in") == 400


def test_a_stalled_source_is_replaced_by_one_other(net):
    db, sources, newcomer = history_and_newcomer(net, 300)
    first, *_ = (net.connect(source, newcomer) for source in sources)
    net.run_until(lambda: sent(first, m.Entries))
    first.stalled_until = 1000
    net.run(STALLED_S + 1)
    assert in_step(db, sources[0], newcomer)
    assert received(newcomer, "entries_in") == 300


def test_a_peer_that_is_always_asked_and_never_delivers_starves_nobody(net):
    db, a, b, liar = group(net, "abl")
    write(a, db, 5)
    puppet = Puppet(b, liar)
    puppet.say(unknown_tips(db))
    net.connect(a, b)
    for _ in range(5):
        net.run(STALLED_S - 1)
        puppet.say(m.Refuse(db, "paused"), unknown_tips(db))
    assert in_step(db, a, b)


@pytest.mark.parametrize("keys", ["two", "one, on a cloned home"])
def test_after_both_wrote_the_common_history_is_found_in_few_rounds(net, keys):
    common, branch = 1100, 300
    db, a, b = group(net, "ab")
    write(a, db, common)
    if keys == "two":
        copy(db, a, b)
    else:
        b = net.host("clone", a.key, a.disk.copy())
    write(a, db, branch)
    write(b, db, branch + 37)
    end = net.connect(a, b)
    net.settle()
    assert in_step(db, a, b)
    for side in (end, end.other):
        assert len(sent(side, m.Want)) == 1
        assert len(sent(side, m.Probe)) <= (1 if keys == "two" else math.log2(common + branch))
        assert side.link.counts.duplicates_in == 0


def test_side_branches_of_absent_writers_are_not_sent_again(net):
    db, a, b, *others = group(net, "abcdef")
    for other in others:
        write(other, db, 40)
        copy(db, other, a)
        write(other, db, 10)
        copy(db, other, b if other is others[0] else a)
        b.add(other.raws(db)[:-10])
    write(a, db, 20)
    write(b, db, 20)
    net.connect(a, b)
    net.settle()
    assert in_step(db, a, b)
    assert (received(a, "entries_in"), received(b, "entries_in")) == (30, 50)


def fan_out(host, db, count):
    """Add entries that all have the same parent, and return the ID of the first."""
    model = Model(host.raws(db)[:2])
    fields = model.fields(host.key, list(model.tips()), {})
    times = range(len(host.raws(db)), len(host.raws(db)) + count)
    raws = [signed(fields | {"meta": fields["meta"] | {"time": time}}, host.key) for time in times]
    host.add(raws)
    return id_of(raws[0])


def test_more_tips_than_a_message_or_an_entry_holds(net):
    db, a, b = group(net, "ab")
    fan_out(a, db, 1100)
    copy(db, a, b)
    fan_out(a, db, 30)
    fan_out(b, db, 1030)
    end = net.connect(a, b)
    net.settle()
    assert in_step(db, a, b) and len(a.tips(db)) == 1100 + 30 + 1030
    assert end.link.sessions[db].is_in_step
    assert (received(a, "entries_in"), received(b, "entries_in")) == (1030, 30)
    for _ in range(3):
        write(a, db)
    net.settle()
    assert in_step(db, a, b) and len(b.tips(db)) == 1


def test_an_entry_is_found_though_no_announcement_names_it(net):
    db, a, b = group(net, "ab")
    oldest = fan_out(a, db, 1)
    fan_out(b, db, 1030)
    copy(db, b, a)
    end = net.connect(a, b)
    net.settle()
    assert not any(oldest in message.tips for message in sent(end, m.Tips))
    assert in_step(db, a, b)


def test_a_small_gap_is_fetched_by_id_along_next_and_refs(net):
    db, a, b = group(net, "ab")
    write(a, db, 3)
    *_, low, middle, top = a.raws(db)
    assert id_of(middle) in Entry(top).next and id_of(low) in Entry(top).refs
    puppet = Puppet(b, a)
    puppet.say()
    (fetch,) = puppet.say(entries(db, top), unknown_tips(db, id_of(top)))
    assert fetch == m.Fetch(db, fetch.request, sorted([id_of(low), id_of(middle)]))
    asker = Puppet(a, b)
    asker.say()
    answer = asker.say(m.Fetch(db, fetch.request, [*fetch.ids[::-1], b"?" * 32]))
    assert answer == [entries(db, low, middle), m.Done(db, fetch.request)]
    puppet.say(*answer)
    assert in_step(db, a, b)


def test_a_gap_that_fetching_does_not_fill_is_searched_for(net):
    db, a, b = group(net, "ab")
    write(a, db, 50)
    raws = {id_of(raw): raw for raw in a.raws(db)}
    tip, puppet = list(raws)[-1], Puppet(b, a)
    request = puppet.say(entries(db, raws[tip]), unknown_tips(db, tip))[-1]
    for _ in range(2):
        found = entries(db, *map(raws.get, request.ids))
        (request,) = puppet.say(found, m.Done(db, request.request))
    assert isinstance(request, m.Want)


@pytest.mark.parametrize("limit", ["MAX_WAITING_ENTRIES", "MAX_WAITING_BYTES"])
def test_entries_waiting_for_parents_are_bounded_and_go_with_their_sender(net, monkeypatch, limit):
    db, a, b, rogue = group(net, "abr")
    fields = Model(a.raws(db)).fields(rogue.key, [db], {})
    orphans = [signed(fields | {"next": links([bytes([n]) * 32])}, rogue.key) for n in range(20)]
    monkeypatch.setattr(waiting, limit, 8 if limit.endswith("ENTRIES") else 8 * len(orphans[0]))
    puppet = Puppet(b, rogue)
    puppet.say(entries(db, *orphans))
    assert len(b.sync.topic(db).waiting) == 8
    write(a, db, 3)
    net.connect(a, b)
    net.run(1)
    assert in_step(db, a, b)
    b.sync.disconnect(puppet.link)
    assert len(b.sync.topic(db).waiting) == 0


def test_an_invalid_entry_is_refused_by_name_and_those_before_it_stay(net):
    db, a, b = group(net, "ab")
    model = Model(a.raws(db))
    good = model.write(a.key)
    bad = signed(model.fields(a.key, [good], {}), Key("somebody else"))
    with pytest.raises(PeerError, match="breaks the signature rule"):
        Puppet(b, a).say(entries(db, *model.raws([good]), bad, model.forge(a.key)))
    assert b.tips(db) == [good.hex()]


def test_an_invalid_entry_that_waited_is_not_blamed_on_who_brought_its_parent(net):
    db, a, b, rogue = group(net, "abr")
    write(a, db)
    Puppet(b, rogue).say(entries(db, Model(a.raws(db)).forge(Key("stranger"))))
    end = net.connect(b, a)
    net.settle()
    assert end.is_open and in_step(db, a, b)
