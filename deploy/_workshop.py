"""Jobs that start at once, each in a process of its own, forked from one that keeps the libraries loaded.

A job's memory goes back to the system when it ends, and it ends with the process that started it.
"""

import itertools
import signal
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from peerwatt.deploy._forkclient import ForkServer, ServerDied


@dataclass
class Job:
    _workshop: "Workshop"
    name: str
    status: int | None = None
    """Of its exit, once the workshop has heard of that."""

    @property
    def running(self) -> bool:
        self._workshop.hear()
        return self.status is None

    @property
    def failed(self) -> bool:
        return not self.running and self.status != 0

    def stop(self) -> None:
        """Returns once it has ended."""
        if self.running:
            self._workshop.order({"kill": self.name})
        while self.status is None:
            self._workshop.hear(1.0)


class Workshop:
    def __init__(self, *modules: str) -> None:
        """It loads these modules once, when it is first needed."""
        self._modules, self._names = modules, map(str, itertools.count())
        self._server: ForkServer | None = None
        self._running: dict[str, Job] = {}

    def open(self) -> None:
        self.hear()
        if self._server is None:
            self._server = ForkServer(apart=False)
            self.order({"import": self._modules})

    def start(self, module: str, *words: object) -> Job:
        """Calls the module's `main` with a list of these words. That returns the exit status, or None."""
        self.open()
        job = Job(self, next(self._names))
        self._running[job.name] = job
        self.order({"call": [job.name, module, list(map(str, words))]})
        return job

    def order(self, order: dict[str, Any]) -> None:
        with suppress(ServerDied):  # `hear` notices it too.
            if self._server:
                self._server.order(order)

    def hear(self, timeout_s: float = 0.0) -> None:
        try:
            for name, status in self._server.ended(timeout_s).items() if self._server else ():
                self._running.pop(name).status = status
        except ServerDied:
            self.close()

    def close(self) -> None:
        if self._server:
            self._server.kill_children()
        for job in self._running.values():
            job.status = -signal.SIGKILL
        self._server, self._running = None, {}
