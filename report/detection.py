"""Suspicion by round, and each decision with its evidence."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from peerwatt._report import charts
from peerwatt._report.blocks import Block, Chart, Folded, Listing
from peerwatt._report.evidence import brief, sentences
from peerwatt._report.numbers import cell, is_number, naturally
from peerwatt._report.rounds import History
from peerwatt.protocol._record import Event

_MOST_POINTS = 60_000  # More show every round, and make the page heavier.
_MOST_AGENTS = 40
_STANDS_OUT = 0.05  # A share so far above the lowest peak gets a colour and a name.
_COLOURS = charts.RED, charts.BLUE, charts.GREEN, charts.ORANGE, charts.PINK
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
    """A line for each agent, on an axis that reaches the half which each end of one bad link would hold."""
    peaks: dict[str, float] = {}
    for event in events:
        for agent, share in event["distribution"].items():
            peaks[agent] = max(peaks.get(agent, 0.0), share if is_number(share) else 0.0)
    agents = sorted(peaks, key=lambda agent: (-peaks[agent], naturally(agent)))[:_MOST_AGENTS]
    drawn = events[:: max(1, math.ceil(len(events) * len(agents) / _MOST_POINTS))]
    rounds, traces = [event["round"] for event in drawn], []
    usual = min(peaks.values(), default=0.0)
    named = [agent for agent in agents if peaks[agent] > usual + _STANDS_OUT][: len(_COLOURS)]
    colours = dict(zip(named, _COLOURS, strict=False))
    for agent in reversed(agents):
        shares = [
            100 * share if is_number(share := one["distribution"].get(agent)) else None for one in drawn
        ]
        line = charts.curve(f"agent {agent}", rounds, shares, colours.get(agent, charts.GREY), width=1.5)
        traces.append(line | {"connectgaps": False, "showlegend": agent in colours})
    y_axis = charts.axis("Share (%)", range=[0, max(55, 105 * max(peaks.values(), default=0))])
    layout = charts.by_round(rounds, y_axis, shapes=shapes, hovermode="closest", showlegend=bool(named))
    note = "Each agent's share of the disagreement. " + (
        "Those that stand out the most are in colour."
        if named
        else "Nobody stands out, so the lines lie together."
    )
    return Chart("Stationary distribution", traces, layout, note, height=380)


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
