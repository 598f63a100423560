"""Turn a market's scenario into a community's files, to learn from and to test with.

It writes the public DIR/market.toml, DIR/host with the feeder, and DIR/agents/ID with each owner's devices.
Each of those folders has a copy of the market file and a key of its own, and needs nothing else.
"""

import argparse
from pathlib import Path

from peerwatt._console import say, show
from peerwatt.schema._errors import InputError, Problem


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a built-in case, a scenario file, or a folder with scenario.toml")
    add("folder", type=Path, metavar="DIR", help="a new or empty folder")
    add("--address", default="127.0.0.1:7400", metavar="HOST:PORT", help="the bus (default: 127.0.0.1:7400)")
    add("--meter-only", action="store_true", help="let the host stand in for all who have nothing to steer")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a scenario key; repeats")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._files import split
    from peerwatt.community._files.market import MARKET_FILE, is_address
    from peerwatt.community._files.sides import HOST_FILE, OWNER_FILE
    from peerwatt.deploy._files import SECRET, write_identity, write_whole
    from peerwatt.outcome._text import file_names
    from peerwatt.protocol._keys import Identity
    from peerwatt.scenario._load import load_scenario
    from peerwatt.scenario._market.schema import MarketScenario

    scenario, folder, address = (
        load_scenario(args.case, args.set),
        args.folder,
        args.address.removeprefix("tcp://"),
    )
    if not isinstance(scenario, MarketScenario) or not scenario.sees_devices:
        raise InputError(
            Problem(args.case, "", "is not a whole peer-to-peer market", "Give one with its agents' devices")
        )
    if not is_address(address):
        raise InputError(Problem("", "--address", f"is {args.address!r}", "Write HOST:PORT"))
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(Problem(str(folder), "", "is not an empty folder", "Give a new one"))
    say(*(f"note: {note}" for note in scenario.notes))
    if args.meter_only and not scenario.sharing:
        raise InputError(Problem("", "--meter-only", "needs [sharing]", "Add --set sharing.key=demand"))
    keyed = [one for one in scenario.members if not args.meter_only or one.is_steered or one.has_own_terms]
    host, owners = Identity.generate(), {agent.id: Identity.generate() for agent in keyed}
    meter_only = [agent for agent in scenario.members if agent.id not in owners]
    market = split.market_text(scenario, address, host.public, {id: one.public for id, one in owners.items()})
    homes = {id: folder / "agents" / name for id, name in file_names(list(owners)).items()}
    sides = [(folder / "host", HOST_FILE, split.host_text(scenario, meter_only), host)]
    sides += [(homes[agent.id], OWNER_FILE, split.owner_text(agent), owners[agent.id]) for agent in keyed]
    for home, name, text, identity in sides:
        home.mkdir(parents=True)
        write_whole(home / name, text, 0o600)
        write_whole(home / MARKET_FILE, market)
        write_identity(home / SECRET, identity)
    write_whole(folder / MARKET_FILE, market)
    lines = [
        f"Wrote the files of a host and {len(homes)} owners in {folder}. Run them at once:",
        f"  peerwatt host {folder / 'host'} --out results/host",
    ]
    for first in list(homes.values())[:1]:
        others = "   (and likewise for the others)" * (len(homes) > 1)
        lines.append(f"  peerwatt join {first} --out results/{first.name}{others}")
    show(args, {"ok": True, "market": folder / MARKET_FILE, "host": folder / "host", "agents": homes}, lines)
    return 0
