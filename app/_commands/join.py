"""Take part in a community's market as one owner.

It dials the host that market.toml names, learns which day is traded, and reads that day from agent.toml. The
result holds the owner's set-points, trades and bill, and a report. If the process is killed, the same command
rejoins the market.
"""

import argparse
from pathlib import Path
from typing import Any

from peerwatt._commands._options import add_side_options, seconds, side_options
from peerwatt._commands.run import conclude
from peerwatt._console import say
from peerwatt.schema._errors import InputError, Problem


def arguments(parser: argparse.ArgumentParser) -> None:
    add_side_options(parser, "agent.toml")
    add = parser.add_argument
    add("--after", type=Path, metavar="DIR", help="the result of the day before, for market.carry_over")
    add("--wait", type=seconds, default=600, metavar="SECONDS", help="for the host to turn up (default: 600)")
    add("--address", metavar="HOST:PORT", help="dial the host here, and not where market.toml says")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._files.sides import OWNER_FILE, folder_of, load_market, member_of
    from peerwatt.community._meeting.before import last_known
    from peerwatt.community._meeting.join import Joining
    from peerwatt.deploy._signals import sigterm_as_interrupt
    from peerwatt.deploy._standalone import EventLog

    folder, log = folder_of(args.folder, OWNER_FILE), EventLog()
    before = None
    if args.after:
        market = load_market(folder)
        if not market.market.carry_over:
            message = "takes market.carry_over = true in market.toml"
            raise InputError(Problem("", "--after", message, "Leave the option out"))
        before, notes = last_known(args.after, member_of(folder, market).id)
        say(*(f"note: {note}" for note in notes))

    def on_event(event: dict[str, Any]) -> None:
        if event["event"] == "notes":
            say(*(f"note: {note}" for note in event["notes"]))
        elif not args.quiet:
            log(event)

    with sigterm_as_interrupt():
        result = Joining(folder, side_options(args), before, on_event).run(args.wait)
    return conclude(args, result, report=True)
