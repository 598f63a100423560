"""Households' own tariffs, connections and stores, against answers worked out on paper."""

import pytest
from model_samples import cleared, market, sold
from pytest import approx
from result_samples import REGRESSIONS
from scenario_samples import only_problem

import peerwatt
from peerwatt.outcome._stored import open_result
from peerwatt.scenario._market.ordinary import CONTRACTS, ordinary_market
from peerwatt.verification._market import checks

GRID = {"buy_price": 0.3, "sell_price": 0.05}
BATTERY = {
    "capacity_kwh": 10,
    "charge_kw": 5,
    "discharge_kw": 5,
    "charge_efficiency": 1,
    "discharge_efficiency": 1,
}


def home(id, kw, **keys):
    return {"id": id, "load": [{"kw": kw}], **keys}


def column(result, table, name, **where):
    return [row[name] for row in result.rows(table) if where.items() <= row.items()]


@pytest.mark.parametrize(
    ("name", "cost"),
    [("export-above-import", -0.08), ("export-cap-own-tariff", -0.3216), ("soc-below-minimum", 0)],
)
def test_the_cases_on_paper(tmp_path, name, cost):
    assert cleared(REGRESSIONS / "tables" / name, tmp_path).summary["total_cost"] == approx(cost, abs=1e-3)


def test_nobody_profits_by_passing_a_tariff_on(tmp_path):
    # Without the meters, all would buy at 0.1 through the first, and sell at 0.2 through the second.
    agents = [
        home("cheap", 1, buy_price=0.1),
        home("paid", 1, pv=[{"kw": 2}], sell_price=0.2),
        home("plain", 3),
        {"id": "roof", "pv": [{"kw": 1}]},
    ]
    result = cleared(market(agents, grid=GRID), tmp_path)
    assert column(result, "schedule", "grid_kw") == approx([1, 0, 1, 0], abs=5e-3)
    assert (sold(result, "paid", "plain"), result.summary["total_cost"]) == approx((1, 0.4), abs=5e-3)
    assert "Own contracts" in peerwatt.report(result).read_text()


def test_a_battery_passes_a_cheap_tariff_on_only_by_storing_it(tmp_path):
    agents = [home("cheap", 1, buy_price=0.1, battery=[BATTERY | {"wear_cost": 0.01}]), home("plain", 2)]
    result = cleared(market(agents, 2, grid=GRID), tmp_path)
    # It draws 4 kW in one hour, and in the other serves itself and its neighbour. That one buys the rest.
    assert result.summary["total_cost"] == approx(0.4 + 0.06 + 0.6, abs=2e-3)


def test_all_may_have_tariffs_of_their_own_and_no_grid(tmp_path):
    agents = [
        home("a", 2, buy_price=0.2, sell_price=0),
        {"id": "b", "pv": [{"kw": 3}], "buy_price": 0.4, "sell_price": 0.1},
    ]
    assert cleared(market(agents), tmp_path).summary["total_cost"] == approx(-0.1, abs=1e-3)
    assert "no retailer" in only_problem(market, [home("a", 1, buy_price=0.2), home("b", 1)])


@pytest.mark.parametrize(("keys", "kw"), [({"peak_price": 0.5}, [-3, -3]), ({"max_import_kw": 4}, [-4, -2])])
def test_a_peak_charge_or_a_limit_evens_out_the_draw(tmp_path, keys, kw):
    agents = [home("a", [1, 5], battery=[BATTERY], **keys), home("b", 1)]
    result = cleared(market(agents, 2, grid=GRID | {"buy_price": [0.2, 0.3]}), tmp_path)
    assert column(result, "schedule", "p_kw", agent="a") == approx(kw, abs=0.01)
    bill = -0.2 * kw[0] - 0.3 * kw[1] + 3 * keys.get("peak_price", 0)
    assert column(result, "bills", "total", agent="a") == approx([bill], abs=0.01)


@pytest.mark.parametrize(
    ("keys", "kw"),
    [
        ({}, [-5, 5]),
        ({"grid_charge": False}, [-2, 2]),
        ({"grid_discharge": False}, [-1, 1]),
        ({"soc_end": 0.8}, [-5, 2]),
    ],
)
def test_what_a_battery_may_do(tmp_path, keys, kw):
    agents = [home("a", 1, pv=[{"kw": [3, 0]}], battery=[BATTERY | keys]), home("b", [0, 9])]
    result = cleared(market(agents, 2, grid=GRID | {"buy_price": [0.1, 0.4]}), tmp_path)
    assert column(result, "devices", "p_kw", kind="battery") == approx(kw, abs=0.01)


def test_a_store_outside_its_band_never_moves_further_out(tmp_path):
    agents = [home("a", 3, battery=[BATTERY | {"soc_min": 0.3, "soc_start": 0.2}]), home("b", 1)]
    result = cleared(market(agents, 3, grid=GRID | {"buy_price": [0.4, 0.1, 0.3]}), tmp_path)
    assert min(column(result, "devices", "soc", kind="battery")) == approx(0.2, abs=1e-4)


def test_limits_that_cannot_be_kept_are_named(tmp_path):
    assert "its devices need 5 kW" in only_problem(market, [home("a", 5, max_import_kw=3)], grid=GRID)
    agents = [home("a", 5, battery=[BATTERY], max_import_kw=3), home("b", 1)]
    summary = peerwatt.run(market(agents, 2, grid=GRID), out=tmp_path, simulate=True).summary
    assert summary["status"] == "infeasible" and "max_import_kw" in summary["reason"]


def test_verify_judges_the_meter_and_an_absent_agent_keeps_to_its_limit(tmp_path):
    agents = [home("a", 1, pv=[{"kw": 9}], max_export_kw=4, sell_price=0.1), home("b", 1), home("c", 1)]
    result = cleared(market(agents, grid=GRID), tmp_path, faults=["crash:agent=a,round=3"])
    assert column(result, "schedule", "p_kw", agent="a") == approx([4], abs=1e-3)
    stored = open_result(result.folder)
    clearing, models = checks.read_clearing(stored, stored.scenario)
    account = clearing.accounts[0]
    account.injection[0, 0], account.grid_kw[0] = 5, 2
    found = list(checks.connection(account, models["a"], stored.scenario, 0.01))
    assert ["past its max_export_kw" in found[0], "passes on 2 kW" in found[1]] == [True, True]


def test_stores_are_carried_from_day_to_day(tmp_path):
    car = {
        "capacity_kwh": 40,
        "charge_kw": 10,
        "charge_efficiency": 1,
        "departure": 1,
        "soc_required": 0.6,
        "trip_kwh": 2,
    }
    agents = [home("a", 1, battery=[BATTERY | {"soc_end": 0.8}], vehicle=[car]), home("b", 1)]
    result = cleared(market(agents, 2, grid=GRID, market={"carry_over": True}), tmp_path, days=2)
    second = peerwatt.open_result(result.folder / "day-001")
    owner = second.scenario.agent[0]
    assert (owner.battery[0].soc_start, owner.vehicle[0].soc_start) == approx((0.8, 0.55), abs=1e-3)
    assert second.summary["total_cost"] == approx(0.3 * (4 + 2), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("family", CONTRACTS)
def test_each_family_with_own_contracts_verifies(tmp_path, family):
    result = peerwatt.run(ordinary_market(2, family), out=tmp_path, simulate=True)
    verdict = peerwatt.verify(result)
    assert (result.status, result.summary["rounds"] <= 400) == ("converged", True)
    assert verdict.figures["gap"] <= result.summary["proven_gap"]
    assert not verdict.failures


@pytest.mark.slow
def test_the_street_is_proven_on_its_short_day(tmp_path):
    result = cleared(peerwatt.load("street", day=3), tmp_path)
    assert (result.scenario.horizon.intervals, result.summary["proven_gap"] <= 1e-3) == (92, True)
