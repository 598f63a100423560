"""The traps in OSQP, and the compiled problem against cvxpy's own solve."""

import signal
from unittest.mock import Mock

import cvxpy as cp
import numpy as np
import pytest

from peerwatt.agents._market.owner import agent_devices
from peerwatt.devices._model import set_idle, value_of
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon
from peerwatt.solvers._qp import CompiledQP
from peerwatt.solvers._solution import SolverError

HORIZON = Horizon(intervals=4, minutes=30)
EVERYTHING = Agent.model_validate(
    {
        "id": "all",
        "shiftable_load": [{"kw": [1, 2, 1, 0], "max_kw": 3, "kvar_per_kw": 0.2, "shift_cost": 0.01}],
        "load": [{"kw": [1, 2, 3, 4], "kvar": 1, "shed_price": 0.25}],
        "flexible_load": [{"min_kw": 0.5, "max_kw": 3, "utility_linear": 0.3, "utility_quadratic": 0.05}],
        "pv": [{"kw": [0, 2, 4, 1]}],
        "generator": [{"min_kw": 1, "max_kw": 4, "cost_quadratic": 0.02, "min_kvar": 0.2, "max_kvar": 1}],
        "battery": [{"capacity_kwh": 4, "charge_kw": 2, "discharge_kw": 3}],
        "vehicle": [{"capacity_kwh": 10, "charge_kw": 5, "arrival": 1, "departure": 4, "soc_required": 0.8}],
    }
)
ONES = np.ones(2)


def box():
    x = cp.Variable(2)
    return CompiledQP(cp.sum_squares(x), [x >= -5, x <= 5], [x], [x])


def test_changing_prices_and_penalties_match_fresh_solves():
    models, sale = agent_devices(EVERYTHING, HORIZON, reactive=True).values(), cp.Variable(4)
    cost = sum(model.cost for model in models)
    constraints = [c for model in models for c in model.constraints] + [sale == sum(m.p for m in models)]
    compiled, rng = CompiledQP(cost, constraints, [sale], unit=4), np.random.default_rng(0)
    for _ in range(4):
        linear, quadratic = -rng.uniform(0, 0.2, 4), 10 ** rng.uniform(-3, 0, 4)
        fresh = cp.Problem(cp.Minimize(cost + linear @ sale + quadratic @ cp.square(sale) / 2), constraints)
        fresh.solve(cp.CLARABEL)
        assert compiled.solve(linear, quadratic).x[compiled.columns(sale)] == pytest.approx(
            sale.value, abs=1e-3
        )


def test_idle_devices_keep_their_limits_and_match_the_managers_file():
    models = agent_devices(EVERYTHING, HORIZON, reactive=True).values()
    for model in models:
        set_idle(model)
    assert max(np.max(c.violation()) for model in models for c in model.constraints) < 1e-9
    injected = sum(np.column_stack([value_of(model.p), value_of(model.q)]) for model in models)
    assert injected == pytest.approx(EVERYTHING.idle_injection(HORIZON))


def test_crossed_bounds_are_refused_and_not_answered_from_memory():
    qp = box()
    qp.solve(ONES, ONES)
    with pytest.raises(SolverError):
        qp.cap(0 * ONES, ONES)


def test_nan_is_refused_and_poisons_nothing():
    qp = box()
    with pytest.raises(SolverError):
        qp.solve(np.array([np.nan, 0]), ONES)
    assert qp.solve(-3 * ONES, ONES).x == pytest.approx(ONES, abs=1e-5)


def test_an_infeasible_solve_says_so_and_the_next_one_is_right(capfd):
    qp = box()
    qp.cap(-6 * ONES)
    assert not qp.solve(ONES, ONES).feasible
    qp.cap(-2 * ONES)
    assert qp.solve(ONES, ONES).x == pytest.approx(-2 * ONES, abs=1e-5)
    assert capfd.readouterr().out == ""


def test_an_interrupt_in_the_middle_of_a_solve_is_not_lost():
    x = cp.Variable(2)
    qp = CompiledQP(cp.sum(x), [x >= 0, x <= 1], [x])
    native = qp._solver._solver

    def interrupted():
        """OSQP puts in a handler of its own, which forgets a signal that comes too late."""
        ours = signal.signal(signal.SIGINT, lambda *_: None)
        signal.raise_signal(signal.SIGINT)
        signal.signal(signal.SIGINT, ours)
        return native.solve()

    qp._solver._solver = Mock(wraps=native, solve=interrupted, info=native.info)
    with pytest.raises(KeyboardInterrupt):
        qp.solve(np.zeros(2), np.ones(2))
