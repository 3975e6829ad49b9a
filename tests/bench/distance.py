"""A first sync over a long round trip, and the rounds that finding common history takes."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from plait.core import DeviceKey, Entry, Storage
from plait.core.graph import Reach
from plait.protocol.search import Search
from plait.protocol.tickets import format_ticket, parse_ticket
from tests.bench import rig as r
from tests.bench.report import figure, heading, ratio

ROUND_TRIP_S = 0.1


def sync_through_proxy_s(rig, a, delay_s):
    script = Path(__file__).with_name("delay_proxy.py")
    command = [
        *rig.prefix,
        sys.executable,
        "-P",
        script,
        a.address.rpartition(":")[2],
        str(delay_s),
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as proxy:
        try:
            ticket = parse_ticket(a.call("invite", db=r.DB)["ticket"])
            ticket.addresses = [("127.0.0.1", int(proxy.stdout.readline()))]
            b = rig.start("b")
            seconds = r.join(a, b, format_ticket(ticket))
            b.stop()
        finally:
            proxy.kill()
    return seconds


def write(database, count):
    for index in range(count):
        with database.transaction() as transaction:
            transaction.put("s", "k", index)


def rounds(shared, diverged):
    """One key writes on two copies, so no signer's latest entry gives the answer away."""
    key = DeviceKey.generate()
    ours, theirs = Storage.in_memory(key), Storage.in_memory(key)
    database, _ = ours.create(r.DB)
    write(database, shared)
    theirs.add(database.entries())
    write(database, diverged)
    with theirs.database(r.DB).transaction() as transaction:
        transaction.put("s", "k", "theirs")
    held = {Entry(raw).id for raw in theirs.database(r.DB).entries()}
    graph = ours._engine.replica(bytes.fromhex(database.id)).graph

    found, with_refs = Reach(0, {}), 0
    search = Search(found, graph.count)
    while asked := search.ask(graph):
        search.learn(bytes(node.id in held for node in asked))
        with_refs += 1
    assert found.floor == shared + 1

    frontier, with_next = graph.tip_nodes(), 0
    while frontier:
        frontier = [graph.node(p) for node in frontier if node.id not in held for p in node.parents]
        with_next += 1
    return with_refs, with_next


def run(options):
    with r.rig() as rig:
        a = rig.founder()
        a.client.commit_all(map(r.put_op, range(options.entries)))
        syncs = [partial(sync_through_proxy_s, rig, a, delay) for delay in (0, ROUND_TRIP_S / 2)]
        near, far = r.in_turn(syncs, options.repeats)
    heading("Over a 100 ms round trip")
    figure("First sync through the proxy, no delay", near, "s")
    figure("First sync through the proxy, delayed", far, "s")
    ratio("to no delay", far, near, ("<=", 1.5))
    for diverged in options.entries // 10, options.entries:
        with_refs, with_next = rounds(options.entries // 3, diverged)
        figure(f"Rounds to common history under {diverged:,} entries, with refs", with_refs)
        figure("    with next alone", with_next)
