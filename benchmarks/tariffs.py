"""Markets of 96 intervals whose homes are on mixed real tariffs, beside the same markets on one tariff.

    python benchmarks/tariffs.py            # seeds 1000 to 1099, on which nothing was tuned
    python benchmarks/tariffs.py 0 12

Every seed counts, and every tenth runs in real processes. A market that does not converge, or that leaves
anybody out, misses both marks. Its gap is its cost less a lower bound on the optimum, as a share of the gain
from trade as in `verify`. The bound is that of the first node of the central search, so the true gap may be
smaller and is never larger. CPU time is that of `peerwatt.run` and all its processes.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path
from statistics import median

from generators.markets import tariff_market

import peerwatt
from peerwatt.coordinator._market.proof import floors
from peerwatt.solvers import _integer
from peerwatt.verification._market.reference import CentralMarket

MARKS = 5e-3, 1e-3


def reference(seed, kept):
    """Bounds on the optimum with peers and without. They do not depend on the agents, so they can be kept."""
    if (path := Path(kept, f"{seed}.json")).exists():
        return json.loads(path.read_text())
    _integer.SEARCH_WORK = _integer.MOST_FOR_SUB_SEARCHES = 0
    market = CentralMarket(tariff_market(seed))
    bound = market.solve().bound
    market.trades.cut_all()
    market.modes.fixed = []
    path.write_text(json.dumps(bounds := [bound, market.solve().bound]))
    return bounds


def timed(scenario, real):
    with tempfile.TemporaryDirectory() as folder:
        before = sum(os.times()[:4])
        summary = peerwatt.run(scenario, out=f"{folder}/out", simulate=not real).summary
        return summary, sum(os.times()[:4]) - before


def measure(seed, kept):
    scenario, real = tariff_market(seed), seed % 10 == 0
    (plain, plain_s), (mixed, mixed_s) = timed(tariff_market(seed, mixed=False), real), timed(scenario, real)
    bound, alone = reference(seed, kept)
    whole = mixed["status"] == "converged" and not (
        mixed["absent"] or mixed["expelled"] or mixed["cut_links"]
    )
    cost = mixed["total_cost"] if whole else float("inf")
    scale = max(alone - cost, 0) + sum(floors(scenario).values())
    return {
        "seed": seed,
        "real": real,
        "whole": whole,
        "above": cost - bound,
        "gap": (cost - bound) / scale,
        "proven_gap": mixed["proven_gap"],
        "rounds": [plain["rounds"], mixed["rounds"]],
        "cpu_s": [plain_s, mixed_s],
    }


def line(name, runs):
    gaps, (plain_s, mixed_s) = (
        [run["gap"] for run in runs],
        map(sum, zip(*(run["cpu_s"] for run in runs), strict=True)),
    )
    counts = (
        len(runs),
        sum(run["whole"] for run in runs),
        *(sum(gap <= mark for gap in gaps) for mark in MARKS),
    )
    times = f"{mixed_s:.0f} s | {plain_s:.0f} s | {mixed_s / plain_s:.1f}"
    return f"| {name} | {' | '.join(map(str, counts))} | {median(gaps):.2%} | {max(gaps):.2%} | {times} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", nargs="?", type=int, default=1000)
    parser.add_argument("count", nargs="?", type=int, default=100)
    parser.add_argument(
        "--references", metavar="DIR", help="a folder that keeps the bounds for the next time"
    )
    args, runs = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        timed(tariff_market(0, mixed=False), real=False)  # pays for the imports
        for seed in range(args.first, args.first + args.count):
            runs.append(measure(seed, args.references or folder))
            print(json.dumps(runs[-1]), flush=True)
    print(
        "| | markets | nobody out | to 0.5 % | to 0.1 % | median gap | worst | CPU | on one tariff | ratio |"
    )
    for name, real in (("Simulated", [False]), ("Real processes", [True]), ("All", [False, True])):
        if some := [run for run in runs if run["real"] in real]:
            print(line(name, some))


if __name__ == "__main__":
    main()
