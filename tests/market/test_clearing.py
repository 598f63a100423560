"""The market against answers worked out on paper, and against the central solve."""

import json
from collections import Counter

import numpy as np
import pytest
from model_samples import chain, cleared, market, sold
from result_samples import EXAMPLES, REGRESSIONS

import peerwatt
from peerwatt.scenario._market.random import random_market

TARIFF = {"buy_price": 0.3, "sell_price": 0.1}


def resold_kw(result):
    """The most that any agent buys from peers beyond its need, or sells to them beyond its output."""
    bought, delivered = Counter(), Counter()
    for row in result.rows("trades"):
        bought[row["interval"], row["buyer"]] += row["kw"]
        delivered[row["interval"], row["seller"]] += row["kw"]
    own = {(row["interval"], row["agent"]): row["p_kw"] for row in result.rows("schedule")}
    return max(max(bought[key] - max(-p, 0), delivered[key] - max(p, 0)) for key, p in own.items())


def street(kw=1.0, price=1.0):
    """Eight households over six hours, with no fees."""
    rng = np.random.default_rng(5)
    sun = np.array([0, 1, 3, 4, 2, 0])
    battery = {"capacity_kwh": 5 * kw, "charge_kw": 2 * kw, "discharge_kw": 2 * kw, "wear_cost": 0.01 * price}
    unit = {"max_kw": 3 * kw, "cost_linear": 0.12 * price, "cost_quadratic": 0.03 * price / kw}
    extras = [{"pv": [{"kw": kw * size * sun}]} for size in (1, 0.8, 1.3)]
    extras += [{"battery": [battery]}, {"generator": [unit]}, {}, {}, {}]
    agents = [
        {"id": f"h{n}", "load": [{"kw": kw * rng.uniform(0.3, 3, 6)}], **extra}
        for n, extra in enumerate(extras)
    ]
    return market(
        agents, 6, grid={"buy_price": price * np.linspace(0.2, 0.35, 6), "sell_price": 0.06 * price}
    )


@pytest.fixture(scope="module")
def households(tmp_path_factory):
    return cleared(street(), tmp_path_factory.mktemp("street") / "out")


@pytest.mark.parametrize("name", ["two-agents", "battery", "congested-line"])
def test_examples_give_their_expected_values(name, tmp_path):
    expected = json.loads((EXAMPLES / name / "expected.json").read_text())
    result = cleared(EXAMPLES / name, tmp_path / "out")
    found = {**result.summary, "price": result.rows("trades")[0]["price"]}
    tolerance = expected.pop("relative_tolerance")
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("seed", [2, 8, 12, 20, 25, 30, 35])
@pytest.mark.slow
def test_small_random_markets_match_the_central_solve(seed, tmp_path):
    cleared(random_market(seed), tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize("retailer", [True, False])
@pytest.mark.parametrize("feeder", [True, False])
@pytest.mark.parametrize(("seed", "agents"), [(101, 2), (102, 9), (103, 20)])
def test_random_markets_match_the_central_solve(seed, agents, retailer, feeder, tmp_path):
    cleared(random_market(seed, agents=agents, retailer=retailer, feeder=feeder), tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize("retailer", [True, False])
def test_a_large_random_market_matches_the_central_solve(retailer, tmp_path):
    cleared(random_market(114, agents=60, retailer=retailer, feeder=not retailer), tmp_path / "out")


@pytest.mark.parametrize(("kw", "price"), [(1000, 1), (1, 100)])
@pytest.mark.slow
def test_units_change_neither_rounds_nor_accuracy(kw, price, households, tmp_path):
    result = cleared(street(kw, price), tmp_path / "out")
    assert result.summary["rounds"] <= 1.5 * households.summary["rounds"]
    assert result.summary["total_cost"] == pytest.approx(
        kw * price * households.summary["total_cost"], rel=1e-3
    )
    assert result.summary["max_imbalance_kw"] <= 0.002 * kw


def test_nobody_buys_only_to_resell(households):
    assert households.summary["traded_kwh"] > 10
    assert resold_kw(households) < 0.003


def test_nobody_resells_the_retailers_energy(tmp_path):
    unit = {"max_kw": 50, "cost_quadratic": 0.002, "cost_linear": 0.12}
    agents = [{"id": "g", "generator": [unit]}, *({"id": str(kw), "load": [{"kw": kw}]} for kw in (1, 60))]
    result = cleared(market(agents, grid=TARIFF), tmp_path / "out")
    assert result.summary["traded_kwh"] == pytest.approx(45, rel=0.003)  # 0.12 + 0.004 p = 0.30


def test_payments_cancel_and_nobody_is_worse_off(households):
    bills = households.rows("bills")
    assert sum(bill["p2p"] for bill in bills) == pytest.approx(0, abs=1e-9)
    assert all(bill["total"] <= bill["retailer_only"] + 1e-3 for bill in bills)
    assert households.summary["saving"] > 1


def test_the_retailer_only_bill_is_the_tariff_on_the_load(households):
    load, tariff = households.scenario.agent[-1].load[0].kw, households.scenario.grid.buy_price
    assert households.rows("bills")[-1]["retailer_only"] == pytest.approx(np.dot(load, tariff))


def test_a_battery_does_not_burn_energy_at_negative_prices(tmp_path):
    """Full at first, it can only empty itself and fill again: 8.1 kW out at −0.06, 10 kW in at −0.05."""
    battery = {"capacity_kwh": 10, "charge_kw": 10, "discharge_kw": 10, "soc_start": 1.0}
    battery |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    agents = [{"id": "store", "battery": [battery]}, {"id": "idle"}]
    result = cleared(market(agents, 2, grid={"buy_price": -0.05, "sell_price": -0.06}), tmp_path / "out")
    assert all(min(row["charge_kw"], row["discharge_kw"]) < 1e-3 for row in result.rows("devices"))
    assert result.summary["total_cost"] == pytest.approx(8.1 * 0.06 - 10 * 0.05, abs=1e-4)


def test_stores_keep_their_modes_apart_through_a_negative_day(tmp_path):
    prices = np.array([0.1, -0.02, -0.2, -0.4, -0.3, -0.05, 0.05, 0.2])
    battery = {"capacity_kwh": 6, "charge_kw": 4, "discharge_kw": 4}
    agents = [{"id": "a", "battery": [battery], "load": [{"kw": 1}]}, {"id": "b", "pv": [{"kw": 3}]}]
    agents += [{"id": "c", "battery": [{**battery, "capacity_kwh": 3}]}, {"id": "d", "load": [{"kw": 2}]}]
    scenario = market(agents, 8, grid={"buy_price": prices + 0.03, "sell_price": prices})
    result = cleared(scenario, tmp_path / "out")
    stores = [row for row in result.rows("devices") if row["kind"] == "battery"]
    assert max(min(row["charge_kw"], row["discharge_kw"]) for row in stores) < 1e-3


def test_a_failing_line_moves_trade_off_its_paths(tmp_path):
    def bought_from_the_far_end(failures, name):
        network = chain(4, ohm=0.01)
        network["lines"][2]["failures_per_year"] = failures
        unit = {"generator": [{"max_kw": 20, "cost_linear": 0.1, "cost_quadratic": 0.002}]}
        agents = [{"id": "near", "bus": "1", **unit}, {"id": "far", "bus": "3", **unit}]
        agents.append({"id": "buyer", "bus": "2", "load": [{"kw": 20}]})
        scenario = market(agents, feeder={"network": network}, market={"interruption_cost": 2.0})
        return sold(cleared(scenario, tmp_path / name), "far", "buyer")

    # Each end adds 2 × 4 h × failures / 8760 a kWh, and the generators' marginal costs differ by 0.008 a kW.
    assert bought_from_the_far_end(0.1, "sound") == pytest.approx(10, abs=0.05)
    assert bought_from_the_far_end(20, "weak") == pytest.approx(10 - 2 * 8 * 19.9 / 8760 / 0.008, abs=0.05)


def test_real_processes_and_the_simulator_agree_bit_for_bit(tmp_path):
    scenario = peerwatt.load(REGRESSIONS / "mixed-feeder")
    real = peerwatt.run(scenario, out=tmp_path / "real")
    simulated = peerwatt.run(scenario, out=tmp_path / "simulated", simulate=True)
    pids = [participant["pid"] for participant in real.summary["participants"]]
    assert real.status == "converged"
    assert len(set(pids)) == len(pids) > len(scenario.agent)
    for name in ("trades.csv", "schedule.csv", "bills.csv"):
        assert (real.folder / name).read_bytes() == (simulated.folder / name).read_bytes()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("free-power-in-plenty", marks=pytest.mark.slow),
        "nothing-worth-trading",
        "the-retailer-serves-both",
        pytest.param("resale-drains-slowly", marks=pytest.mark.slow),
        pytest.param("two-cuts-take-turns", marks=pytest.mark.slow),
    ],
)
def test_awkward_markets_match_the_central_solve(name, tmp_path):
    cleared(REGRESSIONS / name, tmp_path / "out")


def test_a_lone_agent_deals_with_the_retailer(tmp_path):
    result = cleared(market([{"id": "only", "load": [{"kw": 2}]}], grid=TARIFF), tmp_path / "out")
    assert result.summary["total_cost"] == pytest.approx(0.6)


def test_a_warm_start_of_the_same_market_closes_at_once(households, tmp_path):
    again = cleared(street(), tmp_path / "out", warm=households.folder)
    assert again.summary["rounds"] <= households.summary["rounds"] / 3


def test_a_warm_start_after_a_small_change_takes_a_third_of_the_rounds(households, tmp_path):
    again = cleared(street(kw=1.01), tmp_path / "out", warm=households.folder)
    assert again.summary["rounds"] <= households.summary["rounds"] / 3
    assert resold_kw(again) < 0.01


@pytest.mark.slow
def test_a_warm_start_follows_prices_that_have_changed_a_lot(households, tmp_path):
    again = cleared(street(price=1.5), tmp_path / "out", warm=households.folder)
    assert again.summary["total_cost"] == pytest.approx(1.5 * households.summary["total_cost"], rel=1e-3)


def test_a_warm_start_from_another_horizon_is_refused(households, tmp_path):
    with pytest.raises(peerwatt.InputError, match="has 6 intervals"):
        peerwatt.run(EXAMPLES / "battery", out=tmp_path / "out", warm=households.folder, simulate=True)
