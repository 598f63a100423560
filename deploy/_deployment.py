"""A provisioned folder: every participant's files, and what starts them and merges their outputs."""

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from peerwatt.deploy._compose import (
    COMPOSE,
    PARTICIPANT_UID,
    PORT,
    PROVISIONED,
    READER_UID,
    STACK,
    compose_file,
    service_addresses,
    stack_file,
)
from peerwatt.deploy._events import PARTICIPANTS, is_live, participant_folder
from peerwatt.deploy._files import DATA, NODE, ROSTER, Stored, write_participants, write_stored, write_whole
from peerwatt.deploy._hosts import Hosts, listening_address
from peerwatt.deploy._image import base_image, write_context
from peerwatt.deploy._plan import plan, with_bus
from peerwatt.outcome._folder import SCENARIO, new_folder
from peerwatt.outcome._write import store_scenario
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS, DIRECT
from peerwatt.protocol._setup import Patience, Setup
from peerwatt.scenario._common import ScenarioBase
from peerwatt.schema._errors import InputError, Problem

MANIFEST = "run.json"

_OURS = (MANIFEST, ROSTER, PARTICIPANTS, SCENARIO, COMPOSE, STACK, PROVISIONED.context)
_START_S = 600.0
"""Owners start minutes apart, and so do dozens of containers on a small machine."""
_LARGEST_SECRET = 500_000
_RESULTS = Path("results")
_OWNER = Path("owner")
"""A file of the host's, mounted only to show whose the results are to be."""


class Manifest(Stored):
    run_id: str
    seed: int
    faults: tuple[str, ...]
    patience: Patience
    roles: dict[str, str]
    result: str | None = None
    """Where `merge` writes, unless it is told otherwise."""


@dataclass(frozen=True)
class Order:
    """The run to provision."""

    scenario: ScenarioBase
    parts: Sequence[Part]
    seed: int = 0
    faults: Sequence[str] = ()
    transport: str | None = None
    """By default containers use the bus, and participants that are started by hand dial each other."""

    def processes(self, usual: str) -> list[Part]:
        return with_bus(self.parts, self.transport or usual)

    def setups(self, usual: str) -> list[Setup]:
        parts, runtime = self.processes(usual), self.scenario.runtime
        return plan(parts, runtime, seed=self.seed, faults=self.faults, start_s=_START_S)


def provision(
    order: Order,
    folder: Path,
    hosts: Hosts | None = None,
    *,
    first_port: int = PORT,
    swarm: bool = False,
    force: bool = False,
) -> dict[str, str]:
    """Returns the address of each that listens. Nothing is written unless all the input is good."""
    hosts = hosts or Hosts()
    if swarm and (hosts.addresses or hosts.keys):
        raise InputError(
            Problem("", "--swarm", "a stack has its own addresses and keys", "Leave out the hosts")
        )
    setups = order.setups(BUS if swarm else DIRECT)
    parts = [setup.part for setup in setups]
    listening = parts[-1:] if parts[-1].role == BUS else parts
    addresses, own_keys = hosts.resolve([part.id for part in parts], [p.id for p in listening], first_port)
    addresses = service_addresses(listening) if swarm else addresses
    _make_room(folder, force)
    (folder / PARTICIPANTS).mkdir(mode=0o700)
    write_run(folder, order, setups, addresses, own_keys)
    source = replace(PROVISIONED, tag=write_context(folder / PROVISIONED.context), base=base_image())
    write_whole(
        folder / COMPOSE, compose_file(order.processes(BUS), source, seed=order.seed, faults=order.faults)
    )
    if not (folder / ".gitignore").exists():
        write_whole(folder / ".gitignore", f"/{PARTICIPANTS}/\n/results/\n")
    if swarm:
        _check_secret_sizes(folder, parts)
        write_whole(folder / STACK, stack_file(parts, source))
    return addresses


def write_run(
    folder: Path,
    order: Order,
    setups: Sequence[Setup],
    addresses: Mapping[str, str],
    own_keys: Mapping[str, str] | None = None,
    result: Path | None = None,
) -> None:
    manifest = Manifest(
        run_id=setups[0].run_id,
        seed=order.seed,
        faults=tuple(order.faults),
        patience=setups[0].patience,
        roles={setup.part.id: setup.part.role for setup in setups},
        result=str(result) if result else None,
    )
    write_stored(folder / MANIFEST, manifest, indent=2)
    listen = {id: listening_address(address) for id, address in addresses.items()}
    write_participants(folder, setups, addresses, listen=listen, own_keys=own_keys)
    store_scenario(folder, order.scenario)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _make_room(folder: Path, force: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(Problem(str(folder), "", f"cannot be made ({error.strerror})")) from None
    if not (taken := [name for name in _OURS if (folder / name).exists()]):
        return
    if MANIFEST not in taken:
        raise InputError(
            Problem(str(folder), "", f"already holds {taken[0]}", "Give an empty or a new folder")
        )
    if not force:
        remedy = "Give another folder, or replace its keys and outputs with --force"
        raise InputError(Problem(str(folder), "", "is provisioned already", remedy))
    for name in reversed(taken):
        remove(folder / name)


def _check_secret_sizes(folder: Path, parts: Sequence[Part]) -> None:
    paths = [participant_folder(folder, part.id) / name for part in parts for name in (NODE, DATA)]
    if large := [path for path in (*paths, folder / ROSTER) if path.stat().st_size > _LARGEST_SECRET]:
        remedy = "Run it on hosts of your own with --hosts"
        raise InputError(
            Problem(str(path), "", "is over Swarm's 500 kB for a secret", remedy) for path in large
        )


def fill_volumes(order: Order, folder: Path) -> Path | None:
    """What a compose file's `init` service does: provision a run into volumes, and hand each to its owner.

    Returns the result's folder, or None if a run is under way, which is then left alone.
    """
    # `Path.is_mount` misses a volume inside another on the same device.
    mounts = (Path(mount.mountpoint) for mount in psutil.disk_partitions(all=True))
    mounted = {home for home in mounts if home.parent == folder / PARTICIPANTS}
    parts = order.processes(DIRECT)
    if mounted != {participant_folder(folder, part.id) for part in parts}:
        message = "the compose file's services are not those of this scenario and transport"
        raise InputError(Problem("", "", message, "Write one that fits with `peerwatt provision CASE DIR`"))
    if any(map(is_live, mounted)):
        return None
    setups = order.setups(DIRECT)
    for stale in [folder / SCENARIO, *(path for home in mounted for path in home.iterdir())]:
        remove(stale)
    result = _result_folder(order.scenario.name)
    write_run(folder, order, setups, service_addresses(parts), result=result)
    for home in mounted:
        for path in (home, *home.iterdir()):
            os.chown(path, PARTICIPANT_UID, PARTICIPANT_UID)
    return result


def _result_folder(name: str) -> Path:
    """The merging user owns it, and the host's user may change or delete it through its group."""
    host = _OWNER.stat()
    if _RESULTS.stat().st_uid == 0:  # The engine has just made it.
        os.chown(_RESULTS, host.st_uid, host.st_gid)
    folder = new_folder(name, _RESULTS)
    os.chown(folder, READER_UID, host.st_gid)
    folder.chmod(0o2775)
    return folder
