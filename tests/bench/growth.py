"""What a commit, a read, a synced entry and a start cost as the history grows."""

import random
import statistics

from tests.bench import rig as r
from tests.bench.report import figure, heading, ratio

FLAT = ("<=", 1.3)
SAMPLES = 2000


def costs(rig, a, size):
    """In microseconds, but for memory. Adds `SAMPLES` entries to the `size` there are."""
    chance, client = random.Random(size), a.client
    commits = (r.put_op(index) for index in range(size, size + SAMPLES))
    found = {"A commit": r.median_s(lambda: client.call("commit", ops=next(commits)), SAMPLES)}

    def read():
        client.call("get", store="s", key=r.key_of(chance.randrange(size)))

    found["A read of a random key"] = r.median_s(read, 3 * SAMPLES)
    syncs = []
    for _ in range(3 if size <= 100_000 else 1):
        b = rig.start("b")
        with r.peak_memory(b) as memory:
            syncs.append(r.join(a, b) / client.entries())
        b.stop()
    found["A synced entry"] = statistics.median(syncs)
    found["A start"] = statistics.median(r.start_until_read(rig, b, r.key_of(0)) for _ in range(5))
    return {name: seconds * 1e6 for name, seconds in found.items()}, memory["mb"]


def run(options):
    sizes = [options.entries, 10 * options.entries] + [1_000_000] * options.million
    with r.rig() as rig:
        a, written, first = rig.founder(), 0, None
        for size in sizes:
            a.client.commit_all(map(r.put_op, range(written, size)))
            found, receiver_mb = costs(rig, a, size)
            written, first = size + SAMPLES, first or found
            heading(f"Growth: {size:,} entries")
            for name, cost in found.items():
                figure(name, cost, "us")
                if found is not first:
                    ratio(f"to {sizes[0]:,} entries", cost, first[name], FLAT)
            writer_mb = r.status_field(a.process.pid, "VmHWM") / 1e6
            figure("Peak memory of the receiver, workers included", receiver_mb, "MB", ("<=", 200))
            figure("Peak memory of the writer", writer_mb, "MB", ("<=", 200))
