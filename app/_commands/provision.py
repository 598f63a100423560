"""Write each participant's own files, and the deployment files.

DIR gets participants/<name>/ for `peerwatt node`, a docker-compose.yml, and what `peerwatt merge` needs.
Containers use the message bus. The participants' folders dial each other, on 127.0.0.1 if no hosts are given.
With --transport bus they dial only the bus, which gets a folder too. The files serve one run.
"""

import argparse
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt._commands._options import add_run_options, load_case
from peerwatt._console import say, show
from peerwatt.schema._errors import InputError, Problem

if TYPE_CHECKING:
    from peerwatt.deploy._deployment import Order


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a built-in case, a scenario file, or a folder with scenario.toml")
    add("folder", type=Path, metavar="DIR", help="the folder to write")
    add_run_options(parser)
    add("--hosts", type=Path, metavar="FILE", help="a table with the columns id, address and public_key")
    add("--host", action="append", default=[], metavar="ID=HOST[:PORT]", help="one address; repeats")
    add(
        "--public-key",
        action="append",
        default=[],
        metavar="ID=KEY",
        help="an owner's key or .pub file; repeats",
    )
    add("--port", type=int, default=7400, metavar="N", help="ports count up from here (default: 7400)")
    add("--swarm", action="store_true", help="write docker-stack.yml, and address the files to its services")
    add("--force", action="store_true", help="replace what was provisioned in DIR before")
    add("--into-volumes", action="store_true", help=argparse.SUPPRESS)


def main(args: argparse.Namespace) -> int:
    from peerwatt.deploy._deployment import provision
    from peerwatt.deploy._events import participant_folder
    from peerwatt.deploy._hosts import Hosts

    if args.into_volumes:
        return _into_volumes(args)
    order, hosts = _order(args), Hosts()
    if args.hosts:
        hosts.add_table(args.hosts)
    hosts.add_options(args.host, args.public_key)
    addresses = provision(order, args.folder, hosts, first_port=args.port, swarm=args.swarm, force=args.force)
    participants = [
        {
            "id": p.id,
            "role": p.role,
            "address": addresses.get(p.id),
            "folder": participant_folder(args.folder, p.id),
        }
        for p in order.parts
    ]
    folder = shlex.quote(str(args.folder))
    start = "docker stack deploy -c docker-stack.yml NAME" if args.swarm else "docker-compose up"
    lines = [
        f"Provisioned {len(participants)} participants in {args.folder}.",
        f"  In containers: cd {folder} && {start}",
        f"  By hand: peerwatt node {folder}/participants/NAME for each, then peerwatt merge {folder}",
    ]
    answer = {"folder": args.folder, "participants": participants}
    for id in addresses.keys() - {part.id for part in order.parts}:
        answer["bus"] = {"address": addresses[id], "folder": participant_folder(args.folder, id)}
        lines[0] += f" They dial the bus at {addresses[id]}."
    show(args, answer, lines[: 2 if args.swarm else 3])
    return 0


def _order(args: argparse.Namespace) -> "Order":
    from peerwatt.deploy._deployment import Order
    from peerwatt.deploy._plan import cast

    scenario = load_case(args.case, args)
    return Order(scenario, cast(scenario), args.seed, tuple(args.fault), args.transport)


def _into_volumes(args: argparse.Namespace) -> int:
    """The `init` service of a compose file. The user's further options come through the environment."""
    from peerwatt._cli import command_parser
    from peerwatt.deploy._deployment import fill_volumes

    try:
        more = shlex.split(os.environ.get("PEERWATT_OPTIONS", ""))
    except ValueError as error:
        raise InputError(Problem("", "PEERWATT_OPTIONS", str(error))) from None
    args = command_parser("provision").parse_args([args.case, str(args.folder), *more], args)
    result = fill_volumes(_order(args), args.folder)
    say(
        f"Made fresh keys. The result will be in {result}."
        if result
        else "A run is under way: left as it is."
    )
    return 0
