"""Write a commented scenario to edit.

With --from it is a copy of a case. With --feeder it is a market on your own network, with an agent at each
load. With --meters it is a market of real households, one for each export, with or without a feeder. The
folder holds all the data that the scenario needs.
"""

import argparse
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

from peerwatt._console import show
from peerwatt.schema._errors import InputError, Problem

_INVENTED: dict[str, Any] = {"pv_share": 0.4, "battery_share": 0.2, "seed": 0}


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="where to write it")
    add = parser.add_argument
    add("--from", dest="case", metavar="CASE", help="a built-in case, or a scenario, to copy")
    add("--feeder", metavar="PATH", type=Path, help="a network in any format of `feeder`")
    add("--meters", metavar="FOLDER", type=Path, help="a folder with one meter export a household")
    add("--timezone", metavar="ZONE", help="with --meters, the households' zone, such as Europe/Berlin")
    add(
        "--set",
        action="append",
        default=[],
        metavar="[NAME:]KEY=VALUE",
        help="with --meters, a key of a series, for all exports or for one; repeats",
    )
    add("--pv-share", metavar="SHARE", type=_share, help="share of the loads that get PV (default 0.4)")
    add("--battery-share", metavar="SHARE", type=_share, help="share that get a battery (default 0.2)")
    add("--seed", metavar="N", type=int, help="decides who gets what (default 0)")
    add("--force", action="store_true", help="replace files that are already there")


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a share from 0 to 1")


def main(args: argparse.Namespace) -> int:
    from peerwatt._init import drafting

    given = {key: getattr(args, key) for key in _INVENTED if getattr(args, key) is not None}
    if (args.case is None) == (args.feeder is None and args.meters is None):
        raise InputError(
            Problem("", "init", "needs one source", "Give --from, or --feeder or --meters or both")
        )
    if (args.timezone or args.set) and args.meters is None:
        option = "--timezone" if args.timezone else "--set"
        raise InputError(Problem("", option, "applies only with --meters", "Leave it out"))
    if given and (args.feeder is None or args.meters):
        option = "--" + next(iter(given)).replace("_", "-")
        raise InputError(Problem("", option, "applies only with --feeder alone", "Leave it out"))
    notes: list[str] = []
    with drafting(args.folder, force=args.force) as draft:
        if args.meters:
            from peerwatt._init import from_meters
            from peerwatt.scenario._meter_keys import hinting

            about = {"network": args.feeder, "timezone": args.timezone, "settings": args.set}
            with hinting():
                notes = from_meters.write_market(args.meters, draft, target=args.folder, **about)
        elif args.feeder is None:
            from peerwatt._init.from_case import copy_case

            copy_case(args.case, draft)
        else:
            from peerwatt._init.from_feeder import write_market

            notes = write_market(args.feeder, draft, target=args.folder, **_INVENTED | given)
    file = args.folder / "scenario.toml"
    lines = [*(f"note: {note}" for note in notes), f"Wrote {file}"]
    command = "replay" if args.meters else "run"
    lines.append(f"Edit it, or run it as it stands: peerwatt {command} {shlex.quote(str(args.folder))}")
    show(args, {"ok": True, "scenario": str(file), "notes": notes}, lines)
    return 0
