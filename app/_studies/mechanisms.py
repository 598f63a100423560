"""The ways of operating that a market is compared with. Each gives a `Clearing` of the same scenario.

None of them has pairs, so the partner graph and all costs of a pair play no part. An agent's whole sale is
booked as one trade with the pool, under the flat fee and its own fees. A network manager, if the scenario
has one, holds the feeder's limits by prices in all of them.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.outside import outside_plan
from peerwatt.community._settlement.day import MarketDay
from peerwatt.community._settlement.sharing import share
from peerwatt.devices._custom import CustomDevice
from peerwatt.devices._heat_pump import HeatPump
from peerwatt.devices._model import device_record
from peerwatt.devices._shiftable_load import ShiftableLoad
from peerwatt.devices._storage import Storage
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.outcome._market.accounts import Account, Trade, enter
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.billing import Sharing
from peerwatt.scenario._market.partners import PreferredLink, Way, links, own_fees
from peerwatt.scenario._market.scales import power_scale, price_scale
from peerwatt.scenario._market.schema import MANAGER_ID, Agent, MarketScenario
from peerwatt.schema._values import spread
from peerwatt.schema._wording import show
from peerwatt.solvers._solution import Infeasible, SolverError
from peerwatt.verification._market.central_trades import PoolTrades
from peerwatt.verification._market.reference import CentralMarket

_POOL = MANAGER_ID
"""The other end of each trade. No agent may have this id."""
_SPANS_INTERVALS = (Storage, HeatPump, ShiftableLoad, CustomDevice)
_NOISE = 1e-4
"""Of the power scale. An interior point leaves every idle trade a little above zero."""
_TIE_BREAK = 1e-4
"""Of the price scale. Without it, agents would pass the retailer's power on to each other for nothing."""


class NoBaseline(Exception):
    def __init__(self, status: str, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class _Pool(PoolTrades):
    """It also keeps agents to their roles, allows subsidies, gives a trader its cost, and tells its price."""

    def __init__(self, scenario: MarketScenario, agents: Sequence[Agent]) -> None:
        super().__init__(scenario, agents, 0.0)
        self._scenario, self._agents = scenario, agents

    def model(self, sale: cp.Expression) -> tuple[cp.Expression | float, list[cp.Constraint]]:
        if not self._open:
            return super().model(sale)
        scenario, agents = self._scenario, self._agents
        fees, flat = own_fees(scenario), scenario.market.trade_fee + _TIE_BREAK * price_scale(scenario)
        selling, buying = flat + np.stack([fees[agent.id] for agent in agents], axis=1)
        self.balance = cp.sum(sale, axis=0) == 0
        rules: list[cp.Constraint] = [self.balance]
        for at, agent in enumerate(agents):
            if agent.role == "producer":
                buying[at] = -selling[at]
                rules.append(sale[at] >= 0)
            elif agent.role == "consumer":
                selling[at] = -buying[at]
                rules.append(sale[at] <= 0)
            elif (selling[at] + buying[at] < 0).any():
                reason = f"its subsidy would pay agent {show(agent.id)} to buy back what it sells"
                raise NoBaseline("not_applicable", reason)
        cost = cp.sum(cp.multiply(selling + buying, cp.pos(sale)) - cp.multiply(buying, sale))
        for at, agent in enumerate(agents):
            if agent.trader:
                cost += agent.trader.cost_quadratic * cp.sum_squares(sale[at])
        return scenario.horizon.hours * cost, rules


def without_pairs(scenario: MarketScenario) -> MarketScenario:
    """The scenario of the baselines.

    A trader's cost is quadratic in each trade, so one large trade would cost it far more than the market's
    many. It gets the cost of its total spread evenly over its partners, which is the least that it could be.
    """
    scenario = _as_forecast(scenario)
    partners = links(scenario) if any(agent.trader for agent in scenario.agent) else {}
    agents = []
    for agent in scenario.agent:
        if trader := agent.trader:
            curvature = trader.cost_quadratic / max(len(partners[agent.id]), 1)
            trader = trader.model_copy(update={"cost_quadratic": curvature})
        agents.append(agent.model_copy(update={"trader": trader}))
    return scenario.model_copy(update={"agent": tuple(agents)})


def _as_forecast(scenario: MarketScenario) -> MarketScenario:
    """Without the stand-in's bids for the forecasts' error, which no meter shows and nobody is billed for."""
    agents = [
        agent.model_copy(update={"forecast_error": ()}) if scenario.stands_in(agent) else agent
        for agent in scenario.agent
    ]
    kept = tuple(agent for agent in agents if not scenario.stands_in(agent) or any(agent.devices()))
    return scenario.model_copy(update={"agent": kept})


def as_billed(market: Clearing) -> Clearing:
    """Under `[sharing]` the trades are only plans, and the members pay for what their meters share."""
    if (terms := market.scenario.sharing) is None:
        return market
    day = MarketDay.of(replace(market, scenario=_whole(market.scenario)), "", "")
    return _shared(market, day, day.scheduled_kw, terms)


def no_trading(scenario: MarketScenario, outside: Collection[str]) -> Clearing:
    """Each agent does the best that it can with its own retailer. A trader does nothing."""
    outside = {*outside, *(agent.id for agent in scenario.agent if agent.trader)}
    if all(agent.id in outside for agent in scenario.agent):
        return _booked(scenario, {}, None, outside)
    market = _market(scenario, outside)
    market.trades.cut_all()
    return _solved(market, outside, "some agent cannot do without its peers")


def uniform_pool(scenario: MarketScenario, outside: Collection[str]) -> Clearing:
    """The cheapest schedule of all devices over the whole horizon, at each interval's marginal price."""
    return _solved(_market(scenario, outside), outside, "no schedule keeps all the limits")


def double_auction(scenario: MarketScenario, outside: Collection[str], alone: Clearing | None) -> Clearing:
    """Each interval by itself, with truthful bids and one price where they cross.

    A bid cannot tie one interval to another, so what stores or shifts energy keeps the plan that its owner
    made alone. The crossing of the other bids is then the cheapest schedule of the other devices.
    """
    market = _market(scenario, outside)
    plans = {account.agent.id: account.devices for account in alone.accounts} if alone else {}
    for agent, owner in zip(market.agents, market.owners, strict=True):
        for name, _, device in agent.devices():
            if isinstance(device, _SPANS_INTERVALS) and isinstance(p := owner.devices[name].p, cp.Expression):
                kw = (
                    plans[agent.id][name].columns["p_kw"]
                    if plans
                    else device.idle_injection(scenario.horizon)[0]
                )
                market.own_constraints.append(p == np.array(kw))
    return _solved(
        market, outside, "the bids do not meet unless stores and shiftable devices follow the market"
    )


def mid_market(alone: Clearing) -> Clearing:
    """The meters of no trading, shared as `peerwatt settle` shares them halfway between the tariffs."""
    scenario = alone.scenario
    if scenario.grid is None:
        raise NoBaseline("not_applicable", "there is no retailer between whose prices to share")
    day = MarketDay.of(replace(alone, scenario=_whole(scenario)), "", "", links=())
    offered = day.scheduled_kw.copy()
    for agent, kw in zip(day.members, offered, strict=True):
        barred = np.where(kw > 0, agent.role == "consumer", agent.role == "producer")
        kw[barred | (agent.id in alone.outside)] = 0.0
    return _shared(alone, day, offered, Sharing(price="mid"))


def _shared(planned: Clearing, day: MarketDay, offered: Floats, terms: Sharing) -> Clearing:
    """Nobody takes part at a price that its own fees make worse than its tariff."""
    scenario, members = _as_forecast(planned.scenario), []
    fees, count = own_fees(planned.scenario), scenario.horizon.intervals
    assert scenario.grid
    for agent in day.members:
        tariff, (selling, buying) = agent.sharing_limits(scenario.grid), fees[agent.id]
        after_fees = {
            "buy_price": tuple(spread(tariff.buy_price, count) - buying),
            "sell_price": tuple(spread(tariff.sell_price, count) + selling),
        }
        members.append(agent.model_copy(update=after_fees))
    shared = share(replace(day, members=members), offered, terms)
    sold = denoised((shared.given_kwh - shared.received_kwh) / scenario.horizon.hours, scenario)
    plans = {
        one.agent.id: Dispatch(devices=one.devices, grid_kw=[])
        for one in planned.accounts
        if not scenario.stands_in(one.agent)
    }
    trades = _trades(scenario, members, sold, shared.pool.price, day.fee)
    return _booked(scenario, plans, planned.bus_prices, planned.outside, trades)


def denoised(kw: Floats, scenario: MarketScenario) -> Floats:
    return np.where(np.abs(kw) > _NOISE * power_scale(scenario), kw, 0.0)


def _whole(scenario: MarketScenario) -> MarketScenario:
    """With its look-ahead counted as fixed."""
    return scenario.model_copy(
        update={"horizon": scenario.horizon.model_copy(update={"fixed_intervals": None})}
    )


def _market(scenario: MarketScenario, outside: Collection[str]) -> CentralMarket:
    nobody = scenario.model_copy(update={"market": scenario.market.model_copy(update={"partners": "listed"})})
    agents = tuple(agent.model_copy(update={"partners": ()}) for agent in scenario.agent)
    market = CentralMarket(nobody.model_copy(update={"agent": agents}), outside)  # It need list no link.
    market.scenario, market.trades = scenario, _Pool(scenario, market.agents)
    return market


def _solved(market: CentralMarket, outside: Collection[str], if_infeasible: str) -> Clearing:
    scenario, pool = market.scenario, market.trades
    assert isinstance(pool, _Pool)
    try:
        market.solve()
    except Infeasible:
        limits = " within the feeder's limits" * bool(market.limits)
        raise NoBaseline("infeasible", if_infeasible + limits) from None
    except (SolverError, PowerFlowError) as error:
        raise NoBaseline("not_converged", str(error)) from None
    plans = {
        agent.id: Dispatch(
            devices={name: device_record(one) for name, one in owner.devices.items()}, grid_kw=[]
        )
        for agent, owner in zip(market.agents, market.owners, strict=True)
    }
    sold = denoised(market.sale.value, scenario)
    trades = []
    if sold.any():
        price = -pool.balance.dual_value * market.money / scenario.horizon.hours
        trades = _trades(scenario, market.agents, sold, price, np.full(len(sold), scenario.market.trade_fee))
    return _booked(scenario, plans, market.bus_prices(), outside, trades)


def _trades(
    scenario: MarketScenario, agents: Sequence[Agent], sold: Floats, price: Floats, flat: Floats
) -> list[Trade]:
    trades, fees, none = [], own_fees(scenario), np.zeros(scenario.horizon.intervals)
    for agent, kw, fee in zip(agents, sold, flat.tolist(), strict=True):
        selling, buying = fees[agent.id]
        ways = Way((selling, none), (none, none)), Way((none, buying), (none, none))
        link = PreferredLink((agent.id, _POOL), fee, (0.0, 0.0), (True, True), ways)
        trades.append(Trade(link, kw, price))
    return trades


def _booked(
    scenario: MarketScenario,
    plans: dict[str, Dispatch],
    bus_prices: Floats | None,
    outside: Collection[str],
    trades: Sequence[Trade] = (),
) -> Clearing:
    accounts = [
        Account(agent, scenario, plans.get(agent.id) or outside_plan(agent, scenario))
        for agent in scenario.agent
    ]
    enter(scenario, accounts, trades, bus_prices)
    for account in accounts:
        account.cover()
    return Clearing(scenario, accounts, trades, outside, {}, {}, bus_prices)
