"""Runs many seeds on all cores and prints totals, or replays one seed event by event."""

import argparse
import sys
import time
import traceback
from collections import Counter
from multiprocessing import Pool

from tests.simulation.story import simulate


def _outcome(seed):
    try:
        return seed, simulate(seed)[0], None
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return seed, Counter(), f"{error!r} in {place.name}"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seeds", type=int, default=5000, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--jobs", type=int, help="processes; one for each core by default")
    parser.add_argument("--replay", type=int, metavar="SEED", help="print one seed's events")
    options = parser.parse_args()
    if options.replay is not None:
        print("digest of all traffic:", simulate(options.replay, print)[1])
        return 0

    totals, failures, started = Counter(), 0, time.monotonic()
    with Pool(options.jobs) as pool:
        seeds = range(options.first, options.first + options.seeds)
        for seed, counts, failure in pool.imap(_outcome, seeds, chunksize=10):
            totals.update(counts)
            if failure:
                failures += 1
                print(f"seed {seed} fails: {failure}", flush=True)
    for name, count in sorted(totals.items()):
        print(f"{count:>12,} {name}")
    print(f"{options.seeds:,} seeds, {failures} failed, in {time.monotonic() - started:.0f} s")
    if failures:
        print(f"Replay one with `{parser.prog} --replay SEED`.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
