"""Five devices that write at once, and twenty on one network."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from tests.bench import rig as r
from tests.bench.report import figure, heading, ratio
from tests.daemon.namespaces import Lan
from tests.daemons import wait_for

GROUP = 20
SHARED_KEYS = 100


def connected(daemon):
    return sum(peer["connected"] for peer in daemon.call("status")["peers"])


def total(daemons, counter):
    return sum(peer[counter] for daemon in daemons for peer in daemon.call("status")["peers"])


def mesh(rig, size):
    """Daemons of one database, each connected to all the others."""
    daemons = [rig.founder()]
    for _ in range(size - 1):
        daemons.append(rig.start("m", *(f"--peer={each.address}" for each in daemons)))
        r.join(daemons[0], daemons[-1])
    wait_for(lambda: all(connected(each) == size - 1 for each in daemons), 60)
    daemons[0].client.call("sync.wait")
    return daemons


def write_and_converge_s(daemons, writers, each):
    count = daemons[0].client.entries() + len(writers) * each

    def write(daemon):
        ops = (r.put_op(n, r.key_of(n % SHARED_KEYS)) for n in range(each))
        daemon.client.commit_all(ops, window=16)

    started = r.now()
    with ThreadPoolExecutor(len(writers)) as pool:
        list(pool.map(write, writers))
    for daemon in daemons:
        daemon.client.wait_for_entries(count, pause_s=0.05)
    elapsed = r.now() - started
    states = [daemon.client.call("scan", store="s") for daemon in daemons]
    assert all(state == states[0] for state in states)
    return elapsed


def five_writers(options):
    each = options.entries // 10
    with r.rig() as rig:
        daemons = mesh(rig, 5)
        alone, together = r.in_turn(
            [
                lambda: 5 * each / write_and_converge_s(daemons, daemons[:1], 5 * each),
                lambda: 5 * each / write_and_converge_s(daemons, daemons, each),
            ],
            rounds=3,
        )
        duplicates = total(daemons, "duplicates_in") / total(daemons, "entries_in")
    heading("Five devices, the same 100 keys")
    figure("Entries admitted everywhere, one writer", alone, "/s")
    figure("Entries admitted everywhere, five writers", together, "/s")
    ratio("to one writer", together, alone, (">=", 0.5))
    figure("Duplicates among the entries received", 100 * duplicates, "%")


def tcp_connections(daemons):
    """Each has an end in two namespaces."""
    tables = (
        Path(f"/proc/{d.process.pid}/net/{name}") for d in daemons for name in ("tcp", "tcp6")
    )
    return sum(row.split()[3] == "01" for t in tables for row in t.read_text().splitlines()) / 2


def twenty(options):
    heading(f"{GROUP} daemons on one network, found through mDNS")
    try:
        lan = Lan()
    except pytest.skip.Exception as reason:
        print(f"not measured: {reason}")
        return
    with closing(lan), r.rig() as rig:
        hosts = [lan.host(f"10.77.0.{n + 1}/24") for n in range(GROUP + 1)]
        founder = rig.founder(network=(), prefix=hosts[0].prefix)
        daemons = [founder, *(rig.start("m", network=(), prefix=h.prefix) for h in hosts[1:GROUP])]
        started = r.now()
        for daemon in daemons[1:]:
            r.join(founder, daemon)
        wait_for(lambda: all(connected(each) == GROUP - 1 for each in daemons), 300)
        figure("From the first join until all are connected", r.now() - started, "s")
        founder.client.call("sync.wait")
        before = [total(daemons, counter) for counter in ("entries_in", "duplicates_in")]
        seconds = write_and_converge_s(daemons, daemons, options.entries // 100)
        received = total(daemons, "entries_in") - before[0]
        figure(f"All write {options.entries // 100} entries at once, until converged", seconds, "s")
        figure("Connections", tcp_connections(daemons))
        duplicates = total(daemons, "duplicates_in") - before[1]
        figure("Duplicates among the entries received", 100 * duplicates / received, "%")

        bytes_before, cpu_before = total(daemons, "bytes_out"), sum(map(r.cpu_s, daemons))
        lone = [write_and_converge_s(daemons, daemons[:1], 1) for _ in range(20)]
        figure("One write until all have it, median", r.percentile(lone, 50) * 1000, "ms")
        sent = total(daemons, "bytes_out") - bytes_before
        figure("Bytes that the whole group sends for it", sent / len(lone))
        cpu_ms = (sum(map(r.cpu_s, daemons)) - cpu_before) * 1000
        figure("Processor time that it costs each device", cpu_ms / len(lone) / GROUP, "ms")

        newcomer = rig.start("new", network=(), prefix=hosts[GROUP].prefix)
        r.join(founder, newcomer)
        wait_for(lambda: connected(newcomer) == GROUP, 120)
        newcomer.client.call("sync.wait")
        figure("Entries that a newcomer receives", total([newcomer], "entries_in"))
        history = founder.client.entries()
        ratio("to the history", total([newcomer], "entries_in"), history, ("<=", 1.2))


def idle(_options):
    with r.rig() as rig:
        daemon = mesh(rig, 6)[0]
        time.sleep(5)
        before, started = r.cpu_s(daemon), r.now()
        time.sleep(30)
        share = (r.cpu_s(daemon) - before) / (r.now() - started)
    heading("Idle with five peers, over 30 s")
    figure("Share of a core", 100 * share, "%", ("<=", 0.5))
