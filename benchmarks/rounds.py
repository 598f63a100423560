"""Rounds to agreement on the traders' cases, for each algorithm, with and without the feeder's limits.

    python benchmarks/rounds.py [CASE ...] [--set KEY=VALUE ...]

Runs are simulated, which gives the rounds of real processes. Each is verified. A row of Markdown is printed
for each case and setting of the limits, with rounds and gap in each cell.
"""

import argparse
import tempfile

import peerwatt
from peerwatt.scenario._load import load_scenario

CASES = ("ullah15", "ullah33", "ullah69", "ullah85", "ullah141")
ALGORITHMS = ("admm", "fast_admm", "adaptive_drift")


def measure(case: str, settings: list[str]) -> str:
    with tempfile.TemporaryDirectory() as folder:
        result = peerwatt.run(load_scenario(case, settings), out=folder, simulate=True)
        if result.status != "converged":
            return f"over {result.summary['rounds']}"
        verdict = peerwatt.verify(result)
    return f"{result.summary['rounds']} ({verdict.figures['gap']:.4%})" + ("" if verdict.ok else " FAILS")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--algorithms", nargs="+", choices=ALGORITHMS, default=ALGORITHMS)
    parser.add_argument("--limits", nargs="+", choices=("off", "on"), default=("off", "on"))
    args = parser.parse_args()
    print("| case | limits |", " | ".join(args.algorithms), "|")
    for case in args.cases:
        for limits in args.limits:
            common = ["detection.mode=off", f"feeder.manager={str(limits == 'on').lower()}", *args.set]
            cells = [measure(case, [*common, f"market.algorithm={each}"]) for each in args.algorithms]
            print("|", " | ".join([case, limits, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
