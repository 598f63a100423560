"""The participants of phase balancing: the operator, and the agents, each linked to it alone."""

from typing import Any

from peerwatt.protocol._program import Part
from peerwatt.scenario._phases.schema import OPERATOR_ID, PhaseScenario, price_scale
from peerwatt.schema._errors import InputError, Problem


def cast(scenario: PhaseScenario) -> list[Part]:
    _require_devices(scenario)
    common = {name: getattr(scenario, name).model_dump(mode="json") for name in ("horizon", "grid", "risk")}
    agents = [
        Part(
            agent.id,
            "agent",
            "peerwatt.agents._phases.program:run",
            (OPERATOR_ID,),
            {"agent": agent.model_dump(mode="json"), **common},
        )
        for agent in scenario.agent
    ]
    names = tuple(agent.id for agent in scenario.agent)
    program = "peerwatt.netmanager._phases.program:run"
    return [Part(OPERATOR_ID, "operator", program, names, _operator_data(scenario)), *agents]


def _operator_data(scenario: PhaseScenario) -> dict[str, Any]:
    """Each agent nominates its totals beforehand, so that one that never starts can still be counted."""
    from peerwatt.agents._phases.planner import Planner
    from peerwatt.netmanager._phases.flow import background_requests

    nominated, problems = {}, list[Problem]()
    for agent in scenario.agent:
        try:
            planner = Planner(agent, scenario.horizon, scenario.tariff, scenario.risk)
            nominated[agent.id] = planner.form.requests(planner.preliminary()).tolist()
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    return {
        "balancing": scenario.balancing.model_dump(mode="json"),
        "price_scale": price_scale(scenario.tariff),
        "background_kw": background_requests(scenario).tolist(),
        "nominated_kw": nominated,
    }


def _require_devices(scenario: PhaseScenario) -> None:
    if not scenario.agent:
        raise InputError(Problem("", "agent", "there are none", "Take them from a market with --after DIR"))
    if bare := [agent.id for agent in scenario.agent if not any(agent.devices())]:
        remedy = "Give them devices, or take theirs from a market's result with --after DIR"
        raise InputError(Problem("", "agent", f"these have no devices: {', '.join(bare)}", remedy))
    if scenario.grid is None:
        raise InputError(Problem("", "grid", "is missing", "Changes are valued at the retailer's prices"))
