"""Runs atheris on each decoder in turn. An input that finds a bug is saved under build/fuzz/."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

NAMES = ["entry", "frame", "batch", "ticket", "car", "request"]
FOLDER = Path("build/fuzz")


def _fuzz(name, seconds):
    """libFuzzer ends the process when it is done."""
    import atheris

    with atheris.instrument_imports(include=["plait"], enable_loader_override=False):
        from tests.fuzz.targets import TARGETS

    target, samples = TARGETS[name]
    corpus = FOLDER / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, sample in enumerate(samples):
        (corpus / f"sample-{number}").write_bytes(sample)
    flags = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus}-", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], str(corpus), "-timeout=10", *flags], target)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("--seconds", type=int, default=30, help="for each decoder")
    parser.add_argument("--only", choices=NAMES, help="one decoder, with libFuzzer's own output")
    options = parser.parse_args()
    if options.only:
        return _fuzz(options.only, options.seconds)
    has_failed = False
    for name in NAMES:
        command = [sys.executable, "-m", "tests.fuzz", f"--only={name}", *sys.argv[1:]]
        run = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False)
        output = run.stdout.decode(errors="replace")
        if run.returncode:
            has_failed = True
            print(f"{name}: FAILED\n{output[-3000:]}", flush=True)
        else:
            runs, edges = re.findall(r"#(\d+)\s+DONE\s+cov: (\d+)", output)[-1]
            print(f"{name}: {int(runs):,} inputs, {edges} edges covered, no finding", flush=True)
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
