"""One agent's schedule, offers and commitments, against arithmetic and against the model written in cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from phase_samples import microgrid

from peerwatt.agents._phases.outlook import outlook_from, risk_weighted_cost
from peerwatt.agents._phases.planner import Negotiation, Planner
from peerwatt.scenario._load import parse_scenario
from peerwatt.schema._errors import InputError
from peerwatt.solvers import _lp as lp

LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}
BATTERY = {"capacity_kwh": 20, "charge_kw": 5, "discharge_kw": 5}


def planner_of(devices, intervals=1, buy=0.3, sell=0.1, **sections):
    agents = [{"id": "one", "phase": "a", **devices}]
    scenario = parse_scenario(microgrid(agents, intervals, buy, sell, **sections))
    return Planner(scenario.agent[0], scenario.horizon, scenario.grid, scenario.risk)


def first_interval(planner):
    plan = planner.preliminary()
    return Negotiation(planner, 0, plan, plan)


def on_a(value):
    return value * np.array([1, -0.5, -0.5])


def test_a_generator_starts_where_its_marginal_cost_meets_the_tariff():
    planner = planner_of({"generator": [{"max_kw": 64, "cost_linear": 0.02, "cost_quadratic": 0.002}]})
    assert planner.form.requests(planner.preliminary()) == pytest.approx(np.array([[-20, 0, 0]]))
    assert first_interval(planner).offer(on_a(-0.04)) == pytest.approx([-10, 0, 0])
    assert first_interval(planner).offer(on_a(0.04)) == pytest.approx([10, 0, 0])


def test_a_shiftable_load_moves_to_the_cheap_interval_within_its_limits():
    load = {"kw": 4, "min_kw": 1, "max_kw": 20, "shift_cost": 0.05, "max_shift_kwh": 5}
    planner = planner_of({"shiftable_load": [load]}, 4, buy=[0.4, 0.3, 0.1, 0.12])
    assert planner.form.requests(planner.preliminary())[:, 0] == pytest.approx([1, 2, 9, 4])


def test_a_three_phase_device_cannot_help_and_offers_nothing():
    planner = planner_of({"generator": [{"max_kw": 9, "cost_linear": 0.11, "phase": "abc"}]})
    assert not first_interval(planner).offer(on_a(-5.0)).any()


def test_an_agent_does_not_offer_a_change_against_the_signal_though_it_would_profit():
    planner = planner_of({"pv": [{"kw": 10, "scheduled_kw": 4}]})
    assert not first_interval(planner).offer(on_a(0.05)).any()
    assert first_interval(planner).offer(on_a(-0.05)) == pytest.approx([-6, 0, 0])


def test_a_full_battery_does_not_burn_energy_for_the_bonus():
    planner = planner_of({"battery": [BATTERY | {"soc_start": 0.9}]})
    assert not first_interval(planner).offer(on_a(100.0)).any()


@pytest.mark.parametrize("branches", [1, 1000])
def test_negative_prices_give_the_exclusive_optimum_by_either_method(monkeypatch, branches):
    monkeypatch.setattr(lp, "_MOST_BRANCHES", branches)
    battery = BATTERY | {"charge_efficiency": 0.8, "discharge_efficiency": 0.5}
    planner = planner_of({"battery": [battery]}, 3, buy=-1.0, sell=-1.0)
    plan = planner.form.decisions(planner.preliminary())["battery_0"]
    # Two intervals take in 10 kWh, of which 4 come back in the third.
    assert sorted(np.subtract(plan["charge_kw"], plan["discharge_kw"])) == pytest.approx([-4, 5, 5])
    assert not np.minimum(plan["charge_kw"], plan["discharge_kw"]).any()


@pytest.mark.parametrize(("weight", "price"), [(0, 0.0), (0.5, 0.05), (1, 0.1)])
def test_risk_aversion_raises_the_signal_at_which_load_is_put_off(weight, price):
    """The later price is 0.1 or 0.3, against 0.2 now. The worse half costs 0.1 more."""
    risk = {"weight": weight, "confidence": 0.5, "price_scenarios": [[1, 0.5], [1, 1.5]]}
    load = {"kw": 4, "max_kw": 8}
    negotiation = first_interval(planner_of({"shiftable_load": [load]}, 2, buy=0.2, sell=0.0, risk=risk))
    assert not negotiation.offer(on_a(-max(price - 0.005, 1e-9))).any()
    assert negotiation.offer(on_a(-price - 0.005)) == pytest.approx([-4, 0, 0])


def test_state_goes_forward_from_the_part_that_was_accepted():
    vehicle = BATTERY | LOSSLESS | {"discharge_kw": 0, "departure": 3, "soc_start": 0.5, "soc_required": 0.9}
    planner = planner_of({"vehicle": [vehicle]}, 3, buy=[0.1, 0.2, 0.3], risk={"scenarios": 1})
    negotiation = first_interval(planner)
    assert negotiation.offer(on_a(-0.5)) == pytest.approx([-5, 0, 0])
    commitment = negotiation.commitment(on_a(-0.5), np.array([-3.0, 0, 0]))
    assert planner.form.requests(commitment.plan)[:, 0] == pytest.approx([2, 5, 1])
    assert commitment.gain == pytest.approx(3 * 0.5 - 2 * 0.1 - 1 * 0.2)


def test_an_agent_declines_what_it_cannot_do_or_would_lose_by():
    negotiation = first_interval(planner_of({"load": [{"kw": 5, "shed_price": 1.0}]}))
    assert negotiation.commitment(on_a(-0.71), np.array([-5.0, 0, 0])) is not None
    assert negotiation.commitment(on_a(-0.69), np.array([-5.0, 0, 0])) is None
    assert negotiation.commitment(on_a(-9.0), np.array([-6.0, 0, 0])) is None


def test_a_given_schedule_is_kept_but_for_making_up():
    battery = BATTERY | LOSSLESS | {"scheduled_kw": [0, 2, -2, 0]}
    devices = {"battery": [battery], "pv": [{"kw": 9, "scheduled_kw": 1, "phase": "b"}]}
    planner = planner_of(devices, 4, buy=[0.3, 0.1, 0.5, 0.2], sell=[0.3, 0.1, 0.5, 0.2])
    commitment = first_interval(planner).commitment(on_a(-5.0), np.array([-1.0, 0, 0]))
    assert planner.form.injections(commitment.plan) == pytest.approx(np.array([[1] * 4, [1, 1, -2, 0]]))


def test_a_short_lookahead_makes_up_within_it():
    load = {"kw": 4, "max_kw": 20, "shift_cost": 0.2}
    planner = planner_of({"shiftable_load": [load]}, 3, buy=[0.3, 0.3, 0.2], risk={"lookahead": 1})
    commitment = first_interval(planner).commitment(on_a(-5.0), np.array([-4.0, 0, 0]))
    assert planner.form.requests(commitment.plan)[:, 0] == pytest.approx([0, 8, 4])


def test_a_given_schedule_beyond_the_limits_is_refused():
    with pytest.raises(InputError, match=r"agent\.one\.battery\.0\.scheduled_kw.*interval"):
        planner_of({"battery": [BATTERY | {"scheduled_kw": [5, 0]}]}, 2).preliminary()


def test_scenarios_agree_on_the_present_and_centre_on_the_forecast():
    scenario = parse_scenario(microgrid([{"id": "x", "load": [{"kw": 1}]}], 30, risk={"scenarios": 401}))
    outlook = outlook_from(3, scenario.grid, scenario.horizon, scenario.risk)
    assert (outlook.buy[:, 3] == 0.3).all() and (outlook.availability["pv"][:, 3] == 1).all()
    assert outlook.buy.mean(axis=0) == pytest.approx(0.3)
    assert outlook.buy[:, -1].std() == pytest.approx(0.25 * 0.3, rel=0.15)
    assert outlook.buy[:, 4].std() < 0.8 * outlook.buy[:, -1].std()


def test_cvar_takes_a_part_of_the_scenario_at_the_edge_of_the_tail():
    assert risk_weighted_cost(np.array([1.0, 9, 3, 5]), np.full(4, 0.25), 1, 0.625) == pytest.approx(
        (9 + 0.5 * 5) / 1.5
    )


@pytest.mark.parametrize("weight", [0, 0.4, 1])
def test_the_gain_of_an_offer_is_that_of_the_model_written_out_in_cvxpy(weight):
    sun, demand, buy = np.array([2, 9, 6, 0.0]), np.array([3, 2, 4, 6.0]), np.array([0.2, 0.3, 0.25, 0.4])
    devices = {"battery": [BATTERY | {"wear_cost": 0.01}], "pv": [{"kw": sun}], "load": [{"kw": demand}]}
    risk = {"weight": weight, "confidence": 0.7, "scenarios": 6, "price_error": 0.5}
    planner = planner_of(devices, 4, buy=buy, sell=buy - 0.1, risk=risk)
    outlook = outlook_from(0, planner._grid, planner.horizon, planner._risk)
    available = outlook.availability["pv"] * sun
    _, _, stored = planner.form.injections(planner.preliminary())
    reference = outlook.retail_cost(available + stored - demand, 1).sum(axis=1)

    def best_profit(signal):
        charge, discharge, output = (cp.Variable((6, 4), nonneg=True) for _ in range(3))
        level = 10 + cp.cumsum(0.95 * charge - discharge / 0.95, axis=1)
        export = output + discharge - charge - np.tile(demand, (6, 1))
        retail = cp.multiply(outlook.buy - outlook.sell, cp.neg(export)) - cp.multiply(outlook.sell, export)
        cost = cp.sum(retail + 0.01 * (0.95 * charge + discharge / 0.95), axis=1) - reference
        drawn = sun[0] + stored[0] - demand[0] - export[0, 0]
        limits = [
            charge <= 5,
            discharge <= 5,
            output <= available,
            level >= 0,
            level <= 20,
            level[:, -1] == 10,
        ]
        limits += [x[:, 0] == x[0, 0] for x in (charge, discharge, output)]
        limits += [signal * drawn >= 0] if signal else [drawn == 0]
        weighted = (1 - weight) * cp.mean(cost) + weight * cp.cvar(cost, 0.7)
        return cp.Problem(cp.Maximize(signal * drawn - weighted), limits).solve(cp.CLARABEL)

    negotiation, signal = first_interval(planner), on_a(-0.2)
    gain = negotiation.commitment(signal, negotiation.offer(signal)).gain
    assert gain > 0.01
    assert gain == pytest.approx(best_profit(-0.2) - best_profit(0), abs=1e-4)
