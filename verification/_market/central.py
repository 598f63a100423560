"""A market cleared in one process with no rounds: the central optimum as trades, prices and bills."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.local import local_problem
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.devices._model import device_record
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.outcome._market.accounts import Account, Trade, enter
from peerwatt.outcome._market.clearing import Clearing, reach
from peerwatt.outcome._scheme import Outcome
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market import idle_pairs
from peerwatt.scenario._market.partners import PreferredLink, link_costs
from peerwatt.scenario._market.routes import refuse_paying_loops
from peerwatt.scenario._market.scales import price_scale
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.solvers._solution import SolverError
from peerwatt.verification._market.diagnosis import diagnose
from peerwatt.verification._market.reference import CentralMarket

_NOISE = 1e-5
"""Of the power scale. An interior point leaves every idle trade a little above zero."""
_TIE_BREAK = 0.1
"""Of the market's own. Less leaves more resale in the trades, and more would show in the cost."""


class NotCleared(Exception):
    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome.reason)
        self.outcome = outcome


def solved(scenario: MarketScenario, *, search: bool = True) -> tuple[Clearing, float]:
    """With no bills to compare with. Also gives how far above the optimum it may be, if time ran out."""
    refuse_paying_loops(scenario)
    tie_break = _TIE_BREAK * scenario.market.tie_break * price_scale(scenario)
    market = CentralMarket(scenario, tie_break=tie_break)
    try:
        best = market.solve(search=search)
    except (SolverError, PowerFlowError) as error:
        cause = diagnose(scenario, (), ())
        raise NotCleared(
            Outcome("infeasible" if cause else "not_converged", 0, cause or str(error))
        ) from None
    accounts, idle = [], [0.0] * scenario.horizon.intervals
    for agent, owner in zip(market.agents, market.owners, strict=True):
        devices = {name: device_record(model) for name, model in owner.devices.items()}
        accounts.append(Account(agent, scenario, Dispatch(devices=devices, grid_kw=idle)))
    marginals = dict(zip((agent.id for agent in market.agents), market.marginal_prices, strict=True))
    trades, prices = _trades(market, marginals), market.bus_prices()
    enter(scenario, accounts, trades, prices)
    for account in accounts:
        account.cover()
    listed = {id: own.tolist() for id, own in marginals.items()}
    return Clearing(scenario, accounts, trades, (), listed, {}, prices), best.cost - best.bound


def _trades(market: CentralMarket, marginals: dict[str, Floats]) -> list[Trade]:
    """Each is priced between what its two ends ask, which agree at the optimum."""
    scenario, agents = market.scenario, {agent.id: agent for agent in market.agents}
    sold: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(scenario.horizon.intervals))
    for seller, buyer, interval, part in market.trades.sales():
        if part > _NOISE * market.kw:
            one, other = (market.agents[at].id for at in sorted((seller, buyer)))
            sold[one, other][interval] += part if seller < buyer else -part
    trades = []
    for link in link_costs(scenario, sold):
        if link.ends in sold:
            kw, (first, second) = sold[link.ends], (agents[end].trader for end in link.ends)
            steeper = (first.cost_quadratic if first else 0.0) - (second.cost_quadratic if second else 0.0)
            asked = sum(marginals[end] for end in link.ends) + np.sign(kw) * (link.own[0] - link.own[1])
            if isinstance(link, PreferredLink):
                (sells, buys), (other_sells, other_buys) = link.further(0), link.further(1)
                asked = asked + np.where(kw > 0, sells - other_buys, other_sells - buys)
            trades.append(Trade(link, kw, (asked / 2 + steeper * kw) * (kw != 0) + 0.0))
    return trades


def central(scenario: MarketScenario) -> Outcome:
    try:
        clearing, doubt = solved(scenario)
    except NotCleared as error:
        return replace(error.outcome, details={"central": True, "proof": None})
    terms, alone = market_terms(scenario), {}
    for account in clearing.accounts:
        local = local_problem(account.agent, scenario.grid, scenario.horizon, terms)
        if plan := local.alone(account.network_price):
            alone[account.agent.id] = account.bill_for(plan)
    clearing = replace(clearing, alone=alone, central=True)
    unfinished = (
        f"The search for the stores' and meters' modes was cut off, up to {doubt:.3g} above the optimum."
    )
    return Outcome(
        "converged",
        0,
        total_cost=clearing.cost,
        traded_kwh=clearing.traded_kwh,
        details={
            "central": True,
            "central_optimum": reach(clearing.local),
            **clearing.proof(None),
            "network": clearing.network(cleared=True),
            **clearing.money(),
        },
        headlines=clearing.headlines(None),
        warnings=[*idle_pairs(scenario), *clearing.warnings(), *[unfinished] * (doubt > 0)],
        tables=clearing.tables(),
    )
