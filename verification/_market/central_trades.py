"""The trades of the central problem: link by link, or as one pool where all links are alike."""

from collections.abc import Collection, Iterator, Sequence
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.scenario._market.partners import is_pool, link_costs, own_fees
from peerwatt.scenario._market.scales import price_scale
from peerwatt.scenario._market.schema import Agent, MarketScenario

Sale: TypeAlias = tuple[int, int, int, float]
"""The positions of a seller and a buyer, an interval and the kW."""

_CHEAPEST = 4
"""Each agent starts with this many of its cheapest links. More enlarge the problem, and fewer add passes."""


class LinkTrades:
    """One variable for each admitted (seller, buyer, interval). Reduced costs show which must be admitted."""

    def __init__(
        self,
        scenario: MarketScenario,
        agents: Sequence[Agent],
        cut: Collection[tuple[str, str]],
        tie_break: float,
    ) -> None:
        position = {agent.id: number for number, agent in enumerate(agents)}
        gone = set(map(frozenset, cut))
        arcs = [
            (position[link.ends[side]], position[link.ends[1 - side]], link.total_when(side))
            for link in link_costs(scenario)
            if frozenset(link.ends) not in gone and all(end in position for end in link.ends)
            for side in (0, 1)
            if link.may_sell[side]
        ]
        self._seller, self._buyer = np.array([arc[:2] for arc in arcs], dtype=int).reshape(-1, 2).T
        cost = np.empty((len(arcs), scenario.horizon.intervals if scenario.market.has_preferences else 1))
        for row, arc in zip(cost, arcs, strict=True):
            row[:] = arc[2]
        linear = scenario.horizon.hours * (cost + 2 * tie_break)
        self._linear = np.broadcast_to(linear, (len(arcs), scenario.horizon.intervals))
        self._typical = scenario.horizon.hours * price_scale(scenario)
        curvature = np.array([agent.trader.cost_quadratic if agent.trader else 0.0 for agent in agents])
        self._quadratic = scenario.horizon.hours * (curvature[self._seller] + curvature[self._buyer])
        self._admitted = np.zeros((len(arcs), scenario.horizon.intervals), dtype=bool)
        for agent in range(len(agents)):
            for end in (self._seller, self._buyer):
                own = np.flatnonzero(end == agent)
                after = (self._seller[own] + self._buyer[own] - 2 * agent) % len(agents)
                order = np.lexsort(np.broadcast_arrays(after[:, None], linear[own]), axis=0)
                self._admitted[own[order[:_CHEAPEST]], np.arange(scenario.horizon.intervals)] = True
        self._admitted[self._quadratic > 0] = True
        self._prunings = 3

    def model(self, sale: cp.Expression) -> tuple[cp.Expression | float, list[cp.Constraint]]:
        """The trades' cost, and constraints that tie them to each agent's net sale [agents, intervals]."""
        arc, interval = np.nonzero(self._admitted)
        self._kw = None
        if not len(arc):
            self._balance = cp.vec(sale, order="C") == 0
            return 0.0, [self._balance]
        self._kw = kw = cp.Variable(len(arc))
        rows = np.r_[self._seller[arc], self._buyer[arc]] * sale.shape[1] + np.tile(interval, 2)
        signs = np.repeat([1.0, -1.0], len(arc))
        incidence = sp.csc_array((signs, (rows, np.tile(np.arange(len(arc)), 2))), (sale.size, len(arc)))
        self._balance = incidence @ kw == cp.vec(sale, order="C")
        cost = self._linear[arc, interval] @ kw
        if self._quadratic.any():
            cost += self._quadratic[arc] @ cp.square(kw)
        return cost, [self._balance, kw >= 0]

    def price_out(self, money: float) -> bool:
        """Admits the trades that would pay at the last solution's prices. True if there were none.

        `money` is the unit of the objective that was solved.
        """
        if self._admitted.all() or self._balance.dual_value is None:
            return True
        marginal = money * np.reshape(self._balance.dual_value, (-1, self._admitted.shape[1]))
        reduced = (self._linear + marginal[self._seller] - marginal[self._buyer]) / self._typical
        complete = not (reduced[~self._admitted] < -1e-5).any()
        if not complete and self._prunings:
            self._prunings -= 1
            self._admitted &= reduced < 1e-2
        if not complete:
            self._admitted |= reduced < 1e-4
        return complete

    def cut_all(self) -> None:
        self._admitted = self._admitted[:0]

    def admit_all(self) -> bool:
        """True if that changed anything."""
        changed = not self._admitted.all()
        self._admitted[:] = True
        return changed

    def sales(self) -> Iterator[Sale]:
        arc, interval = np.nonzero(self._admitted)
        kw = np.zeros(0) if self._kw is None else self._kw.value
        return zip(*(x.tolist() for x in (self._seller[arc], self._buyer[arc], interval, kw)), strict=True)


class PoolTrades:
    """Sales add up to zero, and each kWh bears the fee at either end. It grows with the agents alone."""

    def __init__(self, scenario: MarketScenario, agents: Sequence[Agent], tie_break: float) -> None:
        fees = own_fees(scenario)
        self._fees = scenario.horizon.hours * np.stack([fees[agent.id] for agent in agents], axis=1)
        self._cost, self._open = scenario.horizon.hours * (scenario.market.trade_fee + tie_break), True

    def model(self, sale: cp.Expression) -> tuple[cp.Expression | float, list[cp.Constraint]]:
        self._sale = sale
        if not self._open:
            return 0.0, [sale == 0]
        cost = self._cost * cp.sum(cp.abs(sale)) if self._cost else 0.0
        if self._fees.any():
            cost += cp.sum(
                cp.multiply(self._fees[0], cp.pos(sale)) + cp.multiply(self._fees[1], cp.neg(sale))
            )
        return cost, [cp.sum(sale, axis=0) == 0]

    def price_out(self, money: float) -> bool:
        return True

    def cut_all(self) -> None:
        self._open = False

    def admit_all(self) -> bool:
        return False

    def sales(self) -> Iterator[Sale]:
        """Sellers fill the buyers in turn, which takes fewer trades than there are agents."""
        for interval, kw in enumerate(self._sale.value.T):
            sold, bought = kw.clip(min=0).cumsum(), (-kw).clip(min=0).cumsum()
            cuts = np.union1d(sold, np.r_[0.0, bought]).clip(max=min(sold[-1], bought[-1]))
            sellers, buyers = (np.searchsorted(side, cuts[1:]).tolist() for side in (sold, bought))
            for seller, buyer, part in zip(sellers, buyers, np.diff(cuts).tolist(), strict=True):
                yield seller, buyer, interval, part


def central_trades(
    scenario: MarketScenario, agents: Sequence[Agent], cut: Collection[tuple[str, str]], tie_break: float
) -> LinkTrades | PoolTrades:
    """`tie_break` is a further cost of a kWh at each end."""
    if is_pool(scenario) and not cut:
        return PoolTrades(scenario, agents, tie_break)
    return LinkTrades(scenario, agents, cut, tie_break)
