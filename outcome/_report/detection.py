"""Suspicion by round, and each decision with its evidence."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from peerwatt.outcome._events import Event
from peerwatt.outcome._report import charts
from peerwatt.outcome._report.blocks import Block, Chart, Folded, Listing
from peerwatt.outcome._report.history import History
from peerwatt.outcome._report.numbers import amount, cell, is_number, some

_MOST_CELLS = 60_000
_MOST_EVIDENCE = 40


def detection(history: History, decisions: Sequence[Mapping[str, Any]]) -> Iterator[Block]:
    if decisions:
        columns = ("Round", "Action", "Parties", "Reason", "Evidence")
        yield Listing("What was decided", columns, [_decision(one) for one in decisions], wide=True)
    events = [history.suspicion[number] for number in sorted(history.suspicion)]
    if not events:
        return
    shapes = charts.marks(one["round"] for one in decisions if isinstance(one.get("round"), int))
    yield _spread(events, shapes)
    if shares := [event for event in events if isinstance(event.get("distribution"), dict)]:
        yield _distribution(shares, shapes)


def _spread(events: Sequence[Event], shapes: list[Any]) -> Chart:
    rounds = [event["round"] for event in events]
    threshold = [event["threshold"] if is_number(event.get("threshold")) else None for event in events]
    traces = [
        charts.curve("spread", rounds, [event["spread"] for event in events], charts.BLUE),
        charts.curve("threshold", rounds, threshold, charts.RED, dash="dash", width=1.5),
    ]
    layout = charts.by_round(charts.axis("Spread (no unit)", rangemode="tozero"), shapes=shapes)
    note = "How unevenly the disagreement falls on the agents." + (
        " Dotted lines mark decisions." if shapes else ""
    )
    return Chart("Spread of the distribution", traces, layout, note, height=380)


def _distribution(events: Sequence[Event], shapes: list[Any]) -> Chart:
    agents = list(dict.fromkeys(agent for event in events for agent in event["distribution"]))
    drawn = events[:: max(1, math.ceil(len(events) * len(agents) / _MOST_CELLS))]
    values = [[event["distribution"].get(agent) for event in drawn] for agent in agents]
    shares = np.array([[100 * value if is_number(value) else math.nan for value in row] for row in values])
    rounds = [event["round"] for event in drawn]
    trace = charts.heatmap(shares.round(2), "%", "agent %{y}, round %{x}", x=rounds, y=charts.labels(agents))
    layout = {
        "xaxis": charts.axis("Round", showgrid=False),
        "yaxis": charts.names_axis("Agent", autorange="reversed"),
        "shapes": shapes,
        "margin": {"t": 12},
    }
    note = "Each agent's share of all disagreement."
    if agents:
        peaks = np.nan_to_num(shares).mean(axis=1)
        leaders = [f"{agents[at]} ({peaks[at]:.0f} %)" for at in np.argsort(-peaks, kind="stable")[:2]]
        note += f" Highest on average: {' and '.join(leaders)}."
    return Chart("Stationary distribution", [trace], layout, note, height=380)


def _decision(decision: Mapping[str, Any]) -> tuple[Any, ...]:
    evidence = list(_flatten(decision.get("evidence")))
    if len(evidence) > _MOST_EVIDENCE:
        evidence[_MOST_EVIDENCE:] = ["… the rest is in the result's files"]
    action = str(decision.get("action", "")).replace("_", " ")
    parties = _brief(decision.get("parties", ""))
    return (
        cell(decision.get("round")),
        action,
        parties,
        str(decision.get("reason", "")),
        Folded("evidence", evidence),
    )


def _flatten(value: Any, name: str = "") -> Iterator[str]:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value, 1))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(item, f"{name}.{key}" if name else str(key))
    elif value is not None:
        yield f"{name}: {_brief(value)}" if name else _brief(value)


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return some([_brief(item) for item in value], 8)
    if is_number(value):
        return amount(value)
    text = str(value)
    return f"{text[:24]}…" if len(text) > 60 and " " not in text else text  # a signature or a frame
