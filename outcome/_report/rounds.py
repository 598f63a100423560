"""How a run went, in any scheme: convergence, messages and incidents."""

from collections.abc import Iterator, Mapping
from typing import Any

from peerwatt.outcome._report import charts
from peerwatt.outcome._report.blocks import Block, Chart, Listing
from peerwatt.outcome._report.history import History
from peerwatt.outcome._report.numbers import cell, naturally, share, some

_RESIDUALS = (
    (
        "primal_kw",
        "Disagreement",
        "Primal residual (kW)",
        "The largest power mismatch that any participant reported.",
    ),
    ("dual", "Movement", "Dual residual ({currency}/kWh)", "How far the agreement still moves in a round."),
)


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
        (cell(event.get("round")), what, some(sorted(reporters, key=naturally)))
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
        rows = [(some(names, 12), error) for error, names in by_error.items()]
        yield Listing("Participants that did not finish", ("Who", "Why"), rows, wide=True)
