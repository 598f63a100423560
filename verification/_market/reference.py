"""The central optimum: the whole market as one problem, solved by an interior-point method.

It shares the devices' models with the agents, and nothing else: no ADMM, no OSQP, no tie-break. Three
things are generated as they are needed, until none is missing: trades whose reduced cost is negative,
feeder limits that an AC power flow finds broken, and the exclusive modes of stores and meters.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.outside import outside_plan
from peerwatt.agents._market.owner import idle_plan, owner_model
from peerwatt.devices._model import value_of
from peerwatt.netmanager._market.convexity import only_local
from peerwatt.netmanager._market.prices import BusPrices
from peerwatt.outcome._market.accounts import Account, Trade, enter
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.scales import power_scale, price_scale
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.solvers._compile import minimise
from peerwatt.solvers._solution import SolverError
from peerwatt.verification._market.central_limits import CentralLimits, CentralLosses
from peerwatt.verification._market.central_modes import CentralModes
from peerwatt.verification._market.central_trades import central_trades

_PASSES = 60


@dataclass(frozen=True)
class Optimum:
    cost: float
    bound: float
    """The same, unless the search for modes was cut off. The optimum then lies between the two."""
    injections: dict[str, Floats]
    """[intervals, 2] for each agent in the market."""
    local: bool
    """Whether the feeder's limits may allow a cheaper schedule far from this one."""


class CentralMarket:
    """The market that is left once the agents in `outside` and the `cut` links are taken away.

    Its tolerances are shares of `scale`, which is by default the size of the cost. In the first results,
    those outside followed their idle schedules even with no retailer to serve them. The `standing`
    trades are with those outside, and are taken as they are.
    """

    def __init__(
        self,
        scenario: MarketScenario,
        outside: Collection[str] = (),
        cut: Collection[tuple[str, str]] = (),
        scale: float | None = None,
        *,
        outsiders_idle: bool = False,
        tie_break: float = 0.0,
        standing: Collection[Trade] = (),
    ) -> None:
        feeder, horizon = scenario.managed_feeder, scenario.horizon
        self.scenario, self.kw, self._scale = scenario, power_scale(scenario), scale
        self.money = self.kw * price_scale(scenario) * horizon.hours
        self.agents = [agent for agent in scenario.agent if agent.id not in outside]
        reactive = bool(feeder and feeder.reactive_support)
        model = partial(owner_model, reactive=reactive, metered=scenario.metered)
        self.owners = [model(agent, scenario.grid, horizon) for agent in self.agents]
        self.trades = central_trades(scenario, self.agents, cut, tie_break)
        self.modes = CentralModes([pair for owner in self.owners for pair in owner.exclusive], self.kw)

        idle = [
            Account(
                agent,
                scenario,
                idle_plan(agent, horizon, retailer=bool(scenario.grid))
                if outsiders_idle
                else outside_plan(agent, scenario),
            )
            for agent in scenario.agent
            if agent.id in outside
        ]
        empty = Dispatch(devices={}, grid_kw=[])
        books = [Account(agent, scenario, empty) for agent in self.agents]
        enter(scenario, [*books, *idle], standing, None)
        self._sold_outside = np.array([account.peer_kw for account in books])
        self._outside_cost = sum(one.social_cost for one in idle) + sum(one.trade_cost for one in books)
        self.limits = CentralLimits(scenario, feeder, self.agents, idle) if feeder else None
        self.losses = CentralLosses(scenario, feeder, self.agents) if feeder and scenario.loss_price else None

        shape = len(self.agents), horizon.intervals
        self.sale, self.p, self.q = (cp.Variable(shape) for _ in range(3))
        self.own_cost = cp.sum([owner.cost for owner in self.owners])
        self.own_constraints = [constraint for owner in self.owners for constraint in owner.constraints]
        totals = {"sale": self.sale, "p": self.p, "q": self.q}
        ties = [
            total == cp.vstack([getattr(one, name) for one in self.owners]) for name, total in totals.items()
        ]
        self.own_constraints, self._sales_tie = self.own_constraints + ties, ties[0]

    def solve(self, *, search: bool = True) -> Optimum:
        """Leaves the best schedule in the variables. Without `search`, clashing modes are only rounded."""
        relaxed = self._settle()
        negligible = self._share(3e-5, relaxed)
        cost, bound = self.modes.separate(
            relaxed, self._settle, self._search, negligible if search else np.inf
        )
        injections = np.stack([self.p.value, self.q.value], axis=2)
        ids = [agent.id for agent in self.agents]
        local = False
        if self.limits and (prices := self.bus_prices()) is not None:
            local = only_local(self.scenario, prices, self.limits.around[1].loading)
        by_agent = dict(zip(ids, injections, strict=True))
        return Optimum(cost + self._outside_cost, bound + self._outside_cost, by_agent, local)

    def solve_from(self, injections: Mapping[str, Floats]) -> Optimum:
        """Solves again, with the feeder's limits first linearised at these injections."""
        assert self.limits
        self.limits.update(*np.array([injections[agent.id] for agent in self.agents]).transpose(2, 0, 1))
        self.limits.loosen()
        if self.losses:
            self.losses.update(*self.limits.around)
        self.modes.fixed = []
        return self.solve()

    def bus_prices(self) -> Floats | None:
        """As `BusPrices.columns`, if there is a feeder."""
        feeder, horizon = self.scenario.feeder, self.scenario.horizon
        if feeder is None:
            return None
        prices = BusPrices.zeros((horizon.intervals, 2, len(feeder.points)))
        if self.limits:
            voltage, congestion = self.limits.shadow_prices() * self.money / horizon.hours
            losses = self.losses.slopes() / horizon.hours if self.losses else prices.loss
            prices = BusPrices(voltage, congestion, losses)
        return prices.columns

    @property
    def marginal_prices(self) -> Floats:
        """[agents, intervals]: what a further kWh for its peers would cost each."""
        return np.asarray(self._sales_tie.dual_value * self.money / self.scenario.horizon.hours)

    def cost_without_links(self) -> float:
        """Cuts every link and solves again, from the limits met so far and a hundred times less finely."""
        self.trades.cut_all()
        self.modes.fixed, self._scale = [], self._scale and 100 * self._scale
        if self.limits:
            self.limits.loosen()
        return self.solve().cost

    def _share(self, share: float, cost: float) -> float:
        """No finer than the solver can tell."""
        size = max(abs(cost), self.money)
        return max(share * (self._scale or size), 1e-7 * size)

    def _settle(self) -> float:
        """Solves until no trade and no limit is missing and the cost stands still."""
        last = np.inf
        for _ in range(_PASSES):
            try:
                cost, doubt = self._solve_once([])
            except SolverError:
                if self.trades.admit_all():
                    continue
                raise
            complete = self.trades.price_out(self.money)
            if self.limits:
                complete &= self.limits.update(self.p.value, self.q.value)
                if self.losses:
                    cost += self.losses.update(*self.limits.around)
                linearised = self.limits.binding or self.losses is not None
                complete &= not linearised or abs(cost - last) <= self._share(2e-5, cost)
            if complete and doubt:
                raise SolverError("the central solver came only near the optimum")
            if complete:
                return cost
            last = cost
        raise SolverError(f"the feeder's limits did not settle in {_PASSES} passes")

    def _search(self, integer: list[cp.Constraint], negligible: float) -> tuple[float, float]:
        """No prices show which trades an integer problem lacks, so its bound needs them all."""
        self.trades.admit_all()
        return self._solve_once(integer, negligible)

    def _solve_once(self, integer: list[cp.Constraint], negligible: float = 0.0) -> tuple[float, float]:
        trade_cost, trade_constraints = self.trades.model(self.sale - self._sold_outside)
        cost = self.own_cost + trade_cost
        constraints = [*self.own_constraints, *trade_constraints, *self.modes.fixed, *integer]
        steadying: cp.Expression | float = 0.0
        if self.limits:
            steadying, limit_constraints = self.limits.model(self.p, self.q)
            constraints += limit_constraints
        if self.losses:
            change, flows = self.losses.model(self.p, self.q)
            steadying, constraints = steadying + change / self.money, constraints + flows
        doubt = minimise(cost / self.money + steadying, constraints, self.kw, negligible / self.money)
        return float(value_of(cost)), doubt * self.money
