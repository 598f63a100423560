"""The participants of phase balancing: the operator, and the agents, each linked to it alone."""

from peerwatt.agents._phases.program import PhaseBrief
from peerwatt.netmanager._phases.flow import background_requests
from peerwatt.netmanager._phases.program import OperatorBrief
from peerwatt.protocol._program import Part
from peerwatt.scenario._phases.schema import OPERATOR_ID, PhaseScenario, price_scale
from peerwatt.schema._errors import InputError, Problem


def cast(scenario: PhaseScenario) -> list[Part]:
    _require_devices(scenario)
    agents, nominated, problems = [], {}, list[Problem]()
    for agent in scenario.agent:
        brief = PhaseBrief(agent=agent, horizon=scenario.horizon, grid=scenario.tariff, risk=scenario.risk)
        agents.append(Part(agent.id, "agent", f"{scenario.scheme}/agent", (OPERATOR_ID,), brief.plain()))
        try:
            planner = brief.planner()
            nominated[agent.id] = planner.form.requests(planner.preliminary()).tolist()
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    own = OperatorBrief(
        balancing=scenario.balancing,
        price_scale=price_scale(scenario.tariff),
        background_kw=background_requests(scenario).tolist(),
        nominated_kw=nominated,
    )
    return [
        Part(OPERATOR_ID, "operator", f"{scenario.scheme}/manager", tuple(nominated), own.plain()),
        *agents,
    ]


def _require_devices(scenario: PhaseScenario) -> None:
    if not scenario.agent:
        raise InputError(Problem("", "agent", "there are none", "Take them from a market with --after DIR"))
    if bare := [agent.id for agent in scenario.agent if not any(agent.devices())]:
        remedy = "Give them devices, or take theirs from a market's result with --after DIR"
        raise InputError(Problem("", "agent", f"these have no devices: {', '.join(bare)}", remedy))
    if scenario.grid is None:
        raise InputError(Problem("", "grid", "is missing", "Changes are valued at the retailer's prices"))
