"""The yardstick: one planner who owns every device, knows the whole day, and balances it at least cost.

It is convex, and so a lower bound on any run. It keeps the sign that each interval's mean had in the run,
may leave the remainder that the run left, and takes absent agents as they were.
"""

from collections.abc import Collection
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from peerwatt.agents._phases.planner import Planner
from peerwatt.netmanager._phases.band import rounding_kw
from peerwatt.netmanager._phases.flow import background_requests
from peerwatt.outcome._phases.day import Day
from peerwatt.scenario._phases.schema import price_scale
from peerwatt.solvers._solution import SolverError


@dataclass(frozen=True)
class Central:
    cost: float
    exclusive: bool
    """Whether no store charges and discharges at once. If one does, no real schedule may reach the cost."""


def solve_central(day: Day, absent: Collection[str] = ()) -> Central:
    requests, cost = cp.Constant(background_requests(day.scenario)), cp.Constant(0.0)
    constraints, pairs = [], []
    for name, agent in day.agents.items():
        if name in absent:
            requests, cost = requests - agent.after.phases_kva.real, cost + agent.after.cost
            continue
        models = [device.model for device in agent.planner.form.devices]
        injections = cp.vstack([model.p for model in models])
        requests -= injections.T @ agent.planner.form.shares
        cost += sum(model.cost for model in models) + _bill(agent.planner, cp.sum(injections, axis=0))
        constraints += [constraint for model in models for constraint in model.constraints]
        pairs += [model.exclusive for model in models if model.exclusive]
    power = max(float(np.abs(day.before_kw).max()), 1e-3)
    unit = power * price_scale(day.scenario.tariff) * day.scenario.horizon.hours
    problem = cp.Problem(cp.Minimize(cost / unit), constraints + _balanced(day, requests))
    problem.solve(solver=cp.CLARABEL)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"the central problem is {problem.status}")
    at_once = max((np.minimum(one.value, other.value).max() for one, other in pairs), default=0.0)
    return Central(float(problem.value) * unit, bool(at_once <= 1e-4 * power))


def _bill(planner: Planner, injection: cp.Expression) -> cp.Expression:
    export, prices = injection - planner.setting.sold_kw, planner.forecast
    rate = (prices.buy - prices.sell)[0] @ cp.neg(export) - prices.sell[0] @ export
    return planner.horizon.hours * rate + planner.agent.contract.fees


def _balanced(day: Day, requests: cp.Expression) -> list[cp.Constraint]:
    band, means = day.band, day.after_kw.mean(axis=1)
    by_share = band.kappa * np.abs(means) >= band.floor_kw
    slack = band.floor_kw * ~by_share + day.remainder_kw + 3 * rounding_kw(day.scheduled_kw)
    totals = cp.Variable(day.after_kw.shape)
    mean = cp.sum(totals, axis=1) / 3
    width = cp.multiply(band.kappa * np.where(means < 0, -1, 1) * by_share, mean) + slack
    return [totals == requests, *(cp.abs(totals[:, phase] - mean) <= width for phase in range(3))]
