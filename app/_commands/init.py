"""Write a commented scenario to edit.

With --from it is a copy of a case. With --feeder it is a market on your own network, with an agent at each
load. The folder holds all the data that the scenario needs.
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
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--from", dest="case", metavar="CASE", help="a built-in case, or a scenario, to copy")
    source.add_argument("--feeder", metavar="PATH", type=Path, help="a network in any format of `feeder`")
    add = parser.add_argument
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
    if given and args.feeder is None:
        option = "--" + next(iter(given)).replace("_", "-")
        raise InputError(Problem("", option, "applies only with --feeder", "Leave it out"))
    notes: list[str] = []
    with drafting(args.folder, force=args.force) as draft:
        if args.feeder is None:
            from peerwatt._init.from_case import copy_case

            copy_case(args.case, draft)
        else:
            from peerwatt._init.from_feeder import write_market

            notes = write_market(args.feeder, draft, target=args.folder, **_INVENTED | given)
    file = args.folder / "scenario.toml"
    lines = [*(f"note: {note}" for note in notes), f"Wrote {file}"]
    lines.append(f"Edit it, or run it as it stands: peerwatt run {shlex.quote(str(args.folder))}")
    show(args, {"ok": True, "scenario": str(file), "notes": notes}, lines)
    return 0
