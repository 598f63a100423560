"""Copy all that a host's or an owner's service must not lose.

It writes a zip file with the history, the key, the settings and the statements, also while the service
runs. Keep it private. To restore it, unpack it into an empty folder, and serve that.
"""

import argparse
from pathlib import Path

from peerwatt._console import show


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the host's folder, or an owner's")
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="the zip file, which replaces an earlier backup"
    )


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._service.upkeep import back_up

    names = back_up(args.folder, args.file)
    show(
        args, {"ok": True, "file": args.file, "files": names}, [f"Wrote {len(names)} files into {args.file}"]
    )
    return 0
