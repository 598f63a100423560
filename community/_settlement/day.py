"""What billing needs to know of one cleared market. It is small, so that a month of them fits in memory.

Arrays are [members, intervals] unless they say otherwise. Feeding in is positive, and so is paying.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import NamedTuple, Self

import numpy as np

from peerwatt.agents._market.outside import outside_plan
from peerwatt.netmanager._market.physics import Physics
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.outcome._clock import clock
from peerwatt.outcome._market.accounts import Account, Trade, enter
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.outcome._market.physics import FeederState
from peerwatt.protocol._program import Flags, Floats, Indices
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.billing import STAND_IN
from peerwatt.scenario._market.partners import LinkCost, link_costs
from peerwatt.scenario._market.schema import Agent, MarketScenario
from peerwatt.schema._values import spread


class Sales(NamedTuple):
    """One entry for each signed trade and interval. Parties are positions among the market's agents."""

    seller: Indices
    buyer: Indices
    interval: Indices
    kw: Floats
    price: Floats

    @classmethod
    def of(cls, scenario: MarketScenario, trades: Iterable[Trade]) -> Self:
        position, rows = {agent.id: at for at, agent in enumerate(scenario.agent)}, [np.zeros((5, 0))]
        for trade in trades:
            (at,), (one, other) = np.nonzero(trade.kw), (position[end] for end in trade.link.ends)
            seller = np.where(trade.kw[at] > 0, one, other)
            rows.append(np.array([seller, one + other - seller, at, np.abs(trade.kw[at]), trade.price[at]]))
        seller, buyer, interval, kw, price = np.hstack(rows)
        return cls(seller.astype(np.intp), buyer.astype(np.intp), interval.astype(np.intp), kw, price)


@dataclass(frozen=True)
class MarketDay:
    label: str
    run_id: str
    scenario: MarketScenario
    """Without its look-ahead."""
    members: Sequence[Agent]
    scheduled: Floats
    """[members, intervals, kW and kvar]"""
    network_price: Floats
    promised: Flags
    """[members]: whether each had an agent in the market."""
    sales: Sales
    fee: Floats
    """[members]: on a shared kWh. It is the mean of the fees on the member's links."""
    bills: Sequence[dict[str, float]]
    """Of the market, for each member that had an agent."""
    bus_prices: Floats | None = None

    @classmethod
    def of(cls, clearing: Clearing, label: str, run_id: str, links: Sequence[LinkCost] | None = None) -> Self:
        """A member's own clearing has only its own account, and it gives its own `links`."""
        clearing = clearing.fixed
        scenario, accounts = clearing.scenario, {one.agent.id: one for one in clearing.accounts}
        members = scenario.members if links is None else [one.agent for one in clearing.accounts]
        own = [accounts.get(agent.id) or _metered_only(agent, clearing) for agent in members]
        parties = [agent.id if agent.id in accounts else STAND_IN for agent in members]
        return cls(
            label,
            run_id,
            scenario,
            members,
            np.array([account.injection for account in own]),
            np.array([account.network_price[:, 0] for account in own]),
            np.array([agent.id in accounts and agent.id not in clearing.outside for agent in members]),
            Sales.of(scenario, clearing.trades),
            mean_fees(scenario, parties, links),
            [clearing.bills[id] | {"to_pay": clearing.to_pay(id)} for id in parties if id in accounts],
            clearing.bus_prices,
        )

    @cached_property
    def ids(self) -> list[str]:
        return [agent.id for agent in self.members]

    @property
    def scheduled_kw(self) -> Floats:
        return self.scheduled[:, :, 0]

    @cached_property
    def parties(self) -> Indices:
        """[members]: the agent that traded for each."""
        position = {agent.id: at for at, agent in enumerate(self.scenario.agent)}
        return np.array([position.get(id, position.get(STAND_IN, 0)) for id in self.ids])

    @property
    def month(self) -> str:
        return clock(self.scenario.horizon, 0)[:7]

    def by_member(self, tariffs: Iterable[Grid]) -> tuple[Floats, Floats]:
        """Their buy prices and their sell prices."""
        count = self.scenario.horizon.intervals
        buy, sell = np.array(
            [[spread(one.buy_price, count), spread(one.sell_price, count)] for one in tariffs]
        ).transpose(1, 0, 2)
        return buy, sell

    def flow(self, kw: Floats) -> FeederState | None:
        """With the scheduled reactive power. None with no feeder, or if it cannot carry this."""
        if (feeder := self.scenario.feeder) is None:
            return None
        # The members with only a meter are on the feeder already, as they were forecast.
        agents = {agent.id for agent in self.scenario.agent}
        counted = np.array([id not in agents for id in self.ids])[:, None] * self.scheduled_kw
        physics = Physics(feeder, kw.shape[1])
        total = physics.background.copy()
        points = [feeder.point(agent.bus, agent.phase) for agent in self.members]
        np.add.at(total.transpose(2, 0, 1), points, np.stack([kw - counted, self.scheduled[:, :, 1]], axis=1))
        try:
            return FeederState(feeder, physics.judge.solve(*total), physics.judge.limited)
        except PowerFlowError:
            return None

    def breaches(self, state: FeederState | None) -> list[str]:
        if self.scenario.feeder and state is None:
            return ["the power flow of the metered power has no solution"]
        return state.breaches() if state else []


def mean_fees(
    scenario: MarketScenario, ids: Sequence[str], links: Sequence[LinkCost] | None = None
) -> Floats:
    fees = defaultdict(list)
    if scenario.market.distance_fee:
        for link in link_costs(scenario) if links is None else links:
            for end in link.ends:
                fees[end].append(link.fee)
    return np.array([fmean(fees[id] or [scenario.market.trade_fee]) for id in ids])


def label_of(scenario: MarketScenario, number: int) -> str:
    return clock(scenario.horizon, 0)[:16].removesuffix(" 00:00") or f"day {number}"


def _metered_only(member: Agent, clearing: Clearing) -> Account:
    account = Account(member, clearing.scenario, outside_plan(member, clearing.scenario))
    enter(clearing.scenario, [account], (), clearing.bus_prices)
    return account
