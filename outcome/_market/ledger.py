"""Puts the participants' own outputs together: who traded, who was left out, and which trades count."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from peerwatt.outcome._market.accounts import Account, Trade
from peerwatt.outcome._market.decisions import judged, shut_out
from peerwatt.protocol._program import Output
from peerwatt.scenario._market.partners import LinkCost, link_costs
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID, Agent, MarketScenario

_OWN_FAILURES = ("infeasible", "runaway", "solver_failed")
"""An agent that leaves for one of these is not absent: the market has failed it."""


@dataclass(frozen=True)
class Roll:
    """Agents that are absent or expelled are outside the market, and follow their idle schedules."""

    absent: list[str]
    expelled: list[str]
    cut_links: list[tuple[str, str]]

    @property
    def outside(self) -> set[str]:
        return {*self.absent, *self.expelled}


def roll_call(scenario: MarketScenario, outputs: dict[str, Output]) -> Roll:
    ids = [agent.id for agent in scenario.agent]
    absent = {id for id in ids if id not in outputs} | set(outputs.get(MANAGER_ID, {}).get("out", ()))
    absent |= {id for id in ids if _dropped_by_all(id, outputs)}
    absent -= {id for id in ids if outputs.get(id, {}).get("status") in _OWN_FAILURES}
    verdicts = shut_out(scenario, outputs)
    expelled = [id for id in ids if verdicts.get(id) == "expelled"]
    absent = absent.union(verdicts).difference(expelled)
    order = {id: position for position, id in enumerate(ids) if id not in absent}
    ordered = {frozenset(entry["parties"]) for entry in judged(outputs) if entry["action"] == "cut"}
    lost = {
        (one, other) if order[one] < order[other] else (other, one)
        for one in order
        if one not in expelled
        for other in outputs[one]["lost"]
        if other in order and (other not in expelled or frozenset((one, other)) in ordered)
    }
    missing = [id for id in ids if id in absent]
    if scenario.managed_feeder and MANAGER_ID not in outputs:
        missing.append(MANAGER_ID)
    if _supervisor_absent(scenario, outputs):
        missing.append(SUPERVISOR_ID)
    return Roll(missing, expelled, sorted(lost, key=lambda pair: (order[pair[0]], order[pair[1]])))


def _supervisor_absent(scenario: MarketScenario, outputs: dict[str, Output]) -> bool:
    if scenario.detection.mode == "off" or not scenario.detection.supervisor:
        return False
    closed = [output for output in outputs.values() if output.get("trades")]
    return SUPERVISOR_ID not in outputs or (bool(closed) and all(one.get("unsupervised") for one in closed))


def _dropped_by_all(id: str, outputs: dict[str, Output]) -> bool:
    """It came back to find that all its partners had given up on it."""
    own = outputs.get(id, {})
    causes = [outputs.get(partner, {}).get("lost", {}).get(id) for partner in own.get("lost", ())]
    silent = [cause in ("silent", "stalled", "garbage") for cause in causes]
    return bool(silent) and all(silent) and not own.get("trades")


def signed_trades(scenario: MarketScenario, outputs: dict[str, Output]) -> list[tuple[Trade, dict[str, str]]]:
    """Each trade that either end holds both signatures for, with those signatures."""
    return [found for link in link_costs(scenario) if (found := _signed_trade(link, outputs))]


def _signed_trade(link: LinkCost, outputs: dict[str, Output]) -> tuple[Trade, dict[str, str]] | None:
    for side, sign in enumerate((1, -1)):
        if held := outputs.get(link.ends[side], {}).get("trades", {}).get(link.ends[1 - side]):
            return Trade(link, sign * np.array(held["kw"]), np.array(held["price"])), held["signatures"]
    return None


def open_account(agent: Agent, scenario: MarketScenario, output: Output | None, key: str = "plan") -> Account:
    """The account of the plan in an agent's output or, where there is none, of its idle schedule."""
    if output and output.get(key):
        account = Account(agent, scenario, output[key])
        account.network_price = np.array(output["network_price"])
        return account
    # A run in which every agent closes is put together without importing cvxpy.
    from peerwatt.agents._market.fallback import idle_plan

    plan: dict[str, Any] = idle_plan(agent, scenario.horizon, retailer=bool(scenario.grid))
    return Account(agent, scenario, plan)
