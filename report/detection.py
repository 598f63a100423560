"""Suspicion by round, and each decision with its evidence."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from peerwatt._report import charts
from peerwatt._report.blocks import Block, Chart, Folded, Listing
from peerwatt._report.evidence import brief, sentences
from peerwatt._report.numbers import cell, is_number, naturally
from peerwatt._report.rounds import History
from peerwatt.protocol._record import Event

_MOST_CELLS = 60_000  # More show every round, and make the page heavier.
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
    layout = charts.by_round(rounds, charts.axis("Spread (no unit)", rangemode="tozero"), shapes=shapes)
    note = "How unevenly the disagreement falls on the agents." + (
        " Dotted lines mark decisions." if shapes else ""
    )
    return Chart("Spread of the distribution", traces, layout, note, height=380)


def _distribution(events: Sequence[Event], shapes: list[Any]) -> Chart:
    agents = sorted({agent for event in events for agent in event["distribution"]}, key=naturally)
    drawn = events[:: max(1, math.ceil(len(events) * len(agents) / _MOST_CELLS))]
    values = [[event["distribution"].get(agent) for event in drawn] for agent in agents]
    shares = np.array([[100 * value if is_number(value) else math.nan for value in row] for row in values])
    rounds = [event["round"] for event in drawn]
    trace = charts.heatmap(shares.round(2), "%", "agent %{y}, round %{x}", x=rounds, y=charts.labels(agents))
    layout = charts.by_row(charts.round_axis(rounds) | {"showgrid": False}, "Agent", shapes=shapes)
    note = (
        "Each agent's share of the disagreement. In an honest market it stays even, and a rogue stands out."
    )
    if np.isnan(shares).any():
        note += " Blank: out of the market, or too low to be logged."
    return Chart("Stationary distribution", [trace], layout, note, height=380)


def _decision(decision: Mapping[str, Any]) -> tuple[Any, ...]:
    evidence = list(sentences(decision.get("evidence")))
    if len(evidence) > _MOST_EVIDENCE:
        evidence[_MOST_EVIDENCE:] = ["… the rest is in the result's files"]
    action = str(decision.get("action", "")).replace("_", " ")
    if decision.get("applied") is False and action != "alarm":
        action = f"would {action}"
    parties = brief(decision.get("parties", ""))
    return (
        cell(decision.get("round")),
        action,
        parties,
        str(decision.get("reason", "")),
        Folded(str(decision.get("test", "evidence")).replace("_", " "), evidence),
    )
