"""How a run went, in any scheme: convergence, messages and incidents."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from peerwatt._report import charts
from peerwatt._report.blocks import Block, Chart, Listing
from peerwatt._report.numbers import cell, is_number, naturally, share
from peerwatt.outcome._pulse import Pulse
from peerwatt.protocol._record import Event
from peerwatt.schema._wording import listing

_MOST_INCIDENTS = 200
_RESIDUALS = (
    (
        "primal_kw",
        "Disagreement",
        "Primal residual (kW)",
        "The largest power mismatch that any participant reported.",
    ),
    ("dual", "Movement", "Dual residual ({currency}/kWh)", "How far the agreement still moves in a round."),
)


class History:
    """What the pages need of the event log, gathered in one pass."""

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


def convergence(history: History, currency: str) -> Iterator[Block]:
    numbers = sorted(history.pulse.rounds)
    rounds = [history.pulse.rounds[number] for number in numbers]
    decided = [event["round"] for event in history.decisions if isinstance(event.get("round"), int)]
    for name, title, axis, note in _RESIDUALS:
        values = [one.get(name) for one in rounds]
        if not any(values):
            continue
        y_axis = charts.axis(axis.format(currency=currency))
        if values.count(0) <= len(values) / 10:  # A residual that is often exactly zero needs a linear axis.
            y_axis = charts.log_axis(axis.format(currency=currency))
            values = [value or None for value in values]
        trace = charts.curve(title.lower(), numbers, values, charts.BLUE)
        layout = charts.by_round(numbers, y_axis, shapes=charts.marks(decided), margin={"t": 12})
        yield Chart(title, [trace], layout, note + (" Dotted lines mark decisions." if decided else ""))
    if proven := dict(sorted(history.pulse.proven.items())):
        trace = charts.curve(
            "proven gap", list(proven), [100 * gap or None for gap in proven.values()], charts.BLUE
        )
        layout = charts.by_round(list(proven), charts.log_axis("Proven gap (%)"), margin={"t": 12})
        yield Chart(
            "Proof", [trace], layout, "How far above the optimum the cost can be, once all are ready."
        )


def messages(summary: Mapping[str, Any]) -> Iterator[Block]:
    totals = summary["messages"]
    if not totals.get("sent"):
        return
    counts = {
        "Sent": totals["sent"],
        "Lost": totals.get("dropped", 0),
        "Resent": totals.get("resent", 0),
        "Rejected": totals.get("rejected", 0),
        **{f"Rejected: {cause}": count for cause, count in totals.get("rejected_by", {}).items()},
        **{f"Injected: {kind}": count for kind, count in summary.get("injected", {}).items()},
    }
    rows = [(name, cell(count), share(count / totals["sent"])) for name, count in counts.items()]
    note = f"{totals.get('bytes', 0) / 1e6:,.1f} MB in all. A lost message is resent, so it only costs time."
    yield Listing("Totals", ("", "Count", "Share of sent"), rows, note)
    yield from _by_participant(summary)


def _by_participant(summary: Mapping[str, Any]) -> Iterator[Block]:
    everyone = summary["participants"]
    names = charts.labels(one["id"] for one in everyone)
    kinds = {
        "dropped": ("lost", charts.ORANGE),
        "resent": ("resent", charts.BLUE),
        "rejected": ("rejected", charts.PINK),
    }
    traces = [
        charts.bars(name, counts, colour, x=names, showlegend=True)
        for key, (name, colour) in kinds.items()
        if any(counts := [one.get("messages", {}).get(key, 0) for one in everyone])
    ]
    if traces:
        layout = {
            "xaxis": charts.names_axis("Participant"),
            "yaxis": charts.axis("Messages"),
            "hovermode": "x unified",
        }
        yield Chart("Trouble by participant", traces, layout)


def incidents(history: History) -> Iterator[Block]:
    rows = [
        (cell(event.get("round")), what, listing(sorted(reporters, key=naturally), 6))
        for (_, what), (event, reporters) in history.incidents.items()
    ]
    rows.sort(key=lambda row: row[0].value)
    if rows:
        yield Listing("Incidents", ("Round", "What happened", "Reported by"), rows, wide=True)


def unfinished(summary: Mapping[str, Any]) -> Iterator[Block]:
    by_error: dict[str, list[str]] = {}
    for one in summary["participants"]:
        if one.get("error"):
            by_error.setdefault(one["error"], []).append(one["id"])
    if by_error:
        rows = [(listing(names, 12), error) for error, names in by_error.items()]
        yield Listing("Participants that did not finish", ("Who", "Why"), rows, wide=True)
