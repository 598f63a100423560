"""Write a systemd unit and a Compose file that keep a service running.

Both go into DIR/unit, for the host or for the owner whose folder that is. Use either one.
"""

import argparse
import shlex
from pathlib import Path

from peerwatt._console import show


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the host's folder, or an owner's")
    parser.add_argument("--pages", metavar="HOST:PORT", help="where its pages listen (default: on loopback)")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._service.upkeep import write_units

    unit, compose = write_units(args.folder, args.pages)
    lines = [
        "Start it now and at every boot with one of these:",
        f"  sudo systemctl enable --now {shlex.quote(str(unit))}",
        f"  docker-compose -f {shlex.quote(str(compose))} up -d",
    ]
    show(args, {"ok": True, "systemd": unit, "compose": compose}, lines)
    return 0
