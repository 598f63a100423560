"""Choices of one mode or the other: their searches, and the homes that need them."""

import itertools
import os
import signal
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from model_samples import cleared, market
from pytest import approx
from result_samples import REGRESSIONS

import peerwatt
from peerwatt.agents._market.local import DeviceProblem
from peerwatt.community._homes import operate
from peerwatt.solvers import _clarabel, _compile, _integer
from peerwatt.solvers._solution import Infeasible, SolverError
from peerwatt.solvers._store import cheapest_course

CHARGER = REGRESSIONS / "community/charger-minimum", {"agent.car.vehicle.0.min_charge_kw": 1.38}
INVERTER = REGRESSIONS / "community/hybrid-inverter", {"agent.home.inverter_kw": 5}


@pytest.mark.parametrize("seed", range(20))
def test_the_cheapest_course_is_the_best_of_all(seed):
    random = np.random.default_rng(seed)
    costs = np.where(random.random((5, 4)) < 0.2, np.inf, random.normal(size=(5, 4)))
    low, high = -random.integers(0, 3, 5), random.integers(0, 4, 5)

    def cost(course):
        levels = np.cumsum(np.array(course) - 2)
        return costs[range(5), course].sum() if ((low <= levels) & (levels <= high)).all() else np.inf

    found = cheapest_course(costs, -2, low, high)
    best = min(map(cost, itertools.product(range(4), repeat=5)))
    assert (np.inf if found is None else cost(found)) == approx(best)


@pytest.mark.parametrize("central", [False, True])
def test_a_charger_is_off_or_gives_its_least(tmp_path, central):
    """2 kW in one hour: 1.5 kWh are bought at 0.30, and 1.5 kWh of the other hours' sun are sold at 0.05."""
    result = cleared(peerwatt.load(*CHARGER), tmp_path, simulate=not central, central=central)
    assert result.summary["total_cost"] == approx(0.375, abs=1e-3)
    kw = sorted(-row["p_kw"] for row in result.rows("devices") if row["agent"] == "car")
    assert kw == approx([0, 0, 0, 2], abs=0.01)


def test_pv_and_battery_share_one_inverter(tmp_path):
    """The battery must give 4 kWh, so 3 of the roof's 4 are spilt, and 4 kWh are bought at 0.30."""
    assert cleared(peerwatt.load(*INVERTER), tmp_path).summary["total_cost"] == approx(1.2, abs=1e-3)


@pytest.mark.parametrize(("sun", "battery"), [(4, 1), (7, 0)])
def test_a_home_left_to_itself_keeps_to_its_inverter(sun, battery):
    scenario = peerwatt.load(INVERTER[0], INVERTER[1] | {"agent.home.pv.0.kw": sun})
    day = operate(scenario.agent[0], scenario, {}, {})
    assert (day.kw[0], day.devices["battery_0"].kw[0]) == approx((-3, battery))


@pytest.mark.parametrize(
    ("name", "simulate"),
    [
        pytest.param("slow-24", True),
        pytest.param("slow-night-tariff-96", True, marks=pytest.mark.slow),
        pytest.param("scenario", False, marks=pytest.mark.slow),
    ],
)
def test_a_night_tariff_drops_nobody(tmp_path, monkeypatch, name, simulate):
    monkeypatch.setattr(_integer, "SEARCH_WORK", 10**6)  # A weaker bound only makes the gap look larger.
    result = peerwatt.run(REGRESSIONS / f"honest-home-dropped/{name}.toml", out=tmp_path, simulate=simulate)
    assert (result.status, result.summary["absent"]) == ("converged", [])
    assert peerwatt.verify(result).figures["gap"] <= min(result.summary["proven_gap"], 0.01)


def _with_a_broken_home(monkeypatch):
    solve = DeviceProblem.solve

    def failing(problem, *given):
        if problem._size == 7:
            raise SolverError("it broke")
        return solve(problem, *given)

    monkeypatch.setattr(DeviceProblem, "solve", failing)
    agents = [{"id": "roof", "pv": [{"kw": 3}]}, *({"id": f"h{kw}", "load": [{"kw": kw}]} for kw in (2, 7))]
    return market(agents, grid={"buy_price": 0.3, "sell_price": 0.1})


def test_an_error_of_its_own_is_no_absence(tmp_path, monkeypatch):
    result = peerwatt.run(_with_a_broken_home(monkeypatch), out=tmp_path, simulate=True)
    assert (result.status, result.summary["total_cost"]) == ("not_converged", None)
    assert result.summary["reason"] == "the solver of agent h7 failed: it broke"
    assert not peerwatt.verify(result).ok


def test_verify_says_who_was_left_out(tmp_path, monkeypatch):
    faults = ["crash:agent=h7,round=0"]
    result = cleared(_with_a_broken_home(monkeypatch), tmp_path, faults=faults)
    assert peerwatt.verify(result).figures["absent"] == ["h7"]


def _hard_split(norm):
    weights, x = np.random.default_rng(0).integers(0, 100, (5, 40)), cp.Variable(40, boolean=True)
    return cp.norm(weights @ x - weights.sum(axis=1) // 2, norm)


@pytest.mark.parametrize("norm", [1, 2])
def test_a_search_that_is_cut_off_says_how_far_it_may_be(monkeypatch, norm):
    monkeypatch.setattr(_integer, "SEARCH_WORK", 500)
    monkeypatch.setattr(_integer, "MOST_FOR_SUB_SEARCHES", 0)
    assert _compile.minimise(_hard_split(norm), [], 1.0) > 0


@pytest.mark.parametrize("norm", [1, 2])
def test_ctrl_c_ends_a_search(monkeypatch, norm):
    """The search would take hours, so the signal ends it whenever it comes."""
    monkeypatch.setattr(_integer, "SEARCH_WORK", 10**10)
    problem = _hard_split(norm)
    killer = os.posix_spawnp("sh", ["sh", "-c", f"sleep 1; kill -INT {os.getpid()}"], os.environ)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            _compile.minimise(problem, [], 1.0)
    finally:
        os.waitpid(killer, 0)
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("status", ["AlmostSolved", "AlmostPrimalInfeasible"])
def test_an_almost_answer_bounds_nothing_and_proves_nothing(status):
    answer = SimpleNamespace(status=status, x=[1.0], s=[0.0], z=[0.0], obj_val=1.0, obj_val_dual=1.0)
    found = _clarabel.run(SimpleNamespace(solve=lambda: answer), sp.eye(1), np.ones(1))
    with pytest.raises(SolverError) as caught:
        found.required().certain()
    assert not isinstance(caught.value, Infeasible)
