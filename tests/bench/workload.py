"""The workload of the comparable systems: N commits, a first sync, live writes, a start."""

import json
import os
import statistics
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tests.bench import rig as r
from tests.bench.report import figure, heading, ratio

PEERS = ("orbitdb", "autobase", "pouchdb", "automerge")
LIVE_WRITES = 100
CHECKS = 5000


def checks_per_s():
    """This machine's limit: one core's Ed25519 checks, over about as long as a first sync."""
    key, message = Ed25519PrivateKey.generate(), bytes(450)
    public, signature = key.public_key(), key.sign(message)

    def run():
        for _ in range(CHECKS):
            public.verify(signature, message)

    return CHECKS / r.timed(run)


def all_cores_checks_per_s():
    with ProcessPoolExecutor() as pool:
        return sum(
            each.result() for each in [pool.submit(checks_per_s) for _ in range(os.cpu_count())]
        )


def run_peer(folder, name, count):
    done = subprocess.run([folder / "run", name, str(count)], capture_output=True, text=True)
    if done.returncode:
        print(f"{name} did not finish: {(done.stdout + done.stderr)[-300:]}", file=sys.stderr)
        return None
    found = json.loads(done.stdout)
    return {
        "sync": found["cold_sync"]["entries_per_s"],
        "commits": found["write"]["commits_per_s"],
        "pipelined": found["write"]["commits_per_s"],
        "live": found["live"]["p50_ms"],
        "wire": (found["cold_sync"]["wire_bytes"] or 0) / count,
        "disk": found["disk_bytes"] / 1e6,
        "memory": found["cold_sync"]["peak_rss_mb"],
        "start": found["reopen"]["seconds"],
    }


def check_values(client, count):
    seen, page = 0, {"next": ""}
    while page["next"] is not None:
        page = client.call("scan", store="s", after=page["next"], limit=5000)
        for item in page["items"]:
            assert item == {"key": r.key_of(seen), "value": r.value_of(seen)}
            seen += 1
    assert seen == count


def live_ms(writer, reader, first):
    watcher = r.Client(reader)
    watcher.call("watch", store="s")
    samples = []
    for index in range(first, first + LIVE_WRITES):
        line = r.Client.line("commit", ops=r.put_op(index))
        started = r.now()
        writer.client.socket.sendall(line)
        assert watcher.read()["value"] == r.value_of(index)
        samples.append((r.now() - started) * 1000)
        writer.client.read()
    watcher.close()
    return r.percentile(samples, 50)


def run_plait(count):
    found = {}
    with r.rig() as rig:
        pipelined = rig.founder()
        found["pipelined"] = count / r.timed(
            lambda: pipelined.client.commit_all(map(r.put_op, range(count)))
        )
        pipelined.stop()

        a, b = rig.founder(), rig.start("b")
        started = r.now()
        for index in range(count):
            a.client.call("commit", ops=r.put_op(index))
        found["commits"] = count / (r.now() - started)

        # A shared machine's speed drifts, so the limit is taken just before and after the sync.
        limit_before, wire_before = checks_per_s(), rig.loopback_bytes()
        with r.peak_memory(b) as memory:
            sync_s = r.join(a, b) + r.timed(lambda: check_values(b.client, count))
        found["sync"], found["memory"] = count / sync_s, memory["mb"]
        if wire_before is not None:
            found["wire"] = (rig.loopback_bytes() - wire_before) / count
        found["limit"] = statistics.mean([limit_before, checks_per_s()])
        found["all cores"] = all_cores_checks_per_s()
        found["live"] = live_ms(a, b, count)

        a.stop()
        b.stop()
        found["disk"] = sum(file.stat().st_size for file in b.home.rglob("*")) / 1e6
        found["start"] = r.start_until_read(rig, b, r.key_of(0))
        check_values(rig.restart(b).client, count + LIVE_WRITES)
    return found


# Each measure's name and unit, its own target, and its target against each peer.
MEASURES = {
    "sync": (
        "First sync",
        "entries/s",
        None,
        {"orbitdb": (">=", 30), "autobase": (">=", 2), "pouchdb": (">=", 2)},
    ),
    "commits": ("Commits, one at a time", "/s", None, {"orbitdb": (">=", 4)}),
    "pipelined": ("Commits, pipelined", "/s", None, {"pouchdb": (">=", 1)}),
    "live": ("Write on A until seen on B, median", "ms", None, {"pouchdb": ("<=", 1 / 3)}),
    "wire": ("Bytes on the wire", "an entry", ("<=", 240), {}),
    "disk": ("Disk", "MB", None, {"autobase": ("<=", 1)}),
    "memory": ("Peak memory of the receiver, workers included", "MB", None, {"pouchdb": ("<=", 1)}),
    "start": ("Start until first read", "s", None, {"autobase": ("<=", 1)}),
}


def run(options):
    count = options.entries
    has_peers = (options.peers / "run").exists()
    peers = {name: run_peer(options.peers, name, count) for name in PEERS if has_peers}
    runs = [run_plait(count) for _ in range(options.repeats)]
    medians = {measure: statistics.median(each[measure] for each in runs) for measure in runs[0]}

    heading(f"The workload at N = {count:,}: plait's median of {options.repeats}")
    figure("One core's Ed25519 checks", medians["limit"], "/s")
    ratio("all cores at once, to one", medians["all cores"], medians["limit"])
    for measure, (name, unit, target, against) in MEASURES.items():
        if measure not in runs[0]:
            continue
        value = medians[measure]
        figure(name, value, unit, target)
        if measure == "sync":
            ratio("to one core's checks", value, medians["limit"], (">=", 1))
        for peer, theirs in peers.items():
            if theirs:
                name = f"to {peer} ({theirs[measure]:,.5g})"
                ratio(name, value, theirs[measure], against.get(peer))
