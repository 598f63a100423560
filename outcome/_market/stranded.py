"""Agents that were cut off from a market and never settled do not undo what the others have cleared."""

from typing import Any

from peerwatt.protocol._program import Output
from peerwatt.scenario._market.schema import MarketScenario

_FOR_CAUSE = ("cut", "stalled", "garbage", "absurd")


def stranded(scenario: MarketScenario, outputs: dict[str, Output]) -> list[dict[str, Any]]:
    """Decisions that exclude those still running at the round limit, if each lost a link for cause.

    It takes a majority that closed, and a retailer to fall back on. With a manager, all close or none.
    """
    if scenario.managed_feeder or not scenario.grid:
        return []
    status = {agent.id: outputs.get(agent.id, {}).get("status") for agent in scenario.agent}
    closed = [id for id in status if status[id] == "closed"]
    lost = {
        id: {one: why for one in closed if (why := outputs[one]["lost"].get(id))}
        for id in status
        if status[id] == "round_limit"
    }
    cut_off = {
        id: causes for id, causes in lost.items() if {"expelled", "excluded"}.isdisjoint(causes.values())
    }
    if len(cut_off) >= len(closed) or any(
        set(why.values()).isdisjoint(_FOR_CAUSE) for why in cut_off.values()
    ):
        return []
    return [
        {
            "round": outputs[id]["rounds"],
            "action": "exclude",
            "parties": [id],
            "test": "stranded",
            "reason": f"{id} was cut off from the agents that closed, and had not settled by the round limit",
            "evidence": {"lost_by": causes},
            "judge": next(iter(causes)),
            "proof": [],
        }
        for id, causes in cut_off.items()
    ]
