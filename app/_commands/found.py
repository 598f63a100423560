"""Start a new community, as its host.

It writes the host's key and the market file into a new folder. Give the members' usual tariff with --set. By
default the meters are read every 15 minutes, a market clears once a day, and a shared kWh has the mid price.
"""

import argparse
import shlex
from pathlib import Path

from peerwatt._console import show


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a new folder, whose name the community takes")
    add("--address", required=True, metavar="HOST:PORT", help="where the members can reach this machine")
    add("--timezone", metavar="ZONE", help="such as Europe/Berlin (default: this machine's)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a key of market.toml; repeats")


def main(args: argparse.Namespace) -> int:
    import tzlocal

    from peerwatt.community._service.host.roster import found
    from peerwatt.community._service.invitations import fingerprint

    zone = args.timezone or tzlocal.get_localzone_name() or "UTC"
    key = found(args.folder, args.address.removeprefix("tcp://"), zone, args.set).public
    name = shlex.quote(str(args.folder))
    lines = [
        f"Founded a community in {args.folder}, whose days follow {zone}. Its key is {fingerprint(key)}.",
        f"Start it with: peerwatt host {name} --serve",
        f"Admit each member with: peerwatt invite {name} ID",
    ]
    show(args, {"ok": True, "folder": args.folder, "host_key": key, "fingerprint": fingerprint(key)}, lines)
    return 0
