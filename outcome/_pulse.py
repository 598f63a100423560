"""What the events so far say about a run. It feeds the progress line, the live view and the report."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from peerwatt.protocol._record import BUS, Event

NOTABLE = frozenset({"lost", "fault", "decision"})
_PROGRESS = ("network", "suspicion")  # what the network manager and the supervisor log in place of `round`
RESIDUALS = ("primal_kw", "dual")


@dataclass
class Activity:
    state: str = "started"
    round: int | None = None
    awaits: list[str] = field(default_factory=list)


class Pulse:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.participants: dict[str, Activity] = {}
        self.rounds: dict[int, dict[str, Any]] = {}
        """For each round, the worst of each residual that any participant reported."""
        self.lost: dict[str, str] = {}
        """Whom a peer has given up on, and why."""
        self.proven: dict[int, float] = {}
        """The gap that was proven, in the rounds in which one was."""
        self._last = -1
        self._bus: str | None = None

    def add(self, event: Event) -> None:
        kind = event["event"]
        who = str(event.get("participant", ""))
        if event.get("role") == BUS:
            self._bus = who
        self.counts[kind] += who != self._bus or kind in NOTABLE
        if who == self._bus:
            return
        one = self.participants.get(who) or self.participants.setdefault(who, Activity())
        if isinstance(event.get("proven_gap"), int | float) and isinstance(event.get("round"), int):
            self.proven[event["round"]] = event["proven_gap"]
        if kind == "round" and isinstance(event.get("round"), int):
            one.state, one.round, one.awaits = "running", event["round"], []
            self._add_round(event)
        elif kind in _PROGRESS and isinstance(event.get("round"), int):
            one.state, one.round, one.awaits = "running", event["round"], []
        elif kind == "waiting":
            awaited = event.get("awaited")
            one.state, one.awaits = "waiting", list(map(str, awaited)) if isinstance(awaited, list) else []
        elif kind in ("started", "finished"):
            one.state, one.awaits = "failed" if event.get("error") else kind, []
        elif kind == "fault" and event.get("kind") == "crash":
            one.state, one.awaits = "crashed", []
        elif kind == "lost":
            self.lost[str(event.get("peer"))] = str(event.get("cause"))
            one.awaits = [peer for peer in one.awaits if peer != event.get("peer")]
            one.state = "waiting" if one.awaits else "running"

    def _add_round(self, event: Event) -> None:
        number = event["round"]
        self._last = max(self._last, number)
        worst = self.rounds.setdefault(number, {"round": number})
        if "interval" in event:
            worst["interval"] = event["interval"]
        for name in RESIDUALS:
            value = event.get(name)
            if isinstance(value, int | float) and math.isfinite(value) and value >= worst.get(name, 0):
                worst[name] = value

    def latest(self) -> dict[str, Any]:
        """The round before the newest, since not everyone has reported on that one yet."""
        proven = {"proven_gap": self.proven[max(self.proven)]} if self.proven else {}
        return (self.rounds.get(self._last - 1) or self.rounds.get(self._last, {})) | proven

    def awaited(self) -> list[str]:
        """Who holds the others up: those that are awaited and do not themselves wait, if there are any."""
        named = {peer for one in self.participants.values() for peer in one.awaits}
        waiting = {who for who, one in self.participants.items() if one.awaits}
        return sorted(named - waiting or named)
