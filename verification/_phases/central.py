"""The yardstick: one planner who owns every device, knows the whole day, and balances it at least cost.

It takes absent agents as they were. Its cost is that of a convex problem, and so a lower bound: each
interval's mean keeps one sign, and a store may charge and discharge at once.
"""

import warnings
from collections.abc import Collection
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from peerwatt.agents._phases.planner import Planner
from peerwatt.devices._model import value_of
from peerwatt.netmanager._phases.book import rounding_kw
from peerwatt.netmanager._phases.flow import background_requests
from peerwatt.outcome._phases.day import Day
from peerwatt.protocol._program import Floats
from peerwatt.scenario._phases.schema import price_scale
from peerwatt.solvers._solution import SolverError

_MOST_NODES = 20_000  # More leave it open less often whether balance was possible, and take longer.


@dataclass(frozen=True)
class Central:
    cost: float
    exclusive: bool
    """Whether no store charges and discharges at once. If one does, no real schedule may reach the cost."""
    balanced: bool | None
    """Whether some real schedule balances every interval. None if the search could not tell."""
    least_money: float
    """A difference in cost is never measured against less than this."""


def solve_central(day: Day, absent: Collection[str] = ()) -> Central:
    """Where the run left a remainder, the planner first finds the least that it must leave itself."""
    problem = _Problem(day, absent)
    means, remainder_kw = day.after_kw.mean(axis=1), day.remainder_kw
    balanced: bool | None = True
    if remainder_kw.any():
        means, remainder_kw, balanced = problem.best_balance()
    cost = problem.least_cost(means, remainder_kw)
    at_once = max((np.minimum(*map(value_of, pair)).max() for pair, _ in problem.pairs), default=0.0)
    return Central(cost, bool(at_once <= 1e-4 * problem.kw), balanced, 1e-3 * problem.money)


class _Problem:
    def __init__(self, day: Day, absent: Collection[str]) -> None:
        self._day, self._band = day, day.band
        requests, self._cost = cp.Constant(background_requests(day.scenario)), cp.Constant(0.0)
        self._constraints, self.pairs = [], []
        self._most_kw = float(np.abs(day.after_kw).max())
        for name, agent in day.agents.items():
            if name in absent:
                requests, self._cost = requests - agent.after.phases_kva.real, self._cost + agent.after.cost
                continue
            models = [device.model for device in agent.planner.form.devices]
            injections = cp.vstack([model.p for model in models])
            requests -= injections.T @ agent.planner.form.shares
            self._cost += sum(model.cost for model in models) + _bill(
                agent.planner, cp.sum(injections, axis=0)
            )
            self._constraints += [constraint for model in models for constraint in model.constraints]
            self.pairs += [(model.exclusive, model.exclusive_max_kw) for model in models if model.exclusive]
            self._most_kw += 2 * agent.planner.agent.size_kw()
        totals = cp.Variable(day.after_kw.shape)
        self._constraints.append(totals == requests)
        self._mean = cp.sum(totals, axis=1) / 3
        self._apart = [cp.abs(totals[:, phase] - self._mean) for phase in range(3)]
        self.kw = max(float(np.abs(day.before_kw).max()), 1e-3)
        self.money = self.kw * price_scale(day.scenario.tariff) * day.scenario.horizon.hours
        self._rounding_kw = 3 * rounding_kw(day.scheduled_kw)

    def best_balance(self) -> tuple[Floats, Floats, bool | None]:
        """The means and the remainders. Binaries choose each store's mode, and the band's piece."""
        count = len(self._day.after_kw)
        remainder, rules = cp.Variable(count, nonneg=True), []
        for (one, other), (most, other_most) in self.pairs:
            first = cp.Variable(count, boolean=True)
            rules += [one <= most * first, other <= other_most * (1 - first)]
        pieces = self._band.pieces(-1, 1)
        chosen = cp.Variable((len(pieces), count), boolean=True)
        slack = self._band.kappa * 2 * self._most_kw + self._band.floor_kw
        for number, (slope, constant) in enumerate(pieces):
            width = slope * self._mean + constant + remainder + slack * (1 - chosen[number])
            rules += [apart <= width for apart in self._apart]
        problem = cp.Problem(
            cp.Minimize(cp.sum(remainder)), [*self._constraints, *rules, cp.sum(chosen, axis=0) == 1]
        )
        with warnings.catch_warnings(action="ignore"):  # of the node limit
            problem.solve(
                solver=cp.HIGHS,
                mip_max_nodes=_MOST_NODES,
                mip_rel_gap=0.01,
                mip_abs_gap=self._rounding_kw / 10,
            )
        if remainder.value is None:
            return self._day.after_kw.mean(axis=1), self._day.remainder_kw, None
        least = problem.solver_stats.extra_stats.mip_dual_bound
        balanced = True if remainder.value.max() <= self._rounding_kw else False if least > 0 else None
        return value_of(self._mean), value_of(remainder), balanced

    def least_cost(self, means: Floats, remainder_kw: Floats) -> float:
        band = self._band
        by_share = band.kappa * np.abs(means) >= band.floor_kw
        slack = band.floor_kw * ~by_share + remainder_kw + self._rounding_kw
        width = cp.multiply(band.kappa * np.where(means < 0, -1, 1) * by_share, self._mean) + slack
        within = [apart <= width for apart in self._apart]
        problem = cp.Problem(cp.Minimize(self._cost / self.money), self._constraints + within)
        problem.solve(solver=cp.CLARABEL)
        if problem.status != cp.OPTIMAL:
            raise SolverError(f"the central problem is {problem.status}")
        return float(problem.value) * self.money


def _bill(planner: Planner, injection: cp.Expression) -> cp.Expression:
    export, prices = injection - planner.setting.sold_kw, planner.forecast
    rate = (prices.buy - prices.sell)[0] @ cp.neg(export) - prices.sell[0] @ export
    return planner.horizon.hours * rate + planner.agent.contract.fees
