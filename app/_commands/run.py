"""Run a scenario's scheme, one OS process a participant, and write a result folder.

Faults, each given with `--fault`:
  loss:rate=0.2   delay:ms=20,jitter_ms=10   duplicate:rate=0.05   corrupt:rate=0.01
  crash:agent=7,round=30[,restart_s=2]   partition:agents=3+4+5,round=20,seconds=5
  rogue:agent=4,mode=noise,round=10[,target=8]
"""

import argparse
import atexit
import gc
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from peerwatt._commands._options import add_run_options, load_case
from peerwatt._console import say, show
from peerwatt.schema._wording import listing

if TYPE_CHECKING:
    from peerwatt._progress import Progress
    from peerwatt._run import RunOptions
    from peerwatt.outcome._stored import StoredResult

_TOLD = ("sent", "dropped", "resent", "rejected")
_ENDINGS = {
    "converged": "Converged in",
    "not_converged": "NOT CONVERGED after",
    "infeasible": "INFEASIBLE, found after",
    "interrupted": "INTERRUPTED after",
}


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a built-in case, a scenario file, or a folder with scenario.toml")
    add("--out", type=Path, metavar="DIR", help="the result folder (default: results/<case>-<time>)")
    add("--force", action="store_true", help="replace an earlier result in --out")
    add_run_options(parser)
    add("--after", type=Path, metavar="DIR", help="balance the phases of this peer-to-peer result")
    add("--warm", type=Path, metavar="DIR", help="start the market from this earlier result of it")
    add("--days", type=int, metavar="N", help="clear N successive markets; the same --out resumes them")
    add("--simulate", action="store_true", help="run in one process, on the seeded simulator")
    add("--central", action="store_true", help="solve the market in one process, with no rounds")
    add("--trace", action="store_true", help="also write the trades, prices and cost of every round")
    add("--report", action="store_true", help="also write report.html")
    add("--quiet", action="store_true", help="show no progress")


def main(args: argparse.Namespace) -> int:
    atexit.register(gc.freeze)  # Else the interpreter takes all its modules apart before it exits.
    if not (args.simulate or args.central):
        from peerwatt.deploy._forkclient import warm_up

        warm_up()  # The participants' libraries load on one core while the scenario loads on the other.
    elif args.simulate:
        from peerwatt.deploy._imports import import_cvxpy

        import_cvxpy()

    from peerwatt._run import run_scenario

    scenario = load_case(args.case, args)
    say(*(f"note: {note}" for note in scenario.notes))
    with nullcontext() if args.quiet else _progress() as progress:
        run = partial(run_scenario, scenario)
        if args.days is not None:
            from peerwatt._days import run_days

            run = partial(run_days, partial(load_case, args.case, args), args.days)
        result = run(
            _options(args),
            on_start=progress.start if progress else None,
            on_event=progress.event if progress else None,
        )
    if args.after:
        say(*(f"note: {note}" for note in result.scenario.notes if note not in scenario.notes))
    return conclude(args, result, report=args.report)


def _progress() -> "Progress":
    from peerwatt._progress import Progress

    return Progress()


def conclude(args: argparse.Namespace, result: "StoredResult", *, report: bool) -> int:
    lines = [*closing_lines(result.summary), f"Files: {result.folder}"]
    if report:
        from peerwatt._report import write_report

        lines.append(f"Report: {write_report(result)}")
    show(args, result.summary, lines)
    return 0 if result.summary["status"] == "converged" else 1


def _options(args: argparse.Namespace) -> "RunOptions":
    from peerwatt._run import RunOptions

    return RunOptions(
        out=args.out,
        force=args.force,
        seed=args.seed,
        faults=tuple(args.fault),
        simulate=args.simulate,
        after=args.after,
        warm=args.warm,
        transport=args.transport or "bus",
        central=args.central,
        trace=args.trace,
    )


def closing_lines(summary: Mapping[str, Any]) -> Iterator[str]:
    ending = f"{_ENDINGS[summary['status']]} {summary['rounds']} rounds and {summary['wall_s']:.1f} s"
    if summary.get("central"):
        solved = "Solved" if summary["status"] == "converged" else "NOT SOLVED"
        ending = f"{solved} centrally in {summary['wall_s']:.1f} s"
    yield ending + (f": {summary['reason']}" if summary["reason"] else ".")
    yield from (f"  {line}" for line in summary["headlines"])
    parties = {
        "Expelled": summary["expelled"],
        "Absent": summary["absent"],
        "Links cut": [" - ".join(link) for link in summary["cut_links"]],
    }
    for label, names in parties.items():
        if names:
            yield f"  {label}: {listing(names, 8)}"
    if summary["faults"]:
        counts = ", ".join(
            f"{count:,} {name}" for name, count in summary["messages"].items() if name in _TOLD
        )
        yield f"  Messages: {counts}"
    yield from (f"  Warning: {line}" for line in summary["warnings"])
