"""Whether a merge, a read of the past and a write to an old store cost more on a longer history."""

import os
from functools import partial
from itertools import count, cycle, islice
from pathlib import Path

from tests.bench import rig as r
from tests.bench.report import against_size, heading

DIVERGED = 1000
OLD_STORES = 200
PAST_TIPS = 200
OPS = {
    "kv": lambda n: {"op": "put", "store": "kv", "key": f"k{n % 50}", "value": n},
    "doc": lambda n: {
        "op": "merge",
        "store": "doc",
        "key": f"k{n % 50}",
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


class Pair:
    """Two devices with a history in which every entry writes all three stores."""

    def __init__(self, rig, environment, size):
        self.a, self.b = rig.founder(env=environment), rig.start("b", env=environment)
        r.join(self.a, self.b)
        self.old_stores = [f"old-{number}" for number in range(OLD_STORES)]
        client = self.a.client
        client.call("commit", ops=[OPS["kv"](0) | {"store": name} for name in self.old_stores])
        self.numbers, self.past = count(), []
        # Tips from all through the history, since a read's cost follows its distance from a
        # checkpoint.
        for _ in range(PAST_TIPS):
            numbers = islice(self.numbers, size // PAST_TIPS - len(self.past) % 2)
            client.commit_all([make_op(n) for make_op in OPS.values()] for n in numbers)
            self.past.append(client.call("db.info")["tips"])
        self.past = cycle(self.past)
        client.call("sync.wait", timeout=r.PATIENCE_S)

    def merge_s(self, make_op):
        a, b = self.a.client, self.b.client
        b.call("sync.pause")
        total = a.entries() + 2 * DIVERGED
        for client in a, b:
            client.commit_all([make_op(n)] for n in islice(self.numbers, DIVERGED))
        started = r.now()
        b.call("sync.resume")
        for client in a, b:
            client.wait_for_entries(total)
        return r.now() - started

    def read_past_s(self, make_op):
        where = {"store": make_op(0)["store"], "key": "k3", "at": next(self.past)}
        return r.timed(lambda: self.a.client.call("get", **where))

    def write_old_s(self):
        ops = [OPS["kv"](0) | {"store": self.old_stores.pop()}]
        return r.timed(lambda: self.a.client.call("commit", ops=ops))


def run(options):
    sizes = [options.entries, 10 * options.entries]
    heading("Merges and the past")
    with r.rig() as rig:
        environment = with_plugin(rig.folder)
        pairs = [Pair(rig, environment, size) for size in sizes]
        r.wait_until_idle(*rig.daemons)

        def compare(name, measure, rounds, *arguments):
            found = r.in_turn([partial(measure, pair, *arguments) for pair in pairs], rounds)
            against_size(name, sizes, [seconds * 1000 for seconds in found], "ms")

        compare("A write to a store last touched at the start", Pair.write_old_s, OLD_STORES)
        for name, make_op in OPS.items():
            compare(f"A read at past tips, {name}", Pair.read_past_s, PAST_TIPS, make_op)
        for name, make_op in OPS.items():
            compare(f"Merging 1,000 + 1,000, {name}", Pair.merge_s, options.repeats, make_op)
