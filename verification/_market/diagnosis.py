"""Names what makes a market infeasible, by solving it with its balances and limits free to give way."""

from collections.abc import Collection

import cvxpy as cp
import numpy as np

from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.solvers._compile import minimise
from peerwatt.solvers._solution import Infeasible, SolverError
from peerwatt.verification._market.reference import CentralMarket

_PASSES = 12


def diagnose(scenario: MarketScenario, outside: Collection[str], cut: Collection[tuple[str, str]]) -> str:
    """The cause, or nothing if the market is feasible as far as can be told."""
    market = CentralMarket(scenario, outside, cut)
    market.trades.admit_all()
    try:
        return _own_limits(market) or _balance(market) or _feeder_limits(market)
    except PowerFlowError as error:
        return str(error)
    except SolverError:
        return ""


def _own_limits(market: CentralMarket) -> str:
    for agent, owner in zip(market.agents, market.owners, strict=True):
        for name, device in owner.devices.items():
            try:
                if device.constraints:
                    minimise(cp.Constant(0), list(device.constraints), market.kw)
            except Infeasible:
                return f"agent {agent.id} cannot meet the limits of its own {name}"
        try:
            if owner.limits:
                minimise(cp.Constant(0), owner.constraints, market.kw)
        except Infeasible:
            return f"the devices of agent {agent.id} cannot keep to its {' and '.join(owner.limits)}"
    return ""


def _balance(market: CentralMarket) -> str:
    if market.scenario.grid and not any(agent.trader for agent in market.agents):
        return ""
    missing = cp.Variable(market.sale.shape)
    _, trading = market.trades.model(market.sale + missing)
    minimise(cp.sum_squares(missing) / market.kw**2, [*market.own_constraints, *trading], market.kw)
    if np.abs(missing.value).max() < 1e-3 * market.kw:
        return ""
    interval = np.abs(missing.value).sum(axis=0).argmax()
    column = missing.value[:, interval]
    sign = np.sign(column[np.abs(column).argmax()])
    # The solver spreads the gap over all who trade together. The one who causes most of it is named.
    affected = sign * column > 1e-4 * market.kw
    agent = market.agents[np.where(affected, -sign * market.p.value[:, interval], -np.inf).argmax()]
    what = "demand that nobody can supply" if sign > 0 else "output that nobody can take"
    kw = abs(column[affected].sum())
    return f"agent {agent.id} has {what}: the market is {kw:.4g} kW out in interval {interval}"


def _feeder_limits(market: CentralMarket) -> str:
    limits = market.limits
    if limits is None:
        return ""
    trading = [] if market.scenario.grid else market.trades.model(market.sale)[1]
    constraints = [*market.own_constraints, *trading]
    minimise(cp.sum_squares(market.p) / market.kw**2, constraints, market.kw)
    cause = ""
    for _ in range(_PASSES):
        if limits.update(market.p.value, market.q.value):
            return ""
        names = limits.names()
        excess = cp.Variable(len(names))
        steadying, held = limits.model(market.p, market.q, excess)
        objective = 100 * cp.sum(excess) / market.kw + steadying
        minimise(objective, [*constraints, *held, excess >= 0], market.kw)
        worst = excess.value.argmax()
        cause = f"no schedule meets {names[worst]}" if excess.value[worst] > 1e-4 * market.kw else ""
    return cause
