"""`python -m tests.bench [PART...]` measures real daemons. Run it on an otherwise idle machine."""

import argparse
import compileall
import os
import platform
from pathlib import Path

from tests.bench import comfort, distance, groups, growth, merging, workload

PARTS = {
    "workload": workload.run,
    "growth": growth.run,
    "merging": merging.run,
    "five": groups.five_writers,
    "twenty": groups.twenty,
    "distance": distance.run,
    "comfort": comfort.run,
    "idle": groups.idle,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default")
    add("--entries", type=int, default=10_000, help="N")
    add("--repeats", type=int, default=5, help="of plait's workload; the median is shown")
    add("--million", action="store_true", help="let growth go on to 1,000,000 entries")
    add("--peers", type=Path, default=Path("../shared/peers"), help="a folder with `run PEER N`")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    model = (
        Path("/proc/cpuinfo").read_text().partition("model name")[2].split("\n")[0].strip("\t :")
    )
    print(
        f"{os.cpu_count()} cores, {model or platform.machine()}, Python {platform.python_version()}"
    )
    # An installed package has its bytecode, so a start is not timed with compiling.
    for folder in "client", "config", "core", "daemon", "protocol":
        compileall.compile_dir(folder, quiet=1)
    for part in options.parts or PARTS:
        PARTS[part](options)


if __name__ == "__main__":
    main()
