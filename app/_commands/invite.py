"""Admit a member to your community, with one line of text.

Send the line to the owner, who gives it to `peerwatt join --invite` while your service runs. It works once.
For a member that has lost its key, invite it again: the new key replaces the old one when it joins.
"""

import argparse
from pathlib import Path

from peerwatt._commands._options import seconds
from peerwatt._console import say, show


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the host's folder")
    add("id", metavar="ID", help="the member's name")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a public key of it, such as bus; repeats",
    )
    add("--hours", type=seconds, default=168, metavar="N", help="until the invitation expires (default: 168)")
    add(
        "--meter-only", action="store_true", help="list it at once, with no key; or change one that is listed"
    )


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._service.host import roster
    from peerwatt.community._service.invitations import fingerprint

    if args.meter_only:
        roster.add_meter(args.folder, args.id, args.set)
        lines = [f"{args.id} is listed. The operator's readings go into {args.folder / roster.METERS}."]
        show(args, {"ok": True, "id": args.id}, lines)
        return 0
    invitation, has_key = roster.invite(args.folder, args.id, args.set, args.hours)
    key = fingerprint(invitation.host_key)
    say(f"Send this line to {args.id} alone. It works once, within {args.hours:g} hours. Your key is {key}.")
    if has_key:
        say(
            f"note: {args.id} has a key, which holds until this is used. To bar it now, run `peerwatt remove`"
        )
    show(args, {"ok": True, "id": args.id, "code": invitation.code, "fingerprint": key}, [invitation.code])
    return 0
