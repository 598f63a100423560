"""How much faster a sweep is with two jobs than with one.

    python benchmarks/sweep.py [--points N]

It times the whole command, with its start, in the order 1, 2, 2, 1 jobs, so that a drift of the machine
cancels. It fails unless all four tables are the same but for their times, and two jobs are 1.7 times as fast.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time

CASE, WANTED = "ullah33", 1.7


def timed(jobs: int, points: int) -> tuple[float, list[dict]]:
    fees = ",".join(str(at / 1000) for at in range(points))
    with tempfile.TemporaryDirectory() as folder:
        words = f"sweep {CASE} --vary market.trade_fee={fees} --jobs {jobs} --quiet --json --out"
        started = time.monotonic()
        printed = subprocess.check_output([sys.executable, "-m", "peerwatt", *words.split(), folder])
        seconds = time.monotonic() - started
    print(f"{points} points of {CASE} with --jobs {jobs}: {seconds:.1f} s", flush=True)
    return seconds, [row | {"wall_s": None} for row in json.loads(printed)["rows"]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10)
    points = parser.parse_args().points
    seconds, tables = zip(*(timed(jobs, points) for jobs in (1, 2, 2, 1)), strict=True)
    ratio, same = (seconds[0] + seconds[3]) / (seconds[1] + seconds[2]), all(t == tables[0] for t in tables)
    print(
        f"Two jobs are {ratio:.2f} times as fast as one. The tables {'are the same' if same else 'DIFFER'}."
    )
    return 0 if same and ratio >= WANTED else 1


if __name__ == "__main__":
    sys.exit(main())
