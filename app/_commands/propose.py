"""Change a community's prices or rules, with its members' consent.

It changes market.toml. The service keeps the old rules until every member with a key has consented, and takes
up the new ones with the next day that it fixes. To withdraw a proposal, propose the old value.
"""

import argparse
from pathlib import Path

from peerwatt._console import show


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the host's folder")
    parser.add_argument("settings", nargs="+", metavar="KEY=VALUE", help="such as grid.buy_price=0.32")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._service.host.roster import propose

    changes = propose(args.folder, args.settings)
    last = "Each owner consents on their page, or with `peerwatt join DIR --consent`."
    show(args, {"ok": True, "changes": changes}, [*changes, last] if changes else ["No rule has changed."])
    return 0
