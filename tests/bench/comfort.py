"""How the daemon feels to use: reads during a bulk sync, and the command's start."""

import subprocess
import sys
import time

from tests.bench import rig as r
from tests.bench.report import figure, heading, ratio
from tests.daemons import BIN


def read_times_s(a, b):
    """Reads on the receiver, 2 ms apart, for as long as a first sync runs."""
    count = a.client.entries() + 1
    b.call("join", ticket=a.call("invite", db=r.DB)["ticket"])
    b.client.wait_for_entries(2)
    samples, deadline = [], r.now() + r.PATIENCE_S
    while b.client.entries() < count and r.now() < deadline:
        for _ in range(10):
            time.sleep(0.002)
            samples.append(r.timed(lambda: b.client.call("get", store="s", key=r.key_of(0))))
    return samples


def run(options):
    with r.rig() as rig:
        a, b = rig.founder(), rig.start("b")
        a.client.commit_all(map(r.put_op, range(5 * options.entries)))
        samples = read_times_s(a, b)
        b.stop()

        def starting(*command):
            return lambda: r.timed(lambda: subprocess.run(command, check=True, capture_output=True))

        get = starting(BIN / "plait", "get", "--home", a.home, r.DB, "s", r.key_of(0))
        bare_s, get_s = r.in_turn([starting(sys.executable, "-c", "pass"), get], 31)
    heading("Reads during a bulk sync, and the command line")
    figure(f"Median of {len(samples)} reads", r.percentile(samples, 50) * 1000, "ms")
    figure("99th percentile", r.percentile(samples, 99) * 1000, "ms", ("<=", 20))
    figure("plait get", get_s * 1000, "ms")
    ratio("to python -c pass", get_s, bare_s, ("<=", 4))
