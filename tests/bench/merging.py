"""Whether a merge, a read of the past and a write to an old store cost more on a longer history."""

import os
import statistics
from pathlib import Path

from tests.bench import rig as r
from tests.bench.growth import FLAT
from tests.bench.report import figure, heading, ratio

DIVERGED = 1000
OPS = {
    "kv": lambda n: {"op": "put", "store": "kv", "key": f"k{n % 500}", "value": n},
    "doc": lambda n: {
        "op": "merge",
        "store": "doc",
        "key": f"k{n % 500}",
        "value": {f"f{n % 7}": n},
    },
    "plug-in": lambda n: {
        "op": "offer",
        "store": "scores",
        "type": "high-scores",
        "key": f"k{n % 10}",
        "value": n,
    },
}


def with_plugin(folder):
    """An environment in which the benchmark's plug-in is installed."""
    package = folder / "high_scores-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: high-scores\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[plait.crdts]\nhigh-scores = tests.bench.high_scores:HighScores\n"
    )
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(Path.cwd())])}


def merge_s(a, b, make_op, first):
    a.client.call("sync.wait", timeout=r.PATIENCE_S)
    b.client.call("sync.pause")
    count = a.client.entries() + 2 * DIVERGED
    a.client.commit_all([make_op(n)] for n in range(first, first + DIVERGED))
    b.client.commit_all([make_op(n)] for n in range(first + DIVERGED, first + 2 * DIVERGED))
    started = r.now()
    b.client.call("sync.resume")
    for daemon in a, b:
        daemon.client.wait_for_entries(count)
    return r.now() - started


def costs(a, b, size, middle):
    found = {}
    for name, make_op in OPS.items():
        merges = [merge_s(a, b, make_op, size + 2 * DIVERGED * turn) for turn in range(3)]
        found[f"Merging 1,000 + 1,000: {name}"] = statistics.median(merges)
    for name, make_op in OPS.items():
        where = {"store": make_op(0)["store"], "key": "k3", "at": middle}
        found[f"A read at tips halfway back: {name}"] = r.median_s(
            lambda where=where: a.client.call("get", **where), 300
        )
    stores = (f"old-{size}-{number}" for number in range(100))
    found["A write to a store last touched at the start"] = r.median_s(
        lambda: a.client.call("commit", ops=[OPS["kv"](0) | {"store": next(stores)}]), 100
    )
    return found


def run(options):
    first = None
    for size in options.entries, 10 * options.entries:
        with r.rig() as rig:
            environment = with_plugin(rig.folder)
            a, b = rig.founder(env=environment), rig.start("b", env=environment)
            r.join(a, b)
            old = [OPS["kv"](0) | {"store": f"old-{size}-{number}"} for number in range(100)]
            a.client.call("commit", ops=old)
            # Every entry of the history writes all three stores.
            history = [[make_op(n) for make_op in OPS.values()] for n in range(size)]
            # A read folds from the checkpoint below it, so both sizes get the same distance.
            half = size // 2 // 32_000 * 32_000 + options.entries // 2
            a.client.commit_all(history[:half])
            middle = a.client.call("db.info")["tips"]
            a.client.commit_all(history[half:])
            found = costs(a, b, size, middle)
        first = first or found
        heading(f"Merges and the past: {size:,} entries")
        for name, seconds in found.items():
            figure(name, seconds * 1000, "ms")
            if found is not first:
                ratio(f"to {options.entries:,} entries", seconds, first[name], FLAT)
