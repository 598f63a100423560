"""Repeat a run under faults, and check each one.

Run i has the seed --seed + i. Without --fault, each seed draws its own faults. The CASE `random` is a
new random market for each seed, and `ordinary` a small one of a kind that users write. Several cases
take turns. Every result must pass `verify`, and equal the run without faults unless a fault is a
lasting one. Failed runs are kept.
"""

import argparse
import itertools
import math
import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from peerwatt._commands._options import add_run_options, load_case
from peerwatt._console import say, show, table
from peerwatt.schema._errors import InputError, Problem

if TYPE_CHECKING:
    from peerwatt.deploy._soak import Trial
    from peerwatt.outcome._stored import StoredResult
    from peerwatt.scenario._common import ScenarioBase

RANDOM, ORDINARY = "random", "ordinary"
_DEFAULT_RUNS = 10
_DEFAULT_AGENTS = 60
_COLUMNS = (
    "case",
    "seed",
    "participants",
    "status",
    "rounds",
    "wall_s",
    "dropped",
    "gap",
    "memory_mb",
    "files",
)


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cases", nargs="+", metavar="CASE", help="a built-in case, a scenario, `random` or `ordinary`")
    add(
        "--runs",
        type=int,
        metavar="N",
        help=f"how many runs (default: {_DEFAULT_RUNS}, or as --minutes allows)",
    )
    add("--minutes", type=float, metavar="M", help="start no run after this time")
    add(
        "--agents",
        type=int,
        default=_DEFAULT_AGENTS,
        metavar="N",
        help=f"the most agents in a `random` market (default: {_DEFAULT_AGENTS})",
    )
    add_run_options(parser)
    add("--simulate", action="store_true", help="run in one process, on the seeded simulator")
    add("--timeout", type=float, default=900, metavar="S", help="a longer run is a hang (default: 900)")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="keep failed runs below this folder")


def main(args: argparse.Namespace) -> int:
    from peerwatt.deploy._signals import sigterm_as_interrupt
    from peerwatt.outcome._folder import new_folder

    for name in ("runs", "minutes", "timeout"):
        if (value := getattr(args, name)) is not None and not 0 < value < math.inf:
            raise InputError(Problem("", f"--{name}", "must be a number above 0"))
    if args.agents < 2:
        raise InputError(Problem("", "--agents", "must be at least 2"))
    loaded = {case: load_case(case, args) for case in args.cases if case not in (RANDOM, ORDINARY)}
    folder = new_folder("soak", args.out)
    rows: list[dict[str, Any]] = []
    complete = False
    try:
        with suppress(KeyboardInterrupt), sigterm_as_interrupt(), TemporaryDirectory() as scratch:
            for case, seed in _schedule(args):
                scenario = loaded.get(case) or _drawn_case(case, abs(seed), args)
                clean_copy = Path(scratch, str(args.cases.index(case))) if case in loaded else None
                trial = _trial(scenario, seed, folder / f"seed-{seed}", clean_copy, args)
                rows.append(_row(case, trial, args))
                say(f"{case} seed {seed}: {'; '.join(rows[-1]['failures']) or 'ok'}")
            complete = True
    finally:
        with suppress(OSError):
            folder.rmdir()
    failed = sum(bool(row["failures"]) for row in rows)
    answer = {"ok": complete and not failed, "passed": len(rows) - failed, "failed": failed, "runs": rows}
    show(args, answer | {"interrupted": not complete}, _lines(rows, folder, complete))
    return 0 if answer["ok"] else 1


def _schedule(args: argparse.Namespace) -> Iterator[tuple[str, int]]:
    end = time.monotonic() + 60 * (args.minutes or math.inf)
    runs = args.runs or (None if args.minutes else _DEFAULT_RUNS)
    for case, seed in itertools.islice(zip(itertools.cycle(args.cases), itertools.count(args.seed)), runs):
        yield case, seed
        if time.monotonic() >= end:
            return


def _drawn_case(case: str, seed: int, args: argparse.Namespace) -> "ScenarioBase":
    """By way of a file, so that --set works as on any other case."""
    from peerwatt.scenario._market.ordinary import ordinary_market
    from peerwatt.scenario._market.random import random_market
    from peerwatt.scenario._store import save_scenario

    with TemporaryDirectory() as folder:
        drawn = random_market(seed, most_agents=args.agents) if case == RANDOM else ordinary_market(seed)
        save_scenario(drawn, Path(folder))
        return load_case(folder, args)


def _trial(
    scenario: "ScenarioBase", seed: int, folder: Path, clean_copy: Path | None, args: argparse.Namespace
) -> "Trial":
    from peerwatt._run import RunOptions, run_scenario
    from peerwatt.deploy._soak import Soak

    transport = args.transport or "bus"

    def run(
        folder: Path, faults: Sequence[str], simulate: bool, on_event: Callable[[dict[str, Any]], None] | None
    ) -> "StoredResult":
        options = RunOptions(out=folder, seed=seed, faults=faults, simulate=simulate, transport=transport)
        return run_scenario(scenario, options, on_event=on_event)

    return Soak(scenario, run, folder, args.simulate, args.timeout, clean_copy, transport).trial(
        seed, args.fault
    )


def _row(case: str, trial: "Trial", args: argparse.Namespace) -> dict[str, Any]:
    switches = [
        f"--{name}".replace("_", "-")
        for name in ("simulate", "no_network", "no_supervisor")
        if getattr(args, name)
    ]
    if args.transport:
        switches.append(f"--transport={args.transport}")
    if case == RANDOM and args.agents != _DEFAULT_AGENTS:
        switches.append(f"--agents={args.agents}")
    words = ["peerwatt", "soak", case, "--runs=1", f"--seed={trial.seed}", *switches]
    words += [*(f"--set={change}" for change in args.set), *(f"--fault={fault}" for fault in trial.faults)]
    return {
        "case": case,
        **{name: value for name, value in vars(trial).items() if name != "samples"},
        "memory_mb": round(max((sample.memory_mb for sample in trial.samples), default=0)),
        "files": max((sample.files for sample in trial.samples), default=0),
        "replay": shlex.join(words),
    }


def _lines(rows: Sequence[dict[str, Any]], folder: Path, complete: bool) -> Iterator[str]:
    cells = [
        [*map(_cell, map(row.get, _COLUMNS)), "FAILED" if row["failures"] else "ok", _kinds(row)]
        for row in rows
    ]
    yield from table((*_COLUMNS, "check", "faults"), cells)
    failed = [row for row in rows if row["failures"]]
    for row in failed:
        yield from ("", f"Seed {row['seed']}, kept in {folder / 'seed-'}{row['seed']}:")
        yield from (f"  {failure}" for failure in row["failures"])
        yield f"  Replay: {row['replay']}"
    yield ""
    yield f"{len(rows) - len(failed)} passed, {len(failed)} failed" + (
        "" if complete else ", then interrupted"
    )


def _kinds(row: dict[str, Any]) -> str:
    return " ".join(fault.partition(":")[0] for fault in row["faults"])


def _cell(value: object) -> object:
    return f"{value:.3g}" if isinstance(value, float) else value
