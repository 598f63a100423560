import numpy as np
import pytest
from model_samples import cleared, market
from scenario_samples import only_problem
from scipy.optimize import linprog, minimize_scalar
from scipy.special import logsumexp

from peerwatt.devices._uncertain import Uncertainty, committed_renewable, wasserstein_radius
from peerwatt.schema._values import Horizon

SAMPLES = 50 * np.random.default_rng(1).beta(4, 2, (12, 1))
GRID = {"buy_price": 0.3, "sell_price": 0.1}


def miss(method, committed):
    """The model's cost of committing this much, at a penalty of 1."""
    spec = Uncertainty(samples=SAMPLES.tolist(), penalty=1.0, method=method, min_kw=0.0, max_kw=60.0)
    model = committed_renewable(spec, SAMPLES[0], Horizon(intervals=1))
    model.p.value = np.array([committed])

    def cost(slope):
        if method == "exact":
            model.decisions["wasserstein_slope_kw"].value = np.array([slope])
        return float(model.cost.value)

    return (
        minimize_scalar(cost, bounds=(0, 60), options={"xatol": 1e-7}).fun if method == "exact" else cost(0)
    )


def worst_expectation(committed, loss=np.square):
    """The primal problem: move each sample's mass over a grid, within the radius."""
    samples, count = SAMPLES[:, 0], len(SAMPLES)
    points = np.r_[np.linspace(0, 60, 31), samples]
    moved = np.abs(samples[:, None] - points).reshape(1, -1)
    masses = np.kron(np.eye(count), np.ones(len(points)))
    gain = np.tile(loss(committed - points), count)
    return -linprog(-gain, moved, wasserstein_radius(SAMPLES, 0.95), masses, np.full(count, 1 / count)).fun


@pytest.mark.parametrize("committed", [5.0, 30.0, 42.0, 58.0])
def test_the_exact_form_is_the_worst_distribution_and_the_light_form_bounds_it(committed):
    exact = miss("exact", committed)
    assert exact == pytest.approx(worst_expectation(committed), rel=1e-5)
    assert miss("sample_average", committed) == pytest.approx(np.mean((committed - SAMPLES) ** 2))
    assert miss("worst_case", committed) == pytest.approx(max(committed, 60 - committed) ** 2)
    assert (
        miss("sample_average", committed)
        < exact
        < min(miss("light", committed), miss("worst_case", committed))
    )


def test_the_radius_is_the_papers():
    squares = (SAMPLES[:, 0] - SAMPLES.mean()) ** 2

    def bound(log_rate):
        rate = np.exp(log_rate)
        return 2 * np.sqrt((1 + logsumexp(rate * squares, b=1 / len(squares))) / (2 * rate))

    diameter = minimize_scalar(bound, bounds=(-12, 5)).fun
    assert wasserstein_radius(SAMPLES, 0.95) == pytest.approx(diameter * np.sqrt(np.log(20) / 12), rel=1e-3)


def test_the_radius_shrinks_with_samples_and_grows_with_confidence():
    draws = np.random.default_rng(2).uniform(0, 50, (640, 30))
    radii = [wasserstein_radius(draws[:count], 0.95).mean() for count in (10, 40, 160, 640)]
    assert np.array(radii[1:]) / radii[:-1] == pytest.approx(0.5, abs=0.06)
    assert (wasserstein_radius(draws, 0.99) > wasserstein_radius(draws, 0.9)).all()
    assert wasserstein_radius(np.zeros((10, 1)), 0.95) == 0


def plant(**uncertainty):
    samples = np.column_stack([SAMPLES, np.zeros(12)])  # noon and night
    pv = {"kw": [35, 0], "uncertainty": {"samples": samples, "penalty": 0.02, **uncertainty}}
    agents = [{"id": "park", "pv": [pv]}, {"id": "shop", "load": [{"kw": 10}]}]
    return market(agents, 2, grid=GRID)


@pytest.mark.parametrize("method", ["light", "exact", "sample_average", "worst_case"])
def test_a_market_commits_what_is_best_at_its_price(tmp_path, method):
    result = cleared(plant(method=method, min_kw=0, max_kw=[60, 0]), tmp_path, faults=["loss:rate=0.1"])
    noon, night = (row["p_kw"] for row in result.rows("schedule") if row["agent"] == "park")
    best = minimize_scalar(
        lambda kw: 0.02 * miss(method, kw) - 0.1 * kw, bounds=(0, 60), options={"xatol": 0.01}
    )
    assert (noon, night) == pytest.approx((best.x, 0), abs=0.1)


def test_too_few_samples_and_samples_outside_the_support_are_named():
    assert "too few samples" in only_problem(plant, samples=[[1, 0], [2, 0]])
    assert "outside the support" in only_problem(plant, max_kw=20)


@pytest.mark.parametrize("committed", [5.0, 30.0, 42.0, 58.0])
def test_the_robust_shortfall_is_that_of_the_worst_distribution(committed):
    spec = Uncertainty(samples=SAMPLES.tolist(), shortfall_price=1.0, method="exact", min_kw=0.0, max_kw=60.0)
    model = committed_renewable(spec, SAMPLES[0], Horizon(intervals=1))
    model.p.value = np.array([committed])
    assert model.cost.value == pytest.approx(worst_expectation(committed, lambda kw: kw.clip(0)), abs=1e-6)


@pytest.mark.parametrize(("forecast", "committed"), [(30, 28), (12, 10)])
def test_errors_lie_around_the_forecast_and_a_shortfall_costs_the_buy_price(tmp_path, forecast, committed):
    # A further kW earns 0.1, and costs 0.3 on the days that fall short: that pays for one day in five.
    errors = [[kw, 3] for kw in (-6, -2, 0, 1, 4)]
    pv = {"kw": [forecast, 0], "uncertainty": {"errors": errors}}
    result = cleared(
        market([{"id": "park", "pv": [pv]}, {"id": "shop", "load": [{"kw": 5}]}], 2, grid=GRID), tmp_path
    )
    assert [row["p_kw"] for row in result.rows("schedule") if row["agent"] == "park"] == pytest.approx(
        [committed, 0], abs=0.02
    )
    assert result.summary["total_cost"] == pytest.approx(
        0.3 * 4 / 5 - 0.1 * (committed - 5) + 0.3 * 5, abs=0.01
    )


def test_a_shortfall_needs_a_price_where_there_is_no_retailer():
    agents = [{"id": "park", "pv": [{"kw": 3, "uncertainty": {"errors": [[0]] * 5}}]}]
    assert "shortfall_price: is missing" in only_problem(market, agents, 1)
