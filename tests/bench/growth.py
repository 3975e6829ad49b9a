"""What a commit, a read, a synced entry and a start cost as the history grows."""

import random
from functools import partial

from tests.bench import rig as r
from tests.bench.report import against_size, figure, heading

LEVEL = ("<=", 200)


class History:
    def __init__(self, rig, size, key_of=r.key_of):
        self.rig, self.size, self.key_of = rig, size, key_of
        self.writer = rig.founder()
        self.writer.client.commit_all(r.put_op(n, key_of(n)) for n in range(size))
        self.chance = random.Random(size)
        self.receiver, self.receiver_mb = None, 0

    def commit_s(self):
        ops = r.put_op(self.size)
        self.size += 1
        return r.timed(lambda: self.writer.client.call("commit", ops=ops))

    def read_s(self):
        key = self.key_of(self.chance.randrange(self.size))
        return r.timed(lambda: self.writer.client.call("get", store="s", key=key))

    def sync_s(self):
        self.receiver = self.rig.start("b")
        with r.peak_memory(self.receiver) as memory:
            seconds = r.join(self.writer, self.receiver)
        self.receiver_mb = max(self.receiver_mb, memory["mb"])
        self.receiver.stop()
        return seconds / self.size

    def start_s(self):
        return r.start_until_read(self.rig, self.receiver, self.key_of(0))


def run(options):
    sizes = [options.entries, 10 * options.entries] + [1_000_000] * options.million
    heading("Growth")
    with r.rig() as rig:
        histories = [History(rig, size) for size in sizes]

        def compare(name, measure, rounds, times=1):
            r.wait_until_idle(*(history.writer for history in histories))
            found = r.in_turn([partial(measure, history) for history in histories], rounds, times)
            against_size(name, sizes, [seconds * 1e6 for seconds in found], "us")

        compare("A synced entry", History.sync_s, rounds=3)
        compare("A start", History.start_s, rounds=9)
        compare("A commit", History.commit_s, rounds=40, times=50)
        compare("A read of a random key", History.read_s, rounds=40, times=200)
        for size, history in zip(sizes, histories, strict=True):
            writer_mb = r.status_field(history.writer.process.pid, "VmHWM") / 1e6
            figure(f"Peak memory at {size:,}: the writer", writer_mb, "MB", LEVEL)
            figure("    the receiver, workers included", history.receiver_mb, "MB", LEVEL)

    # The workload's keys ascend, as a table's do. Others cost a look-up each, and more compaction.
    with r.rig() as rig:
        sizes = sizes[:2]
        histories = [History(rig, size, lambda n: r.value_of(n)[:12]) for size in sizes]
        compare("A synced entry with random keys", History.sync_s, rounds=3)
