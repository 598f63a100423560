"""End a membership, or withdraw an invitation.

The host refuses the member's key at once. The member is billed up to now, and its statement stays with the
host. To let it come back, invite it again.
"""

import argparse
from pathlib import Path

from peerwatt._console import show


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the host's folder")
    parser.add_argument("id", metavar="ID", help="the member's name")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._service.host.roster import remove

    remove(args.folder, args.id)
    show(args, {"ok": True, "id": args.id}, [f"{args.id} is removed."])
    return 0
