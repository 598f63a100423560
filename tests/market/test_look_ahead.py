"""Stores and stays that reach past the period that a market fixes."""

import numpy as np
import pytest
from pytest import approx
from sharing_samples import FAULTS, GRID, settled, write_readings

import peerwatt

NIGHT_TARIFF = [0.1] * 6 + [0.3] * 18


def days_of(scenario, folder, days, **how):
    result = peerwatt.run(scenario, out=folder, days=days, **how)
    assert peerwatt.verify(result).ok
    return result, [peerwatt.open_result(folder / f"day-{day:03}") for day in range(days)]


def fixed(days, kind, column):
    rows = (
        row for day in days for row in day.rows("devices") if row["interval"] < day.scenario.horizon.period
    )
    return np.array([row[column] for row in rows if row["kind"] == kind])


@pytest.mark.parametrize("how", [{"simulate": True}, {"central": True}], ids=["rounds", "central"])
@pytest.mark.parametrize("ahead", [False, True])
def test_a_car_stays_from_the_evening_until_the_morning(tmp_path, ahead, how):
    """Each trip takes 20 of its 50 kWh. All of that can be had at 0.10, so none is drawn in the evening."""
    settings = {"grid.buy_price": NIGHT_TARIFF} | (
        {"horizon.intervals": 48, "horizon.fixed_intervals": 24} if ahead else {}
    )
    _, days = days_of(peerwatt.load(FAULTS / "overnight-car", settings), tmp_path, 2, **how)
    soc, kw = fixed(days, "vehicle", "soc"), -0.95 * fixed(days, "vehicle", "p_kw")
    assert soc[[6, 30]].min() >= 0.8 - 1e-4 and kw[7:24] == approx(np.zeros(17), abs=0.01)
    assert 50 * (soc[30] - soc[6]) == approx(kw[7:31].sum() - 20, abs=0.01)


def test_a_battery_is_not_emptied_at_midnight_and_only_fixed_intervals_are_billed(tmp_path):
    """The evening's 2 kWh of sun serve the next morning, so only the first morning costs 0.60."""
    battery = {"capacity_kwh": 5, "charge_kw": 5, "discharge_kw": 5, "soc_start": 0, "wear_cost": 0.01}
    home = {
        "id": "home",
        "load": [{"kw": [2, 0]}],
        "battery": [battery | {"charge_efficiency": 1, "discharge_efficiency": 1}],
    }
    horizon = {"intervals": 4, "fixed_intervals": 2, "start": "2026-06-01 12:00"}
    scenario = peerwatt.build(
        {"horizon": horizon, "grid": GRID, "agent": [home, {"id": "roof", "pv": [{"kw": [0, 2]}]}]}
    )
    result, days = days_of(scenario, tmp_path / "days", 2, simulate=True)
    assert fixed(days, "battery", "stored_kwh") == approx([0, 2, 0, 2], abs=0.01)
    assert result.summary["total_cost"] == approx(0.60 + 0.06, abs=0.005)
    meters = write_readings(tmp_path / "m.csv", {"home": [2, 2], "roof export": [0, 2]})
    one = settled(days[0].folder, "--meters", meters, out=tmp_path)
    assert one["receipts"]["retailer"] == approx(0.60, abs=0.011)


def test_a_shiftable_load_is_not_put_off_to_a_day_that_is_only_planned(tmp_path):
    data = {
        "horizon": {"intervals": 4, "fixed_intervals": 2},
        "grid": {"buy_price": [0.4, 0.3, 0.1, 0.2], "sell_price": 0},
        "agent": [{"id": "home", "shiftable_load": [{"kw": 1, "max_kw": 4}]}],
    }
    result = peerwatt.run(peerwatt.build(data), out=tmp_path, central=True)
    assert [row["p_kw"] for row in result.rows("schedule")] == approx([0, -2, -2, 0], abs=1e-4)


def test_a_hedge_prices_the_chance_of_a_shortage(tmp_path):
    """The street plans to be 1 kW short, give or take 2. It is short three times in four, by 1.125 kWh."""
    agents = [{"id": "roof", "pv": [{"kw": 3}]}, {"id": "shop", "load": [{"kw": 4}]}]
    data = {"horizon": {"intervals": 1}, "grid": GRID, "sharing": {"error_kw": 2 / 3**0.5}, "agent": agents}
    for name, how in (("rounds", {"simulate": True}), ("central", {"central": True})):
        result = peerwatt.run(peerwatt.build(data), out=tmp_path / name, **how)
        assert result.summary["total_cost"] == approx(0.30 * 1.125 - 0.08 * 0.125, abs=1e-3)
        assert result.rows("trades")[0]["price"] == approx(0.08 + 0.75 * 0.22, abs=5e-3)
        assert peerwatt.verify(result).ok
