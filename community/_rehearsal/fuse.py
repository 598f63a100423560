"""Kills a service and all its children between two of their writes.

A rehearsal copies this file as `sitecustomize.py` onto the path of the processes that it starts, so that the
product needs no hook for it. The file that `PEERWATT_FUSE` names holds the writes that are left.
"""

import os
import signal
import sys
from typing import Any

FUSE = "PEERWATT_FUSE"
_WRITES = ("os.rename", "os.remove", "os.mkdir", "os.rmdir", "peerwatt.commit")


def _burn(event: str, about: tuple[Any, ...]) -> None:
    path = os.environ[FUSE] if event in _WRITES or event == "open" else None
    if path is None or (event == "open" and (about[0] == path or not about[2] & (os.O_WRONLY | os.O_RDWR))):
        return
    try:
        descriptor = os.open(path, os.O_RDWR)
    except FileNotFoundError:
        return
    left = int(os.read(descriptor, 16) or 1) - 1
    os.pwrite(descriptor, b"%16d" % left, 0)
    os.close(descriptor)
    if left <= 0:
        os.killpg(0, signal.SIGKILL)


if __name__ == "sitecustomize" and FUSE in os.environ:
    sys.addaudithook(_burn)
