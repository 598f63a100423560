"""Merge the participants' own outputs into one result.

DIR is the folder that `peerwatt provision` wrote. Each OUTPUT is a participant's folder, its record.json,
or what `peerwatt node --json` printed. For the others DIR/participants is read, and those with no record
there are absent.
"""

import argparse
import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt._commands.run import closing_lines
from peerwatt._console import show
from peerwatt.schema._errors import InputError, Problem

if TYPE_CHECKING:
    from peerwatt.deploy._merge import Gathering


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the provisioned folder")
    add("outputs", type=Path, nargs="*", metavar="OUTPUT", help="an output that an owner has handed in")
    add("--out", type=Path, metavar="DIR", help="the result folder (default: results/<case>-<time>)")
    add("--force", action="store_true", help="replace an earlier result in --out")
    add("--wait", action="store_true", help="follow the run in DIR/participants until it is over")


def main(args: argparse.Namespace) -> int:
    from peerwatt.deploy._merge import Gathering
    from peerwatt.outcome._folder import SCENARIO, new_folder
    from peerwatt.outcome._write import Conditions, claim_for, write_result
    from peerwatt.protocol._record import BUS, DIRECT
    from peerwatt.protocol._schemes import scheme_module
    from peerwatt.scenario._load import load_scenario

    gathering = Gathering.open(args.folder)
    manifest, scenario = gathering.manifest, load_scenario(args.folder / SCENARIO)
    scheme_module(scenario.scheme, "outcome", "assemble")  # It loads while the participants start.
    interrupted = args.wait and not _wait(gathering)
    gathering.gather(args.outputs)
    if not gathering.records and not args.wait:
        remedy = "Start each with `peerwatt node`, and name their outputs or add --wait"
        raise InputError(Problem(str(args.folder), "", "no participant has left a record", remedy))
    record = gathering.record(interrupted=interrupted)
    folder = args.out or Path(manifest.result or new_folder(scenario.name))
    if folder.is_dir() and folder.stat().st_mode & stat.S_ISGID:
        os.umask(0o002)  # The folder is shared with a group, as compose shares it with the host's user.
    conditions = Conditions(manifest.seed, manifest.faults, transport=BUS if record.bus else DIRECT)
    with claim_for(folder, scenario, manifest.roles, conditions, force=args.force):
        gathering.write_events(folder)
        summary = write_result(folder, scenario, record, conditions, gathering.wall_s())
    show(args, summary, [*closing_lines(summary), f"Files: {folder}"])
    return 0 if summary["status"] == "converged" else 1


def _wait(gathering: "Gathering") -> bool:
    """Whether the run was followed to its end."""
    from peerwatt._progress import Progress
    from peerwatt.deploy._signals import sigterm_as_interrupt

    with suppress(KeyboardInterrupt), sigterm_as_interrupt(), Progress() as progress:
        gathering.wait(progress.event)
        return True
    return False
