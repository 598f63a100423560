"""A node's counters, and the events that its driver has yet to collect."""

from collections import Counter
from typing import Any, TypeAlias

Event: TypeAlias = dict[str, Any]

_LOGGED_IN_FULL = 5


class Report:
    def __init__(self, participant: str) -> None:
        self._participant = participant
        self.counters = Counter(dict.fromkeys(("sent", "bytes", "dropped", "resent", "rejected"), 0))
        self.events: list[Event] = []

    def log(self, event: str, /, **fields: Any) -> None:
        self.events.append({"event": event, "participant": self._participant, **fields})

    def take_events(self) -> list[Event]:
        events, self.events = self.events, []
        return events

    def reject(self, cause: str, peer: str | None, detail: str = "") -> None:
        """Counts every rejection. Logs the first few of each cause, then each time the count doubles."""
        self.counters["rejected"] += 1
        self.counters[f"rejected.{cause}"] += 1
        count = self.counters[f"rejected.{cause}"]
        if count <= _LOGGED_IN_FULL or count.bit_count() == 1:
            self.log("rejected", cause=cause, peer=peer, detail=detail[:200], count=count)
