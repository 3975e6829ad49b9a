"""Well-formed messages in any order, from a peer of any standing."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plait.protocol import messages as m
from plait.protocol.frames import decode_message, encode_frame, pack_entries
from plait.protocol.messages import PeerError
from tests.model import Key, Model, granting, id_of
from tests.protocol.groups import Puppet, in_step, write
from tests.simulation.checks import reveals
from tests.simulation.network import Network

FOUNDER, HOST, ADMIN = Key("founder"), Key("host"), Key("admin")
MODEL = Model()
DB = MODEL.create(FOUNDER, (HOST, "write"), (ADMIN, "admin:2"), (Key("member"), "write"))
MODEL.write(FOUNDER, None, granting((Key("revoked"), "revoked")))
for number in range(4):
    MODEL.write(HOST, None, {("kv", "kv"): {"k": number}})
HELD = MODEL.raws()
MODEL.write(ADMIN, [DB], granting((Key("unheard"), "write")))
for name in ("member", "unheard", "member"):
    MODEL.write(Key(name), None, {("kv", "kv"): {"k": name}})
RAWS = [*MODEL.raws(), MODEL.forge(Key("stranger")), MODEL.forge(Key("revoked")), b"no entry"]

dbs = st.sampled_from([DB] * 9 + [bytes(32)])
one_id = st.sampled_from([id_of(raw) for raw in RAWS])
ids, counts, flags = st.lists(one_id, max_size=3), st.integers(0, 3), st.booleans()
packed = (st.lists(st.sampled_from(RAWS[3:]), max_size=3) | st.just(MODEL.raws())).map(pack_entries)
reasons = st.sampled_from(["unknown", "revoked", "paused", "unreadable"])
messages = st.one_of(
    st.builds(m.Tips, dbs, ids, one_id, counts, flags, counts, counts),
    st.builds(m.Refuse, dbs, reasons),
    st.builds(m.Show, dbs, st.just("notes"), st.just("write"), packed),
    st.builds(m.Want, dbs, counts, ids, flags),
    st.builds(m.Probe, dbs, counts, ids),
    st.builds(m.Held, dbs, counts, st.binary(max_size=6)),
    st.builds(m.Fetch, dbs, counts, ids),
    st.builds(m.Entries, dbs, packed),
    st.builds(m.Done, dbs, counts),
    st.builds(m.Halt, dbs),
    st.builds(m.Join, dbs, st.binary(max_size=2)),
    st.builds(m.Joined, dbs, st.sampled_from(RAWS), one_id, st.just("notes")),
    st.builds(m.Denied, dbs, st.just("no")),
)
steps = st.tuples(st.lists(messages, max_size=3), st.sampled_from([0, 0, 0.2, 6]))


@pytest.mark.parametrize("standing", ["member", "unheard", "revoked", "stranger"])
@given(script=st.lists(steps, min_size=4, max_size=12), has_asked_to_join=flags)
def test_any_sequence_harms_only_its_own_connection(standing, script, has_asked_to_join):
    net = Network()
    host, founder = net.host("host"), net.host("founder")
    host.add(HELD)
    founder.add(HELD)
    net.connect(host, founder)
    puppet = Puppet(host, Key(standing))
    if has_asked_to_join:
        host.sync.joining.join(puppet.link, DB, b"", lambda error: None)
    for said, pause_s in script:
        answers = None
        with suppress(PeerError):
            answers = puppet.say(*said)
        if answers is None:
            host.sync.disconnect(puppet.link)
            puppet = Puppet(host, Key(standing))
        for answer in answers or ():
            assert decode_message(encode_frame(answer)[4:]) == answer
            if reveals(answer) or isinstance(answer, m.Joined):
                assert Model(host.raws(DB)).roles().get(puppet.link.device) == "write"
        net.run(pause_s)
    write(founder, DB)
    net.settle()
    assert in_step(DB, host, founder)
    assert not set(host.raws(DB)) & set(RAWS[-3:])
