"""Follows a run from outside, to tell when nothing more will come of it.

Every running participant ends by itself, because each of its waits has a deadline. What is left to
judge are those that are dead, suspended or hung.
"""

import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from peerwatt.deploy._events import Follower
from peerwatt.deploy._files import RECORD
from peerwatt.protocol._record import Event
from peerwatt.protocol._setup import Patience


class Attendance:
    def __init__(self, homes: Mapping[str, Path], bus: str, follower: Follower, patience: Patience) -> None:
        """Each participant will leave its record in its home. Nobody waits for that of the bus."""
        self.pids: dict[str, int] = {}
        self.given_up: set[str] = set()
        """Those that a peer has lost as silent or stalled."""
        self._pending = {id: home / RECORD for id, home in homes.items() if id != bus}
        self._follower, self._patience = follower, patience
        self.last_event = self._last_finish = time.monotonic()
        self._heard = dict.fromkeys(homes, self.last_event)

    def hear(self, on_event: Callable[[Event], None] | None) -> None:
        events, now = self._follower.poll(), time.monotonic()
        for event in events:
            self._heard[event["participant"]] = self.last_event = now
            if event["event"] == "started":
                self.pids[event["participant"]] = event["pid"]
            elif event["event"] == "lost" and event["cause"] in ("silent", "stalled"):
                self.given_up.add(event["peer"])
            elif event["event"] == "finished":
                self._last_finish = now
        if on_event:  # It may raise, so all are noted first.
            for event in events:
                on_event(event)

    def pending(self) -> list[str]:
        """Those that have left no record yet."""
        self._pending = {id: path for id, path in self._pending.items() if not os.access(path, os.F_OK)}
        return list(self._pending)

    def over(self, halted: Callable[[str], bool]) -> bool:
        """`halted` tells whether a participant is known to be dead or suspended."""
        return all(self._hopeless(id, halted) for id in self.pending())

    def _hopeless(self, id: str, halted: Callable[[str], bool]) -> bool:
        # A participant that is waiting logs so several times within each patience.
        silence_s = self._patience.silence_s
        now = time.monotonic()
        if id in self.given_up:
            return now - self._heard[id] > silence_s or halted(id)
        return now - max(self._heard[id], self._last_finish) > silence_s and halted(id)
