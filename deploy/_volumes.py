"""What a compose file's `init` service does: provision a run into volumes, and hand each to its owner."""

import os
from pathlib import Path

import psutil

from peerwatt.deploy._compose import PARTICIPANT_UID, READER_UID, service_addresses
from peerwatt.deploy._deployment import Order, remove, write_run
from peerwatt.deploy._events import PARTICIPANTS, is_live, participant_folder
from peerwatt.outcome._folder import SCENARIO, new_folder
from peerwatt.schema._errors import InputError, Problem

_RESULTS = Path("results")
_OWNER = Path("owner")
"""A file of the host's, mounted only to show whose the results are to be."""


def fill_volumes(order: Order, folder: Path) -> Path | None:
    """Returns the result's folder, or None if a run is under way, which is then left alone."""
    # `Path.is_mount` misses a volume inside another on the same device.
    mounts = (Path(mount.mountpoint) for mount in psutil.disk_partitions(all=True))
    mounted = {home for home in mounts if home.parent == folder / PARTICIPANTS}
    if mounted != {participant_folder(folder, part.id) for part in order.parts}:
        message = "the compose file's services are not this scenario's participants"
        raise InputError(Problem("", "", message, "Write one that fits with `peerwatt provision CASE DIR`"))
    if any(map(is_live, mounted)):
        return None
    setups = order.setups()
    for stale in [folder / SCENARIO, *(path for home in mounted for path in home.iterdir())]:
        remove(stale)
    result = _result_folder(order.scenario.name)
    write_run(folder, order, setups, service_addresses(order.parts), result=result)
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
