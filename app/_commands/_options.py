"""The options that say what is to be run, for the commands that share them."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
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
