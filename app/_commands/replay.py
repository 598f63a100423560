"""Go through past readings day by day, and show what a community would have saved.

The scenario's series are the true readings, and the rows before horizon.start are history. Each day is
forecast, cleared, lived and settled. The result is compared with each member alone, with sharing the meters
pro rata, and with perfect foresight. The same --out takes up a replay that was interrupted.
"""

import argparse
import time
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt._console import say, show

if TYPE_CHECKING:
    from peerwatt.community._replay.walk import Day

_PROGRESS_S = 2.0


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a built-in case, a scenario file, or a folder with scenario.toml")
    add("--days", type=int, metavar="N", help="how many (default: all that the tables hold)")
    add("--out", type=Path, metavar="DIR", help="the result folder (default: results/<case>-<time>)")
    add("--force", action="store_true", help="replace an earlier result in --out")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a scenario key; repeats")
    add("--simulate", action="store_true", help="clear with the real rounds, and not with the central solve")
    add("--quiet", action="store_true", help="show no progress")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._replay.files import replay
    from peerwatt.community._replay.past import Past
    from peerwatt.outcome._folder import REPORT, new_folder

    past, shown, saved = Past(args.case, args.set, args.days), time.monotonic(), 0.0

    def progress(number: int, day: "Day") -> None:
        nonlocal shown, saved
        saved += float((day.figures["alone"] - day.figures["market"]).sum())
        if not args.quiet and time.monotonic() > shown + _PROGRESS_S:
            shown = time.monotonic()
            say(f"{day.label}: day {number + 1} of {past.days}, {saved:,.2f} {past.first.currency} saved")

    folder = args.out or new_folder(past.first.name)
    if not args.quiet:
        say(f"Replaying into {folder}")
    summary = replay(
        past, "simulate" if args.simulate else "central", folder, progress, force=args.force
    ).summary
    say(*(f"note: {note}" for note in summary["notes"]))
    period = " to ".join(dict.fromkeys(summary["period"]))
    lines = [
        f"Replayed {summary['days']} days, {period}, in {summary['wall_s']:.1f} s.",
        *[f"  NOT ALL CLEARED: {summary['reason']}"] * bool(summary["reason"]),
        *(f"  {line}" for line in summary["headlines"]),
        *(f"  Warning: {line}" for line in summary["warnings"]),
        f"Report: {folder / REPORT}",
    ]
    show(args, summary, lines)
    return 0 if summary["status"] == "converged" else 1
