"""Forks participants, and restarts those that a crash fault has killed.

The forking process must hold no ZeroMQ context, and should run no other thread.
"""

import ctypes
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from peerwatt.deploy._serve import RESTART
from peerwatt.schema._writing import NO_ROOM, failure_text

_PR_SET_PDEATHSIG = 1
_libc = ctypes.CDLL(None)


@dataclass
class Child:
    name: str
    main: Callable[[], int]
    state: Path | None = None
    """Where it leaves word that it is to be restarted."""
    start_at: float = 0.0


class Nursery:
    def __init__(self) -> None:
        self._due: list[Child] = []
        self._running: dict[int, Child] = {}

    def __bool__(self) -> bool:
        return bool(self._due or self._running)

    def add(self, child: Child, after_s: float = 0.0) -> None:
        child.start_at = time.monotonic() + after_s
        self._due.append(child)

    def tend(self) -> Iterator[tuple[str, int]]:
        """Starts those that are due. Yields those that have ended for good, with their exit status."""
        for child in [child for child in self._due if child.start_at <= time.monotonic()]:
            self._due.remove(child)
            self._running[_fork(child.main)] = child
        while self._running and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] not in self._running:
                continue  # An orphan, which a container's first process inherits.
            child = self._running.pop(ended[0])
            if child.state and (note := child.state / RESTART).exists():
                self.add(child, float(note.read_text()))
                note.unlink()
            else:
                yield child.name, os.waitstatus_to_exitcode(ended[1])

    def kill(self, name: str) -> None:
        """`tend` then yields it, if it was running."""
        for pid, child in self._running.items():
            if child.name == name:
                os.kill(pid, signal.SIGKILL)

    def kill_all(self) -> None:
        for pid in self._running:
            os.kill(pid, signal.SIGKILL)
        for pid in self._running:
            os.waitpid(pid, 0)
        self._running.clear()
        self._due.clear()


def _fork(main: Callable[[], int]) -> int:
    parent = os.getpid()
    return os.fork() or _live(main, parent)


def _live(main: Callable[[], int], parent: int) -> NoReturn:
    status = 1
    try:
        if sys.platform == "linux":
            _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if os.getppid() == parent:
            status = main()
    except KeyboardInterrupt:
        pass
    except BaseException as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            sys.stderr.write(f"error: {failure_text(error)}\n")
        else:
            traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
