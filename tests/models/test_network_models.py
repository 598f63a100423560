import numpy as np
import pytest
from model_samples import at_bus, chain, cleared, four_traders, market
from scenario_samples import only_problem

import peerwatt
from peerwatt.netmanager._powerflow import PowerFlow

GRID = {"buy_price": 0.3, "sell_price": 0.1}
PARTS = ("voltage_price", "congestion_price", "loss_price")


def farm(*, model="linear", kw=60, max_kvar=0, network=None, **feeder):
    """A PV plant at the far end and a house near the substation."""
    agents = [
        {"id": "house", "bus": "1", "load": [{"kw": 5}]},
        {"id": "farm", "bus": "2", "pv": [{"kw": kw, "max_kvar": max_kvar}]},
    ]
    return market(agents, grid=GRID, feeder={"network": network or chain(3), "model": model, **feeder})


def injection(result, agent):
    return next(row for row in result.rows("schedule") if row["agent"] == agent)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dual_ascent", "conic"])
@pytest.mark.parametrize(("part", "rating_a"), [("voltage_price", None), ("congestion_price", 14)])
def test_the_managers_agree_on_prices(tmp_path, model, part, rating_a):
    feeder = {"network": chain(5, rating_a=rating_a), "loss_price": 0.01}
    linear, other = (
        cleared(four_traders(feeder={**feeder, "model": each}), tmp_path / each) for each in ("linear", model)
    )
    expected, found = at_bus(linear, "4"), at_bus(other, "4")
    assert expected[part] < -1
    assert [found[name] for name in PARTS] == pytest.approx([expected[name] for name in PARTS], abs=0.1)


def test_the_loss_price_is_the_marginal_loss_of_an_ac_power_flow(tmp_path):
    scenario = farm(model="conic", kw=15)
    result = cleared(scenario, tmp_path)
    flow = PowerFlow(scenario.feeder.network).solve([[0, -5, 15 + more] for more in (0, -0.01, 0.01)], 0)
    loss, less, more = flow.loss_kw
    assert at_bus(result, "2")["loss_price"] == pytest.approx(0.3 * (more - less) / 0.02, rel=0.01)
    assert at_bus(result, "2")["voltage_price"] == 0
    assert result.summary["total_cost"] == pytest.approx(-0.1 * 10 + 0.3 * loss, rel=1e-3)
    assert result.summary["warnings"] == []


def test_dear_losses_hold_back_a_far_plant(tmp_path):
    result = cleared(farm(model="conic", kw=20, loss_price=2.0), tmp_path)
    assert injection(result, "farm")["p_kw"] < 18
    assert at_bus(result, "2")["loss_price"] == pytest.approx(GRID["sell_price"], rel=0.01)


def test_an_inexact_relaxation_warns_and_still_holds_the_limits(tmp_path):
    result = cleared(farm(model="conic", loss_price=0.005), tmp_path)
    (warning,) = result.summary["warnings"]
    assert "not exact in interval 0" in warning
    assert at_bus(result, "2")["voltage_pu"] == pytest.approx(1.05, abs=1e-4)


@pytest.mark.parametrize("model", ["linear", "conic"])
@pytest.mark.slow
def test_reactive_power_lets_a_plant_sell_more(tmp_path, model):
    helped, alone = (
        injection(
            cleared(farm(model=model, max_kvar=10, loss_price=0.05, reactive_support=on), tmp_path / str(on)),
            "farm",
        )
        for on in (True, False)
    )
    assert alone["q_kvar"] == 0 and helped["q_kvar"] < -5
    assert helped["p_kw"] > alone["p_kw"] + 2


@pytest.mark.parametrize("model", ["linear", "dual_ascent"])
def test_a_meshed_feeder_is_held_to_its_ratings(tmp_path, model):
    result = cleared(
        four_traders(feeder={"network": chain(5, rating_a=14, ring=True), "model": model}), tmp_path
    )
    assert result.summary["network"]["max_loading"] == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("model", ["dual_ascent", "conic"])
def test_a_manager_goes_on_through_loss_and_a_crash(tmp_path, model):
    scenario = four_traders(feeder={"network": chain(5, ohm=0.3), "model": model, "loss_price": 1.0})
    result = cleared(scenario, tmp_path, faults=["loss:rate=0.1", "crash:agent=p2,round=5"])
    assert result.summary["absent"] == ["p2"]
    assert result.summary["network"]["min_voltage_pu"] == pytest.approx(0.95, abs=2e-4)


@pytest.mark.parametrize("model", ["dual_ascent", "conic"])
def test_a_manager_goes_on_past_a_rogue(tmp_path, model):
    scenario = four_traders(feeder={"network": chain(5), "model": model, "loss_price": 1.0})
    summary = cleared(scenario, tmp_path, faults=["rogue:agent=p1,mode=noise,round=3,target=c1"]).summary
    assert (summary["expelled"], summary["cut_links"]) in ((["p1"], []), ([], [["p1", "c1"]]))


def test_verify_counts_the_losses(tmp_path):
    result = cleared(farm(model="conic", kw=15), tmp_path)
    path = result.folder / "scenario" / "scenario.toml"
    path.write_text(path.read_text().replace('model = "conic"', 'model = "linear"'))
    assert any("total_cost" in failure for failure in peerwatt.verify(result).failures)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"model": "conic", "network": chain(3, ring=True)}, "without loops"),
        ({"model": "conic", "loss_price": -0.01}, "waste would pay"),
        ({"model": "dual_ascent"}, "pv_0 of agent farm"),
    ],
)
def test_a_manager_that_cannot_serve_says_so(settings, words):
    message = only_problem(farm, **settings)
    assert "cannot serve this scenario" in message and words in message


def test_the_conic_manager_needs_a_price_for_losses():
    assert "loss_price: is missing" in only_problem(
        four_traders, feeder={"network": chain(5), "model": "conic"}
    )


def test_dual_ascent_serves_strictly_convex_devices(tmp_path):
    agents = [
        {"id": "house", "bus": "1", "load": [{"kw": 5}]},
        {"id": "unit", "bus": "2", "generator": [{"max_kw": 60, "cost_quadratic": 0.001}]},
    ]
    result = cleared(
        market(agents, grid=GRID, feeder={"network": chain(3), "model": "dual_ascent"}), tmp_path
    )
    assert np.isclose(at_bus(result, "2")["voltage_pu"], 1.05, atol=1e-4)
