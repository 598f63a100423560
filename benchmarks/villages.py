"""Balances seeded villages on the simulator, and judges each against a central planner.

    python benchmarks/villages.py [--first 1000] [--count 50] [--processes 2] [--uncertain]

Every seed counts. A day is *missed* if it is not balanced, unless the planner proves that it cannot be.
The gap is over the days that are balanced, as a share of the planner's rescheduling cost.
"""

import argparse
import json
import sys
import tempfile
from functools import partial
from multiprocessing import Pool
from statistics import median

from generators.villages import ordinary_village

import peerwatt


def trial(seed, exact):
    with tempfile.TemporaryDirectory() as folder:
        result = peerwatt.run(ordinary_village(seed, exact=exact), out=folder, simulate=True)
        verdict = peerwatt.verify(result)
    row = {name: result.summary.get(name) for name in ("status", "rounds", "forward_rounds", "wall_s")}
    row |= {name: verdict.figures.get(name) for name in ("gap", "balance_possible", "max_imbalance_kw")}
    print(
        seed,
        json.dumps(row),
        *verdict.failures[-2:],
        *result.summary["warnings"],
        file=sys.stderr,
        flush=True,
    )
    return row | {"verified": verdict.ok}


def main(args):
    with Pool(args.processes) as pool:
        rows = pool.map(
            partial(trial, exact=not args.uncertain), range(args.first, args.first + args.count), 1
        )
    balanced = [row for row in rows if row["status"] == "converged"]
    figures = {
        "days": len(rows),
        "balanced": len(balanced),
        "verified": sum(row["verified"] for row in rows),
        "impossible": sum(row["balance_possible"] is False for row in rows),
        "missed": sum(row["status"] != "converged" and row["balance_possible"] is not False for row in rows),
        "median_gap": median(row["gap"] for row in balanced),
        "largest_gap": max(row["gap"] for row in balanced),
        "median_rounds": median(row["rounds"] for row in balanced),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=1000, help="nothing was tuned on the default")
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument(
        "--uncertain", action="store_true", help="the agents have the default forecast errors"
    )
    main(parser.parse_args())
