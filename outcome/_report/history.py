"""What the pages need of the event log, gathered in one pass."""

from collections.abc import Iterable
from typing import Any

from peerwatt.outcome._events import Event
from peerwatt.outcome._pulse import Pulse
from peerwatt.outcome._report.numbers import is_number

_MOST_INCIDENTS = 200


class History:
    def __init__(self, events: Iterable[Event] = ()) -> None:
        self.pulse = Pulse()
        self.suspicion: dict[int, Event] = {}
        """By round. Where the agents detect among themselves, that of the one who saw the widest spread."""
        self.incidents: dict[tuple[str, str], tuple[Event, list[str]]] = {}
        """Each fault, loss, rejection or failure once, with those who reported it."""
        self._decisions: dict[str, Event] = {}
        self.extend(events)

    @property
    def decisions(self) -> list[Event]:
        return list(self._decisions.values())

    @property
    def cuts(self) -> list[Event]:
        """The decisions that really cut a link or put an agent out."""
        applied = (one for one in self.decisions if one.get("applied", True))
        return [one for one in applied if one.get("action") in ("cut", "expel", "exclude")]

    def extend(self, events: Iterable[Event]) -> None:
        for event in events:
            self.pulse.add(event)
            kind = event["event"]
            if kind == "suspicion":
                self._add_suspicion(event)
            elif kind == "decision":
                key = repr([event.get(name) for name in ("round", "action", "parties")])
                self._decisions.setdefault(key, event)
            elif what := _incident(event):
                self._add_incident(event, what)

    def _add_suspicion(self, event: Event) -> None:
        number = event.get("round")
        if isinstance(number, int) and is_number(event.get("spread")):
            earlier = self.suspicion.get(number)
            if earlier is None or event["spread"] > earlier["spread"]:
                self.suspicion[number] = event

    def _add_incident(self, event: Event, what: str) -> None:
        key = (event["event"], what)
        if key in self.incidents or len(self.incidents) < _MOST_INCIDENTS:
            reporters = self.incidents.setdefault(key, (event, []))[1]
            if (who := str(event.get("participant"))) not in reporters:
                reporters.append(who)


def _incident(event: dict[str, Any]) -> str:
    match event["event"]:
        case "fault":
            return f"Fault injected: {event.get('kind')}"
        case "lost":
            return f"Gave up on {event.get('peer')} ({event.get('cause')})"
        case "rejected":
            return f"Rejected messages ({event.get('cause')})"
        case "started" if event.get("restarted"):
            return "Restarted"
        case "finished" if event.get("error"):
            return f"Failed: {event['error']}"
    return ""
