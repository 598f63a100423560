"""Adds the detection to a market's participants. None of it depends on the faults or the seed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace

from peerwatt.agents._market.links import rounds_of_raised_tie_break
from peerwatt.protocol._detection.rules import Rules
from peerwatt.protocol._market import Terms, terms_of
from peerwatt.protocol._program import Part
from peerwatt.scenario._market.scales import power_scale, price_scale
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID, MarketScenario

_BEYOND_REASON = 100
"""Times the power of all the agents together."""


def with_detection(
    scenario: MarketScenario, parts: Sequence[Part], graph: Mapping[str, Sequence[str]]
) -> list[Part]:
    if scenario.detection.mode == "off":
        return list(parts)
    rules, traders = (
        _rules(scenario, terms_of(parts[0].data)),
        [agent.id for agent in scenario.agent if agent.trader],
    )
    if rules.supervisor:
        supervised = tuple(part.id for part in parts)
        program, terms = "peerwatt.coordinator._supervisor:supervisor", parts[0].data["terms"]
        parts = [replace(part, peers=(*part.peers, SUPERVISOR_ID)) for part in parts]
        parts.append(Part(SUPERVISOR_ID, "supervisor", program, supervised, {"terms": terms}))
    # One judge logs the stationary distribution: the one that sees most.
    chronicler = rules.supervisor or max(parts, key=lambda part: (part.id == MANAGER_ID, len(part.peers))).id
    settings, told = asdict(rules), []
    for part in parts:
        known = {part.id, *part.peers}
        data = {
            **part.data,
            "detection": settings,
            "traders": [id for id in traders if id in known],
            "chronicler": part.id == chronicler,
        }
        if part.id == chronicler and part.role != "agent":
            data["graph"] = graph
        told.append(replace(part, data=data))
    return told


def _rules(scenario: MarketScenario, terms: Terms) -> Rules:
    """What counts as settled here is within the tolerances of every agent."""
    market, scale = scenario.market, power_scale(scenario)
    sizes = [agent.size_kw() or scale for agent in scenario.agent]
    # A small fixed penalty makes for large offers in the first rounds.
    reach = max(sum(sizes), price_scale(scenario) / market.penalty if market.penalty else 0)
    return Rules(
        **scenario.detection.model_dump(exclude={"supervisor"}),
        supervisor=SUPERVISOR_ID if scenario.detection.supervisor else None,
        # Agents that settle by the change in their variables may object whatever their residuals.
        settled_kw=0.0 if market.stopping == "change" else 0.99 * market.tolerance * min(scale, *sizes),
        settled_gap=min(terms.price_tolerance, (terms.most_price_gap or math.inf) / terms.price_scale),
        settled_from=rounds_of_raised_tie_break() if terms.tie_break else 0,
        most_kw=None
        if any(device.reach() is None for agent in scenario.agent for _, _, device in agent.devices())
        else _BEYOND_REASON * reach,
    )
