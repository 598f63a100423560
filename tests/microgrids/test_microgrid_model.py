"""One party's problem: risk, integer rules, and the mixed-integer solve against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from microgrid_samples import chain, column, microgrid, run, scenario, unit
from pytest import approx

from peerwatt.agents._microgrids.brief import briefs
from peerwatt.agents._microgrids.devices import device
from peerwatt.agents._microgrids.risk import expected_excess
from peerwatt.scenario._microgrids.schema import Unit
from peerwatt.schema._values import Horizon
from peerwatt.verification._microgrids.verify import solve_centrally


def test_the_risk_curve_bounds_the_samples_own_from_above_and_meets_it_with_enough_pieces():
    errors = np.random.default_rng(0).gamma(2, 10, (30, 2)) - 15
    errors[:, 1] = -np.abs(errors[:, 1])
    for reserve in np.linspace(0, 80, 17):
        exact = np.maximum(errors - reserve, 0).mean(axis=0)
        coarse, fine = (expected_excess(errors, cp.Constant([reserve] * 2), n).value for n in (4, 100))
        assert (coarse >= exact - 1e-9).all()
        assert fine == approx(exact, abs=1e-9)


def test_reserve_is_bought_until_its_price_meets_the_risk_and_is_tested_on_other_days(tmp_path):
    # The days fitted on have errors of 10, 20, 30 and 40 kW. A further kW saves 1/4 for each one above it.
    errors = [[10], [20], [100], [30], [40], [100]]
    mg = microgrid("mg", generator=[unit(reserve_up_price=0.3)], risk={"demand_errors": [errors]})
    result = run(scenario([mg], price=(0.2,), cascade={"draws": 50}), tmp_path)
    assert column(result, "parties.csv", "reserve_up_kw", agent="mg") == approx([30], abs=1e-2)
    assert column(result, "bills.csv", "risk", agent="mg") == approx([2.5], abs=1e-2)
    draws = result.summary["monte_carlo"]
    assert (draws["insecure"], draws["with_shortage"], draws["curtailment_kwh"]) == (0, 50, 0)
    assert draws["energy_not_supplied_kwh"] == approx(70, abs=1e-2)
    # From 50 to 80 kW the generator's cost rises by 6.9.
    assert draws["dispatch_cost"] == approx(17.5 + 9 + 6.9, abs=0.03)


def test_a_draw_that_breaks_a_voltage_limit_is_insecure(tmp_path):
    risk = {"demand_errors": [[[100]] * 6]}
    mg = microgrid("mg", feeder=chain(2, 30.0, v_min_pu=0.96, v_max_pu=1.0), risk=risk)
    draws = run(scenario([mg], price=(0.2,), cascade={"draws": 10}), tmp_path).summary["monte_carlo"]
    assert (draws["insecure"], draws["beyond_network_limits"], draws["with_shortage"]) == (10, 10, 0)


def keeps_its_times(states, was_on, held, up, down):
    runs = [(state, len(list(group))) for state, group in itertools.groupby([was_on] * held + list(states))]
    return all(length >= (up if state else down) for state, length in runs[:-1])


def allowed(model, states, output):
    zero = np.zeros(len(states))
    decisions = dict.fromkeys(model.model.decisions, zero) | {
        "on": np.array(states, float),
        "output_kw": output,
    }
    model.assign(decisions)
    return all(rule.violation().max() < 1e-9 for rules in model.rules.values() for rule in rules)


@pytest.mark.parametrize(("was_on", "held"), [(True, 1), (False, 1), (True, 9)])
def test_up_and_down_times_allow_exactly_the_right_sequences(was_on, held):
    times = {"min_up_hours": 1.5, "min_down_hours": 0.9, "initially_on": was_on, "initial_hours": held / 2}
    model = device("generator", Unit(bus="1", max_kw=10, **times), Horizon(intervals=5, minutes=30))
    for states in itertools.product((False, True), repeat=5):
        assert allowed(model, states, np.zeros(5)) == keeps_its_times(states, was_on, held, up=3, down=2)


@pytest.mark.parametrize(
    ("output", "ok"),
    [([50, 70, 50, 0], True), ([60, 70, 50, 0], False), ([50, 75, 55, 50], False), ([50, 70, 0, 0], False)],
)
def test_ramps_let_a_unit_start_and_stop_at_its_minimum(output, ok):
    ramps = {"ramp_up_kw_per_hour": 20, "ramp_down_kw_per_hour": 20, "initially_on": False}
    model = device("generator", Unit(bus="1", min_kw=50, max_kw=100, **ramps), Horizon(intervals=4))
    assert allowed(model, np.array(output) > 0, np.array(output, float)) == ok


@pytest.mark.parametrize("seed", range(4))
def test_the_central_solve_finds_what_enumeration_finds(seed):
    random = np.random.default_rng(seed)
    price, load = random.uniform(0.1, 0.5, 4), random.uniform(50, 250, 4)
    costs = random.uniform([0.1, 0, 0], [0.3, 8, 5], (2, 3))
    units = [
        unit(min_kw=60, cost_linear=b, cost_fixed=c, start_cost=start, min_up_hours=2, initially_on=False)
        for b, c, start in costs.tolist()
    ]
    central = solve_centrally(
        briefs(scenario([microgrid("mg", load.tolist(), generator=units)], price=price.tolist()))
    )

    best = price @ load  # With no limit on trade, each unit answers to the price by itself.
    for b, c, start in costs:
        output = np.clip((price - b) / 0.002, 60, 200)
        running = 0.001 * output**2 + (b - price) * output + c
        plans = (s for s in itertools.product((0, 1), repeat=4) if keeps_its_times(s, 0, 9, up=2, down=1))
        best += min(running @ s + start * (np.diff(s, prepend=0) > 0).sum() for s in plans)
    assert central.proven
    assert central.cost == approx(best, rel=2e-4)
    assert central.bound == approx(best, rel=2e-4)
