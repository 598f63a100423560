"""Whole runs on the simulator, against arithmetic, the central solve and the AC power flow."""

import pytest
from microgrid_samples import chain, column, microgrid, run, scenario, tie, town, unit, verified
from pytest import approx

from peerwatt.deploy._plan import cast


@pytest.mark.parametrize("algorithm", ["parallel", "hierarchical"])
def test_a_microgrid_generates_up_to_the_wholesale_price_and_buys_the_rest(tmp_path, algorithm):
    result = run(scenario([microgrid("mg")], price=(0.2, 0.4), cascade={"algorithm": algorithm}), tmp_path)
    # 0.1 + 0.002 p = price gives 50 and 150 kW, which cost 7.5 and 37.5.
    assert column(result, "ties.csv", "p_kw") == approx([50, -50], abs=0.2)
    assert column(result, "ties.csv", "price") == approx([0.2, 0.4], abs=5e-4)
    assert [row["seller"] for row in result.rows("trades.csv")] == ["operator", "mg"]
    assert column(result, "bills.csv", "total") == approx([0, 7.5 + 37.5 + 10 - 20], abs=0.05)
    assert result.summary["total_cost"] == approx(35, abs=0.02)
    assert verified(result)["central_cost"] == approx(35, abs=0.002)


def test_a_full_tie_line_holds_its_rating(tmp_path):
    result = run(scenario([microgrid("mg")], [tie("operator", "mg", kva=30)]), tmp_path)
    assert column(result, "devices.csv", "p_kw", kind="generator") == approx([70, 70], abs=0.05)
    assert verified(result)["max_loading"] == approx(1, abs=1e-3)


def test_a_microgrids_voltage_limit_restrains_the_operators_network(tmp_path):
    dear = unit(cost_linear=0.5, min_kvar=0, max_kvar=0)
    weak = microgrid("mg", 400, feeder=chain(v_min_pu=0.98), generator=[dear | {"max_kw": 400}])
    result = run(scenario([weak], operator={"feeder": chain(2, 10.0, v_min_pu=0.9)}), tmp_path)
    # 10 ohm at 10 kV drop 2 % with about 200 kW.
    assert column(result, "ties.csv", "p_kw") == approx([194, 194], abs=2)
    assert verified(result)["min_voltage_pu"] == approx(0.98, abs=2e-4)


@pytest.mark.parametrize(("min_up_hours", "states"), [(0, [0, 1, 0, 0]), (3, [0, 1, 1, 1])])
def test_a_minimum_up_time_keeps_a_unit_running_at_a_loss(tmp_path, min_up_hours, states):
    peaker = unit(min_kw=50, cost_linear=0.3, initially_on=False, min_up_hours=min_up_hours)
    result = run(scenario([microgrid("mg", generator=[peaker])], price=(0.1, 0.9, 0.2, 0.2)), tmp_path)
    assert column(result, "devices.csv", "on", kind="generator") == states
    assert verified(result)["gap"] < 3e-4


@pytest.mark.slow
def test_at_a_negative_price_neither_lines_nor_a_battery_burn_power(tmp_path):
    battery = {"bus": "2", "capacity_kwh": 20, "charge_kw": 50, "discharge_kw": 50, "charge_efficiency": 0.8}
    mg = microgrid("mg", feeder=chain(2, 2.0), battery=[battery], generator=[])
    case = scenario([mg], [tie("operator", "mg", ohm=1.0)], (-0.2, -0.2), {"feeder": chain(2, 2.0)})
    result = run(case, tmp_path)
    charge, discharge = (
        column(result, "devices.csv", name, kind="battery") for name in ("charge_kw", "discharge_kw")
    )
    assert max(map(min, charge, discharge)) < 1e-3 < max(charge)
    assert verified(result)["max_imbalance_kw"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["parallel", "hierarchical"])
def test_microgrids_tied_to_each_other_in_a_chain_and_a_loop(tmp_path, algorithm):
    microgrids = [microgrid("a", 20), microgrid("b", 150), microgrid("c", 80)]
    ties = [
        tie("operator", "a", ohm=1.0),
        tie("operator", "b", kva=60, ohm=1.0),
        tie("a", "b", kva=100, ohm=2.0, phase_shifter=True),
        tie("c", "b", ohm=1.0),
    ]
    result = run(scenario(microgrids, ties, price=(0.2,), cascade={"algorithm": algorithm}), tmp_path)
    assert column(result, "ties.csv", "p_kw", from_party="c") == approx([-30], abs=1)
    assert column(result, "ties.csv", "p_kw", from_party="a")[0] > 60
    assert verified(result)["gap"] < 3e-4


@pytest.mark.slow
@pytest.mark.parametrize(("size", "money"), [(0.02, 1000), (40, 0.001)])
def test_the_rounds_do_not_depend_on_the_units(tmp_path, size, money):
    generator = unit(max_kw=200 * size, cost_quadratic=0.001 * money / size, cost_linear=0.1 * money)
    mg = microgrid("mg", 100 * size, feeder=chain(2, 2 / size), generator=[generator])
    ties = [tie("operator", "mg", 500 * size, 1 / size)]
    result = run(scenario([mg], ties, (0.2 * money, 0.3 * money), {"feeder": chain(2, 5 / size)}), tmp_path)
    assert result.summary["rounds"] <= 75
    assert verified(result)["gap"] < 3e-4


@pytest.mark.slow
def test_the_papers_growing_penalty_reaches_the_same_schedule(tmp_path):
    assert verified(run(town(cascade={"penalty_growth": 1.05}), tmp_path))["gap"] < 3e-4


def test_a_network_may_be_one_bus(tmp_path):
    alone = microgrid("mg", feeder=chain(1), load=[{"bus": "1", "kw": 100}])
    result = run(
        scenario([alone], [tie("operator", "mg", from_bus="1")], (0.2,), {"feeder": chain(1)}), tmp_path
    )
    assert verified(result)["central_cost"] == approx(17.5, abs=0.002)


def test_a_party_is_told_nothing_of_the_others_nor_the_held_out_days():
    case = town()
    parts = {part.id: part for part in cast(case)}
    assert [part.peers for part in parts.values()] == [("north", "south"), ("operator",), ("operator",)]
    assert all(part.data["party"]["id"] == name for name, part in parts.items())
    assert parts["north"].data["grid"] is None
    history = case.parties["north"].risk.demand_errors[0]
    told = {tuple(day) for day in parts["north"].data["party"]["risk"]["demand_errors"][0]}
    assert told == set(history) - set(history[2::3])


def test_running_out_of_rounds_names_the_tie_line(tmp_path):
    summary = run(town(cascade={"max_rounds": 3}), tmp_path).summary
    assert summary["status"] == "not_converged"
    assert "no agreement within 3 rounds on the tie-line from operator to" in summary["reason"]


SHORT = {"demand_errors": [[[0, 50]] * 6], "max_shortage_share": 0.1}
STIFF = unit(max_kw=[200, 20], initial_kw=200, ramp_down_kw_per_hour=10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mg", "reason"),
    [
        (microgrid("mg", [100, 900]), "mg cannot meet its demand in interval 1"),
        (
            microgrid("mg", generator=[unit(max_reserve_up_kw=10)], risk=SHORT),
            "mg cannot meet the cap on expected energy not supplied in interval 1: it is 30 kW off",
        ),
        (microgrid("mg", generator=[STIFF]), "mg cannot meet the ramp limit of generator_0 in interval 1"),
        (microgrid("mg", pv=[{"bus": "1", "kw": [0, 900], "curtailable": False}]), "surplus in interval 1"),
    ],
)
def test_an_infeasible_microgrid_is_named_with_the_interval(tmp_path, mg, reason):
    summary = run(scenario([mg, microgrid("other")]), tmp_path).summary
    assert (summary["status"], summary["total_cost"]) == ("infeasible", None)
    assert reason in summary["reason"]


def test_parties_that_are_feasible_only_apart_name_their_tie_line(tmp_path):
    summary = run(scenario([microgrid("mg", [100, 400])], grid={"max_import_kw": 100}), tmp_path).summary
    assert summary["status"] == "infeasible"
    assert "the tie-line from operator to mg" in summary["reason"]
    assert "in interval 1" in summary["reason"]


@pytest.mark.slow
def test_commitments_that_do_not_fit_together_are_made_again(tmp_path):
    # Relaxed, each unit runs at a quarter. Neither is worth running whole, yet one must.
    dear = unit(min_kw=100, max_kw=100, cost_quadratic=0, cost_linear=0.5)
    microgrids = [microgrid("a", generator=[dear]), microgrid("b", generator=[dear | {"cost_linear": 0.51}])]
    result = run(scenario(microgrids, price=(0.2,), grid={"max_import_kw": 175}), tmp_path)
    assert column(result, "devices.csv", "on", kind="generator") == [1, 0]
    assert verified(result)["cost"] == approx(70, abs=0.05)
