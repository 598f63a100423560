"""Whether a market cleared and, if it did not, why."""

from collections.abc import Sequence

import numpy as np

from peerwatt.agents._market.brief import AgentOutput
from peerwatt.coordinator._market.settling import allowed_imbalance_kw
from peerwatt.outcome._market.accounts import Account
from peerwatt.outcome._market.ledger import Roll
from peerwatt.outcome._market.outputs import Outputs
from peerwatt.outcome._market.physics import FeederState
from peerwatt.outcome._scheme import Status
from peerwatt.scenario._market.schema import MANAGER_ID, MarketScenario
from peerwatt.schema._wording import listing

_NAMED = 5


def judge_run(
    outputs: Outputs, roll: Roll, accounts: Sequence[Account], state: FeederState | None
) -> tuple[Status, str]:
    scenario = outputs.scenario
    agents = {id: output for id, output in outputs.agents.items() if id not in roll.outside}
    if failed := [id for id, output in agents.items() if output.status == "solver_failed"]:
        return "not_converged", f"the solver of agent {failed[0]} failed: {agents[failed[0]].error}"
    if MANAGER_ID in roll.absent:
        return "not_converged", "the network manager is absent, so nothing is known to be safe for the grid"
    if not agents:
        return "not_converged", "no agent is left in the market"
    statuses = {output.status for output in agents.values()}
    statuses |= {outputs.manager.status} if outputs.manager else set()
    if statuses != {"closed"}:
        # Only a failed run pays for the import of the solvers.
        from peerwatt.outcome._market.diagnosis import diagnose

        if cause := diagnose(scenario, roll.outside, roll.cut_links if "round_limit" in statuses else ()):
            return "infeasible", cause
        return "not_converged", _why_not(scenario, agents)
    allowed = allowed_imbalance_kw(scenario)
    for account in accounts:
        id, imbalance = account.agent.id, np.abs(account.imbalance_kw).max()
        if id in agents and imbalance > allowed[id]:
            unsigned = listing(agents[id].unsigned, _NAMED) or "its partners"
            return (
                "not_converged",
                f"agent {id} is {imbalance:.3g} kW out: {unsigned} did not sign its trades",
            )
    if scenario.managed_feeder and (state is None or state.breaches()):
        return "not_converged", state.breaches()[0] if state else "the AC power flow has no solution"
    return "converged", ""


def _why_not(scenario: MarketScenario, agents: dict[str, AgentOutput]) -> str:
    unrest = {id: output.unrest for id, output in agents.items() if output.status == "round_limit"}
    if not unrest:
        stopped = [id for id, output in agents.items() if output.status != "closed"]
        return (
            f"prices ran away or the network manager was lost, and agents {listing(stopped, _NAMED)} gave up"
        )
    worst = [id for id in sorted(unrest, key=lambda id: -unrest[id]) if unrest[id] > 1]
    furthest = f"; furthest from settled: {listing(worst, _NAMED)}" if worst else ""
    return f"no agreement within {scenario.market.max_rounds} rounds (market.max_rounds){furthest}"
