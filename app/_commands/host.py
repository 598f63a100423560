"""Host a community's markets: the bus, the network manager and the supervisor.

With --serve it clears market after market, takes the members' readings, and settles each month by itself.

With --out it holds one market. That opens once all members have joined, or else at the closing time in
market.toml. The result holds the signed trades and what each member owes. If the host is killed, the same
command picks the market up again.

No member sends its devices or costs, but the prices of its trades can give its tariff away.
"""

import argparse

from peerwatt._commands._options import add_side_options, seconds, side_options
from peerwatt._commands._serving import check_mode, run_service
from peerwatt._commands.run import conclude
from peerwatt._console import say


def arguments(parser: argparse.ArgumentParser) -> None:
    add_side_options(parser, "host.toml")
    add = parser.add_argument
    add("--day", metavar="DAY", help="a date, or the number of horizons after the one in market.toml")
    add("--wait", type=seconds, metavar="SECONDS", help="close after so long, and not when market.toml says")
    add("--listen", dest="address", metavar="HOST:PORT", help="listen here, and not where market.toml says")
    add("--report", action="store_true", help="also write report.html")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._files.sides import HOST_FILE, day_number, folder_of, load_host

    check_mode(args, "day", "wait", "report")
    folder = folder_of(args.folder, HOST_FILE)
    if args.serve:
        from peerwatt.community._service.host.service import serve

        return run_service(args, folder, serve)
    from peerwatt.community._meeting.host import host
    from peerwatt.deploy._signals import sigterm_as_interrupt
    from peerwatt.deploy._standalone import EventLog

    market = load_host(folder, day := day_number(folder, args.day))
    say(*(f"note: {note}" for note in market.notes))
    with sigterm_as_interrupt():
        result = host(
            folder, market, day, side_options(args), args.wait, (lambda _: None) if args.quiet else EventLog()
        )
    return conclude(args, result, report=args.report)
