"""Phase balancing on a case, `phases` by default.

    python benchmarks/phases.py day      # the whole day in real processes, timed from command to result
    python benchmarks/phases.py risk     # the sweep of β: signals, and each kind of resource's shares
    python benchmarks/phases.py step     # the paper's fixed step, at several sizes, beside our search

Each prints one JSON object a run. Only `day` depends on the machine; the others use the simulator.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import peerwatt

Row = dict[str, Any]
_FIGURES = ("status", "rounds_per_interval", "unbalanced_intervals", "mean_signal", "max_signal", "bonus")
_AS_IN_THE_PAPER = {"balancing.forward": False}


def simulated(case: str, overrides: Row) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        result = peerwatt.run(peerwatt.load(case, overrides), out=Path(folder) / "r", simulate=True)
        return dict(result.summary)


def told(summary: Row, *more: str) -> Row:
    return {key: summary[key] for key in (*_FIGURES, "rescheduling_cost", *more)}


def day(case: str, overrides: Row, values: Sequence[float]) -> Iterator[Row]:
    """The values are rates of message loss."""
    for loss in values or (0, 0, 0, 0.2):
        with tempfile.TemporaryDirectory() as folder:
            command = [str(Path(sys.executable).with_name("peerwatt")), "run", case, "--json", "--quiet"]
            command += ["--out", f"{folder}/r", *(f"--set={key}={value}" for key, value in overrides.items())]
            command += ["--fault", f"loss:rate={loss}"] if loss else []
            started = time.monotonic()
            printed = subprocess.run(command, stdout=subprocess.PIPE, check=False).stdout
            wall_s = time.monotonic() - started
        yield {"loss": loss, "wall_s": round(wall_s, 1)} | told(json.loads(printed), "rounds", "messages")


def risk(case: str, overrides: Row, values: Sequence[float]) -> Iterator[Row]:
    for weight in values or (0, 0.2, 0.4, 0.6, 0.8, 1):
        summary = simulated(case, _AS_IN_THE_PAPER | overrides | {"risk.weight": weight})
        yield {"beta": weight} | told(summary, "flexibility_kwh", "flexibility_shares", "bonus_shares")


def step(case: str, overrides: Row, values: Sequence[float]) -> Iterator[Row]:
    yield {"step": None} | told(simulated(case, _AS_IN_THE_PAPER | overrides))
    for size in values or (1e-4, 1e-3, 1e-2, 1e-1):
        summary = simulated(case, overrides | {"balancing.rule": "fixed_step", "balancing.step": size})
        yield {"step": size} | told(summary)


def main() -> None:
    studies = {study.__name__: study for study in (day, risk, step)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("values", nargs="*", type=float, help="rates of loss, values of β, or steps")
    parser.add_argument("--case", default="phases")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=NUMBER")
    args = parser.parse_args()
    overrides = {key: json.loads(value) for key, value in (text.split("=", 1) for text in args.set)}
    for row in studies[args.study](args.case, overrides, args.values):
        print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
