"""The launcher's handle on a fork server. It imports nothing heavy, so that `warm_up` can come first."""

import atexit
import json
import os
import selectors
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

from peerwatt.protocol._schemes import DEFAULT_SCHEME, program_path

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
ONE_THREAD = dict.fromkeys(_THREADS, "1")
GC_THRESHOLD = 20_000
"""Rounds, tables and models make many objects and few cycles, so collections may be rare."""
_BOOT = (
    "import gc, sys; gc.disable(); sys.path[:] = sys.argv[1:];"
    " from peerwatt.deploy._forkserver import main; main()"
)
_STOP_S = 2.0  # Longer lets the server end its children itself, and holds up Ctrl-C.

_spares: list["ForkServer"] = []


class ServerDied(Exception):
    pass


class ForkServer:
    def __init__(self, *, apart: bool = True) -> None:
        """If it is `apart`, Ctrl-C reaches only its caller, and one signal ends it with all its children."""
        self._kill = os.killpg if apart else os.kill
        self._process = subprocess.Popen(
            [sys.executable, "-c", _BOOT, *import_path()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=os.environ | ONE_THREAD,
            start_new_session=apart,
        )
        assert self._process.stdin and self._process.stdout
        self._orders, self._reports = self._process.stdin, self._process.stdout
        self._selector = selectors.PollSelector()
        self._selector.register(self._reports, selectors.EVENT_READ)
        self._pending = b""
        self._has_children = False

    def order(self, order: dict[str, Any]) -> None:
        self._has_children |= "start" in order or "call" in order
        line = json.dumps(order).encode() + b"\n"
        try:
            while line:
                line = line[self._orders.write(line) :]
        except BrokenPipeError:
            raise ServerDied from None

    def ended(self, timeout_s: float) -> dict[str, int]:
        """The exit status of each participant that has ended since the last call."""
        if not self._selector.select(timeout_s):
            return {}
        if not (received := self._reports.read(1 << 16)):
            raise ServerDied
        *lines, self._pending = (self._pending + received).split(b"\n")
        return {report["ended"]: report["status"] for report in map(json.loads, lines)}

    def kill_children(self) -> None:
        """Returns once they are gone, but leaves their files."""
        with suppress(ServerDied):
            self.order({"private": None})
        self._orders.close()
        try:
            if self._has_children:
                self._wait_for_exit()
        finally:
            # The server is not reaped yet, so its id cannot have gone to another process.
            with suppress(ProcessLookupError, PermissionError):
                self._kill(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._reports.close()

    def _wait_for_exit(self) -> None:
        while self._selector.select(_STOP_S) and self._reports.read(1 << 16):
            pass


def import_path() -> list[str]:
    return [os.path.abspath(entry) for entry in sys.path]  # noqa: PTH100 (keeps "" and is quick to import)


def warm_up(*modules: str) -> None:
    """Starts the next run's fork server now, so that it imports while the caller loads its scenario."""
    if not _spares:
        server = ForkServer()
        server.order({"import": modules or [program_path(f"{DEFAULT_SCHEME}/agent")[0]]})
        _spares.append(server)


def take_server() -> ForkServer:
    try:
        return _spares.pop()
    except IndexError:
        return ForkServer()


@atexit.register
def _end_spares() -> None:
    while _spares:
        _spares.pop().kill_children()
