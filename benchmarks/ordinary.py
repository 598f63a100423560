"""Rounds, proven gaps and true gaps on ordinary markets, simulated.

    python benchmarks/ordinary.py                  # seeds 1000 to 1299, on which nothing was tuned
    python benchmarks/ordinary.py 0 120 --set market.stopping=residuals

The families of own contracts each take every twelfth seed besides.
Every seed counts, whatever its status. A market passes if it converged and `verify` passes it. Its true gap
is above the proven one if it exceeds it by more than a millionth of the scale.
"""

import argparse
import json
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import peerwatt
from peerwatt.scenario._load import load_scenario
from peerwatt.scenario._market.ordinary import CONTRACTS, FAMILIES, family_of, ordinary_market
from peerwatt.scenario._store import save_scenario


def measure(job, settings):
    seed, family = job
    with tempfile.TemporaryDirectory() as folder:
        save_scenario(ordinary_market(seed, family), Path(folder, "case"))
        result = peerwatt.run(load_scenario(f"{folder}/case", settings), out=f"{folder}/out", simulate=True)
        verdict, summary = peerwatt.verify(result), result.summary
    figures = {key: summary.get(key) for key in ("rounds", "proven_gap", "worse_off", "decisions", "wall_s")}
    return {
        "seed": seed,
        "family": family,
        **figures,
        "gap": verdict.figures["gap"],
        "failures": list(verdict.failures),
    }


def line(name, runs):
    rounds = [run["rounds"] for run in runs]
    proven = [run for run in runs if run["proven_gap"] is not None]
    counts = (
        len(runs),
        sum(not run["failures"] for run in runs),
        sum(run["proven_gap"] <= 1e-3 for run in proven),
        sum(run["gap"] is None or run["gap"] > run["proven_gap"] + 1e-6 for run in proven),
        median(rounds),
        max(rounds),
    )
    return f"| {name} | {' | '.join(f'{count:g}' for count in counts)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", nargs="?", type=int, default=1000)
    parser.add_argument("count", nargs="?", type=int, default=300)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--only", nargs="+", choices=[*FAMILIES, *CONTRACTS])
    args, families = parser.parse_args(), defaultdict(list)
    seeds = range(args.first, args.first + args.count)
    jobs = [(seed, family_of(seed)) for seed in seeds]
    jobs += [(seed, family) for seed in seeds[:: len(FAMILIES)] for family in CONTRACTS]
    jobs = [job for job in jobs if not args.only or job[1] in args.only]
    with ProcessPoolExecutor() as pool:
        for run in pool.map(partial(measure, settings=args.set), jobs):
            print(json.dumps(run), flush=True)
            families[run["family"]].append(run)
    print("| family | markets | pass | proven to 0.1 % | true gap above proven | median rounds | most |")
    families["all"] = [run for runs in families.values() for run in runs]
    for name, runs in families.items():
        print(line(name, runs))


if __name__ == "__main__":
    main()
