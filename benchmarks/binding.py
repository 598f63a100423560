"""The tail of the rounds where a feeder's limit binds, simulated.

    python benchmarks/binding.py                  # seeds 23000 to 23299, on which nothing was tuned
    python benchmarks/binding.py 0 40 --verify --set detection.mode=off

Each market is a street of 4 to 14 homes with three times the usual PV, behind a full transformer or on a weak
cable. Every seed counts, with all its rounds. A limit binds if some network price is not zero.
"""

import argparse
import json
import tempfile
import time

import numpy as np
from generators.markets import binding_market

import peerwatt


def measure(seed, settings, verify):
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        result = peerwatt.run(binding_market(seed), out=folder, simulate=True, set=settings)
        return {
            "seed": seed,
            **{key: result.summary[key] for key in ("status", "rounds", "proven_gap")},
            "decisions": len(result.summary.get("decisions", ())),
            "binds": any(row["network_price"] for row in result.rows("schedule")),
            "cpu_s": round(time.process_time() - started, 2),
            **({"failures": list(peerwatt.verify(result).failures)} if verify else {}),
        }


def line(runs):
    rounds = np.array([run["rounds"] for run in runs])
    cells = (
        len(runs),
        sum(run["binds"] for run in runs),
        sum(run["status"] == "converged" for run in runs),
        sum(run["proven_gap"] is not None and run["proven_gap"] <= 1e-3 for run in runs),
        *np.quantile(rounds, [0.5, 0.9, 0.99, 1], method="higher"),
        (rounds > 400).sum(),
        sum(run["decisions"] > 0 for run in runs),
    )
    return f"| {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("first", nargs="?", type=int, default=23000)
    parser.add_argument("count", nargs="?", type=int, default=300)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--verify", action="store_true")
    args, runs = parser.parse_args(), []
    for seed in range(args.first, args.first + args.count):
        runs.append(measure(seed, args.set, args.verify))
        print(json.dumps(runs[-1]), flush=True)
    print("| markets | bind | close | proven | median rounds | 90 % | 99 % | most | over 400 | accused |")
    print(line(runs))


if __name__ == "__main__":
    main()
