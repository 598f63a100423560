"""Samples the memory and open files of a run's processes, as its events come in."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil

from peerwatt.protocol._report import Event

_EVERY_S = 1.0


@dataclass(frozen=True)
class Sample:
    round: int
    memory_mb: float
    """The largest resident size of any one process."""
    files: int
    """The most files that any one process has open."""


class Gauge:
    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self._processes: dict[int, psutil.Process] = {}
        self._next = 0.0

    def note(self, event: Event) -> None:
        if event["event"] == "started":
            with suppress(psutil.Error):
                self._processes[event["pid"]] = psutil.Process(event["pid"])
        elif event["event"] == "round" and time.monotonic() >= self._next:
            self._sample(event.get("round", 0))

    def leftovers(self) -> list[int]:
        """The participants' processes that still exist, zombies included."""
        return [
            pid for pid, process in self._processes.items() if pid != os.getpid() and process.is_running()
        ]

    def _sample(self, round: int) -> None:
        readings = []
        for process in self._processes.values():
            with suppress(psutil.Error):
                readings.append((process.memory_info().rss / 2**20, process.num_fds()))
        if readings:
            self.samples.append(Sample(round, max(mb for mb, _ in readings), max(n for _, n in readings)))
        self._next = time.monotonic() + _EVERY_S
