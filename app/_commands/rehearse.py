"""Run a whole community on a fast clock, with simulated homes.

The host and every member run as services, in processes of their own, and the scenario's series are what the
homes really draw. The homes send readings and follow set-points by MQTT, or by files if there is no broker.
In the end every bill is held against the homes' true meters. The exit status is 1 if that shows a fault,
or if a market failed though nothing was killed.
"""

import argparse
import time
from pathlib import Path

from peerwatt._commands._serving import check_faults
from peerwatt._console import say, show
from peerwatt.schema._errors import InputError, Problem


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a built-in case, a scenario file, or a folder with scenario.toml")
    add("folder", type=Path, metavar="DIR", help="a new or empty folder")
    add("--days", type=int, default=2, metavar="N", help="how many (default: 2)")
    add("--mqtt", metavar="HOST:PORT", help="a broker that asks for no password")
    add("--mosquitto", action="store_true", help="start a Mosquitto of its own as the broker")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key, also of [community]; repeats",
    )
    add(
        "--fault",
        action="append",
        default=[],
        metavar="KIND:KEY=VALUE,...",
        help="such as loss:rate=0.1; repeats",
    )
    add(
        "--kills",
        type=int,
        default=0,
        metavar="N",
        help="kill the host, a member or its own broker N times a day",
    )
    add("--churn", action="store_true", help="let one member join late, and another leave early")
    add("--seed", type=int, default=0, metavar="N", help="seed of the faults and the kills (default: 0)")
    add("--quiet", action="store_true", help="show no progress")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._files.market import is_address
    from peerwatt.community._rehearsal.audit import summarise
    from peerwatt.community._rehearsal.conductor import Conductor, Staging, Stalled
    from peerwatt.community._rehearsal.street import Street
    from peerwatt.deploy._signals import sigterm_as_interrupt

    folder, started, stalled = args.folder, time.monotonic(), ""
    check_faults(args.fault)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(Problem(str(folder), "", "is not an empty folder", "Give a new one"))
    if args.mqtt and (args.mosquitto or not is_address(args.mqtt)):
        raise InputError(
            Problem("", "--mqtt", f"is {args.mqtt!r}", "Write HOST:PORT, and leave --mosquitto out")
        )
    street = Street(args.case, args.set, args.days)
    staging = Staging(args.mqtt, args.mosquitto, tuple(args.fault), max(args.kills, 0), args.churn, args.seed)
    conductor = Conductor(street, folder, staging, (lambda line: None) if args.quiet else say)
    try:
        with sigterm_as_interrupt():
            conductor.run()
    except Stalled as error:
        stalled = f"the rehearsal stalled: {error}"
    summary = summarise(conductor, stalled, time.monotonic() - started)
    say(*(f"note: {note}" for note in summary["notes"]))
    days, lines = summary["days"], [f"  FAILED: {failure}" for failure in summary["failures"]]
    if costs := summary["costs"]:
        paid = f"{costs['market']:,.2f} {summary['currency']}, against {costs['alone']:,.2f} alone"
        lines += [
            "  Every bill follows from the true meters, and all agree on every market",
            f"  The members paid {paid}",
        ]
    if summary["kills"]:
        lines.append(f"  {sum(summary['kills'].values())} processes were killed on the way")
    done = f"{summary['days_cleared']} cleared, {summary['days_settled']} settled"
    lines += [f"Page: {page}" for side in ("host", "members/*") for page in folder.glob(f"{side}/page.html")]
    lines += [f"Statements: {folder / one}" for one in summary["statements"]]
    show(args, summary, [f"Rehearsed {days} days in {summary['wall_s']:.0f} s: {done}.", *lines])
    return 0 if summary["ok"] else 1
