"""Puts the participants' own outputs together: who traded, who was left out, and which trades count."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from peerwatt.agents._market.brief import AgentOutput, SignedTrade
from peerwatt.agents._market.outside import outside_plan
from peerwatt.outcome._market.accounts import Account, Trade
from peerwatt.outcome._market.decisions import Outputs, shut_out
from peerwatt.scenario._market.partners import link_costs
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID, Agent, MarketScenario

_OWN_FAILURES = ("infeasible", "runaway", "solver_failed")
"""An agent that leaves for one of these is not absent: the market has failed it."""


@dataclass(frozen=True)
class Roll:
    """Agents that are absent or expelled are outside the market, and follow their idle schedules."""

    absent: list[str]
    expelled: list[str]
    cut_links: list[tuple[str, str]]
    bound: list[str]
    """The absent agents that were lost only after they had promised their trades, which therefore stand."""

    @property
    def outside(self) -> set[str]:
        return {*self.absent, *self.expelled}

    @property
    def without_trades(self) -> set[str]:
        return self.outside.difference(self.bound)


def roll_call(outputs: Outputs) -> Roll:
    scenario, agents = outputs.scenario, outputs.agents
    ids = [agent.id for agent in scenario.agent]
    absent = {id for id in ids if id not in agents or _dropped_by_all(id, outputs)}
    absent |= set(outputs.manager.out if outputs.manager else ())
    absent -= {id for id, output in agents.items() if output.status in _OWN_FAILURES}
    verdicts = shut_out(outputs)
    expelled = [id for id in ids if verdicts.get(id) == "expelled"]
    absent = absent.union(verdicts).difference(expelled)
    order = {id: position for position, id in enumerate(ids) if id not in absent}
    ordered = {frozenset(ruling.parties) for ruling in outputs.judged if ruling.action == "cut"}
    lost = {
        (one, other) if order[one] < order[other] else (other, one)
        for one in order
        if one not in expelled
        for other in agents[one].lost
        if other in order and (other not in expelled or frozenset((one, other)) in ordered)
    }
    missing = [id for id in ids if id in absent]
    if scenario.managed_feeder and not outputs.manager:
        missing.append(MANAGER_ID)
    if _supervisor_absent(outputs):
        missing.append(SUPERVISOR_ID)
    held = [trade for id in order if id not in expelled for trade in agents[id].trades.items()]
    promised = {id for id, trade in held if any(trade.kw)}.difference(
        verdicts, outputs.manager.out if outputs.manager else ()
    )
    cut = sorted(lost, key=lambda pair: (order[pair[0]], order[pair[1]]))
    return Roll(missing, expelled, cut, [id for id in missing if id in promised])


def _supervisor_absent(outputs: Outputs) -> bool:
    if outputs.scenario.detection.mode == "off" or not outputs.scenario.detection.supervisor:
        return False
    closed = [output for output in outputs.agents.values() if output.trades]
    return SUPERVISOR_ID not in outputs.all or (bool(closed) and all(one.unsupervised for one in closed))


def _dropped_by_all(id: str, outputs: Outputs) -> bool:
    """It found that all its partners had given up on it.

    Either end may be the one that did not sign, so it takes two to say so. A manager does that count itself.
    """
    own, given_up = outputs.agents[id], ["silent", "stalled", "garbage"]
    if len(own.lost) > 1 and not outputs.manager:
        given_up.append("unsigned")
    causes = [outputs.lost_by(partner).get(id) for partner in own.lost]
    return bool(causes) and all(cause in given_up for cause in causes) and not own.trades


def signed_trades(outputs: Outputs) -> Iterator[tuple[Trade, SignedTrade]]:
    """Each trade that either end holds both signatures for. A promise comes last, as it may be an old one."""
    for link in link_costs(outputs.scenario):
        held = [
            (trade, sign)
            for (one, other), sign in ((link.ends, 1), (link.ends[::-1], -1))
            if one in outputs.agents and (trade := outputs.agents[one].trades.get(other))
        ]
        if held:
            trade, sign = max(held, key=lambda pair: pair[0].promised or np.inf)
            yield Trade(link, sign * np.array(trade.kw), np.array(trade.price)), trade


def open_account(agent: Agent, scenario: MarketScenario, output: AgentOutput | None) -> Account:
    """The account of the plan in an agent's output or, where there is none, of what it does outside."""
    return Account(agent, scenario, (output and output.plan) or outside_plan(agent, scenario))
