"""The trades of the central problem."""

from collections.abc import Collection, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.scenario._market.partners import link_costs
from peerwatt.scenario._market.scales import price_scale
from peerwatt.scenario._market.schema import Agent, MarketScenario

_CHEAPEST = 4
"""Each agent starts with this many of its cheapest links."""


class CentralTrades:
    """One variable for each admitted (seller, buyer, interval). Reduced costs show which must be admitted."""

    def __init__(
        self, scenario: MarketScenario, agents: Sequence[Agent], cut: Collection[tuple[str, str]]
    ) -> None:
        position = {agent.id: number for number, agent in enumerate(agents)}
        gone = set(map(frozenset, cut))
        arcs = [
            (position[link.ends[side]], position[link.ends[1 - side]], link.total)
            for link in link_costs(scenario)
            if frozenset(link.ends) not in gone and all(end in position for end in link.ends)
            for side in (0, 1)
            if link.may_sell[side]
        ]
        seller, buyer, cost = np.array(arcs).reshape(-1, 3).T
        self._seller, self._buyer = seller.astype(int), buyer.astype(int)
        self._linear = scenario.horizon.hours * cost
        self._typical = scenario.horizon.hours * price_scale(scenario)
        curvature = np.array([agent.trader.cost_quadratic if agent.trader else 0.0 for agent in agents])
        self._quadratic = scenario.horizon.hours * (curvature[self._seller] + curvature[self._buyer])
        self._admitted = np.zeros((len(arcs), scenario.horizon.intervals), dtype=bool)
        for agent in range(len(agents)):
            for end in (self._seller, self._buyer):
                own = np.flatnonzero(end == agent)
                after = (self._seller[own] + self._buyer[own] - 2 * agent) % len(agents)
                self._admitted[own[np.lexsort((after, self._linear[own]))[:_CHEAPEST]]] = True
        self._admitted[self._quadratic > 0] = True
        self._prunings = 3

    def model(self, sale: cp.Expression) -> tuple[cp.Expression | float, list[cp.Constraint]]:
        """The trades' cost, and constraints that tie them to each agent's net sale [agents, intervals]."""
        arc, interval = np.nonzero(self._admitted)
        if not len(arc):
            self._balance = cp.vec(sale, order="C") == 0
            return 0.0, [self._balance]
        kw = cp.Variable(len(arc))
        rows = np.r_[self._seller[arc], self._buyer[arc]] * sale.shape[1] + np.tile(interval, 2)
        signs = np.repeat([1.0, -1.0], len(arc))
        incidence = sp.csc_array((signs, (rows, np.tile(np.arange(len(arc)), 2))), (sale.size, len(arc)))
        self._balance = incidence @ kw == cp.vec(sale, order="C")
        cost = self._linear[arc] @ kw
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
        reduced = (self._linear[:, None] + marginal[self._seller] - marginal[self._buyer]) / self._typical
        complete = not (reduced[~self._admitted] < -1e-5).any()
        if not complete and self._prunings:
            self._prunings -= 1
            self._admitted &= reduced < 1e-2
        if not complete:
            self._admitted |= reduced < 1e-4
        return complete

    def admit_all(self) -> bool:
        """True if that changed anything."""
        changed = not self._admitted.all()
        self._admitted[:] = True
        return changed
