"""The options that say what is to be run, for the commands that share them."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from peerwatt.community._meeting.premises import Options
    from peerwatt.scenario._common import ScenarioBase


def add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=int, default=0, metavar="N", help="seed of all that is random (default: 0)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a scenario key; repeats")
    add("--no-network", action="store_true", help="run without the network manager")
    add("--no-supervisor", action="store_true", help="let the agents run detection among themselves")
    add("--transport", choices=("bus", "direct"), help="through a message bus, or from peer to peer")
    add("--fault", action="append", default=[], metavar="KIND:KEY=VALUE,...", help="inject a fault; repeats")


def load_case(case: str, args: argparse.Namespace, day: int | None = None) -> "ScenarioBase":
    from peerwatt.scenario._load import load_scenario

    scenario = load_scenario(case, args.set, day=day)
    scenario = scenario.without_manager() if args.no_network else scenario
    return scenario.without_supervisor() if args.no_supervisor else scenario


def add_side_options(parser: argparse.ArgumentParser, own_file: str) -> None:
    """For a community's host and for its members."""
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help=f"the folder with {own_file} and a copy of market.toml")
    add("--serve", action="store_true", help="run market after market, until it is stopped")
    add("--pages", metavar="HOST:PORT", help="with --serve, where its pages listen (default: on loopback)")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="for one market, the result folder; after a crash, the same one",
    )
    add("--force", action="store_true", help="replace an earlier result in --out")
    add("--key", type=Path, metavar="FILE", help="the secret key (default: DIR/secret.key)")
    add("--seed", type=int, default=0, metavar="N", help="seed of the faults (default: 0)")
    add(
        "--fault",
        action="append",
        default=[],
        metavar="KIND:KEY=VALUE,...",
        help="inject a fault on this side; repeats",
    )
    add("--quiet", action="store_true", help="show no progress")


def side_options(args: argparse.Namespace) -> "Options":
    from peerwatt.community._meeting.premises import Options

    return Options(args.out or Path(), args.force, args.key, args.address, args.seed, tuple(args.fault))


def number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def seconds(text: str) -> float:
    if (value := number(text)) <= 0:
        raise ValueError(text)
    return value
