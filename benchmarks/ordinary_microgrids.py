"""Schedules seeded cases of microgrids on the simulator, and judges each against the central solve.

    python benchmarks/ordinary_microgrids.py [--first 2000] [--count 100] [--processes 2] [--trials N]

Every seed counts. A case is *within* if it converges and verifies, so is at most 0.5 % from the optimum.
"""

import argparse
import json
import sys
import tempfile
from functools import partial
from multiprocessing import Pool
from statistics import median

from generators.microgrids import ordinary_microgrids

import peerwatt


def trial(seed, trials):
    case = ordinary_microgrids(seed)
    if trials:
        case = case.model_copy(update={"cascade": case.cascade.model_copy(update={"trials": trials})})
    with tempfile.TemporaryDirectory() as folder:
        result = peerwatt.run(case, out=folder, simulate=True)
        verdict = peerwatt.verify(result)
    row = {name: result.summary.get(name) for name in ("status", "rounds", "proven_gap", "wall_s")}
    row |= {"gap": verdict.figures["gap"], "warns": bool(result.summary["warnings"]), "within": verdict.ok}
    print(seed, json.dumps(row), *verdict.failures, file=sys.stderr, flush=True)
    return row


def main(args):
    with Pool(args.processes) as pool:
        rows = pool.map(partial(trial, trials=args.trials), range(args.first, args.first + args.count), 1)
    rounds = [row["rounds"] for row in rows]
    figures = {
        "cases": len(rows),
        "converged": sum(row["status"] == "converged" for row in rows),
        "within": sum(row["within"] for row in rows),
        "warn": sum(row["warns"] for row in rows),
        "off_in_silence": sum(not row["within"] and not row["warns"] for row in rows),
        "largest_gap": max(row["gap"] or 0 for row in rows),
        "median_rounds": median(rounds),
        "most_rounds": max(rounds),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=2000, help="nothing was tuned on the default")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--trials", type=int)
    main(parser.parse_args())
