"""Seeded markets with random costs by pair and hour, simulated and judged by `verify`.

    python benchmarks/preferences.py            # seeds 1000 to 1099, on which nothing was tuned
    python benchmarks/preferences.py 0 20 --central

Every seed counts, whatever its status. A market passes if it converged with nobody cut or left out, and
`verify` passes it. The table's columns are those of ordinary.py.
"""

import argparse
import json
import tempfile
from collections import defaultdict

from generators.markets import PREFERENCES, preferring_market
from ordinary import line

import peerwatt


def measure(seed, central):
    with tempfile.TemporaryDirectory() as folder:
        result = peerwatt.run(preferring_market(seed), out=folder, simulate=True, central=central)
        verdict, summary = peerwatt.verify(result), result.summary
    left_out = [f"{key}: {summary[key]}" for key in ("cut_links", "absent", "expelled") if summary[key]]
    return {
        "seed": seed,
        "family": PREFERENCES[seed % len(PREFERENCES)],
        **{key: summary.get(key) for key in ("rounds", "proven_gap", "wall_s")},
        "gap": verdict.figures.get("gap"),
        "failures": [*verdict.failures, *left_out],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", nargs="?", type=int, default=1000)
    parser.add_argument("count", nargs="?", type=int, default=100)
    parser.add_argument("--central", action="store_true", help="solve each with no rounds")
    args, families = parser.parse_args(), defaultdict(list)
    for seed in range(args.first, args.first + args.count):
        print(json.dumps(run := measure(seed, args.central)), flush=True)
        families[run["family"]].append(run)
    print("| costs | markets | pass | proven to 0.1 % | true gap above proven | median rounds | most |")
    families["all"] = [run for runs in families.values() for run in runs]
    for name, runs in families.items():
        print(line(name, runs))


if __name__ == "__main__":
    main()
