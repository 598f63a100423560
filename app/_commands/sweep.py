"""Run every combination of the values given with `--vary`, and write one row for each into sweep.csv.

A point that fails is recorded, and the others go on. The same --out takes up a sweep that was interrupted.
Besides the scenario's keys, `seed` and `fault` can be varied:
  --vary market.trade_fee=0,0.01,0.02   --vary seed=0..9
  --vary fault=none,loss:rate=0.2,crash:agent=7,round=30
"""

import argparse
from pathlib import Path
from typing import Any

from peerwatt._commands._options import add_run_options
from peerwatt._console import show, table

_MOST_SHOWN = 40
_FIGURES = ("rounds", "total_cost", "saving", "traded_kwh", "verify.ok")


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a built-in case, a scenario file, or a folder with scenario.toml")
    add("--vary", action="append", required=True, metavar="KEY=A,B,C", help="a key and its values; repeats")
    add("--out", type=Path, metavar="DIR", help="the result folder (default: results/<case>-<time>)")
    add("--force", action="store_true", help="run again the points that --out holds already")
    add("--jobs", type=int, metavar="N", help="how many points run at once (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run them on this Dask cluster")
    add("--verify", action="store_true", help="also verify each point")
    add("--keep", action="store_true", help="keep each point's result folder")
    add("--trace", action="store_true", help="keep each point's result folder, with the trace of its rounds")
    add_run_options(parser)
    add("--days", type=int, metavar="N", help="make each point N successive markets")
    how = parser.add_mutually_exclusive_group().add_argument
    how("--simulate", action="store_true", help="run each point on the seeded simulator (the default)")
    how("--processes", action="store_true", help="run each point as one process a participant")
    how("--central", action="store_true", help="solve the market in one process, with no rounds")
    add("--quiet", action="store_true", help="show no progress")


def main(args: argparse.Namespace) -> int:
    from peerwatt._run import RunOptions
    from peerwatt._studies.executors import pool
    from peerwatt._studies.grid import parse_vary, points
    from peerwatt._studies.plan import Plan
    from peerwatt._studies.progress import Progress
    from peerwatt._studies.shelf import TABLE
    from peerwatt._studies.sweep import run_sweep, tally

    plan = Plan(
        args.case,
        points(vary := parse_vary(args.vary)),
        RunOptions(
            seed=args.seed,
            faults=tuple(args.fault),
            simulate=not args.processes,
            transport=args.transport or "bus",
            central=args.central,
            trace=args.trace,
        ),
        settings=args.set,
        no_network=args.no_network,
        no_supervisor=args.no_supervisor,
        days=args.days,
        verify=args.verify,
        keep=args.keep or args.trace,
    )
    progress = Progress(plan.points, quiet=args.quiet)
    study = run_sweep(plan, pool(args.jobs, None, args.scheduler), progress, args.out, force=args.force)
    answer = tally(rows := study.rows())
    columns = [*vary, "status", *(name for name in _FIGURES if name in rows[0])]
    lines = table(columns, ([_short(row[name]) for name in columns] for row in rows[:_MOST_SHOWN]))
    lines += [f"and {len(rows) - _MOST_SHOWN:,} more"] * (len(rows) > _MOST_SHOWN)
    lines += [f"{progress.counts()}, in {progress.seconds():.1f} s.", f"Table: {study.folder / TABLE}"]
    show(args, answer | {"resumed": progress.earlier, "folder": study.folder, "rows": rows}, lines)
    return 0 if answer["ok"] else 1


def _short(value: Any) -> Any:
    return f"{value:.6g}" if isinstance(value, float) else value
