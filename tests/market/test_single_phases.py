"""Markets whose limits hold on each phase."""

import numpy as np
import pytest
from dss import DSS
from model_samples import chain, cleared, market
from pytest import approx
from result_samples import REGRESSIONS
from scenario_samples import only_problem

import peerwatt
from peerwatt._cli import main

CASE = REGRESSIONS / "networks/single-phase-pv"
GRID = {"buy_price": 0.3, "sell_price": 0.05}


def roof(phase, kw=20, bus="1", **keys):
    return {"id": f"roof {phase}", "bus": bus, "phase": phase, "pv": [{"kw": kw}], **keys}


def injected(result):
    return {row["agent"]: row["p_kw"] for row in result.rows("schedule")}


def buses(result, column, bus="1"):
    return {row["phase"]: row[column] for row in result.rows("network") if row["id"] == bus}


def test_a_roof_on_one_phase_is_curtailed_to_what_opendss_allows(tmp_path):
    scenario = peerwatt.load(CASE, {"agent.home.phase": "b", "agent.roof.phase": "a"})
    result = cleared(scenario, tmp_path)
    kw, engine = injected(result)["roof"], DSS.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Commands((CASE / "street.dss").read_text().replace("kw=0.5", f"kw={-kw}"))
    theirs = engine.ActiveCircuit.AllBusVmagPu[3:]
    assert theirs[0] == approx(1.05, abs=2e-4)
    assert [buses(result, "voltage_pu", "end")[phase] for phase in "abc"] == approx(theirs, abs=1e-4)
    prices = buses(result, "price", "end")
    assert prices["a"] == approx(0.05, rel=0.01)
    assert prices["b"] < 0
    assert prices["abc"] == approx(np.mean([prices[phase] for phase in "abc"]))
    assert result.summary["headlines"][-1].startswith("Phase voltages")
    assert "Voltage unbalance" in peerwatt.report(result).read_text()

    unmanaged = peerwatt.run(scenario.without_manager(), out=tmp_path / "free", simulate=True)
    assert "bus end, phase a is at 1.0567 pu" in unmanaged.summary["warnings"][0]


def test_a_bus_with_no_agent_has_its_price(tmp_path):
    """Halfway along the cable, a kW raises the far end's voltage half as much."""
    result = cleared(market([roof("a", bus="2")], grid=GRID, feeder={"network": chain(3, ohm=0.1)}), tmp_path)
    assert buses(result, "price", "2")["a"] == approx(0.05, rel=0.01)
    assert buses(result, "price", "1")["a"] == approx(0.025, rel=0.05)


def test_one_phase_is_held_to_each_limit_in_turn(tmp_path):
    home = roof("b", [20, 0], load=[{"kw": [0, 20], "shed_price": 2}])
    result = cleared(market([home], 2, grid=GRID, feeder={"network": chain(2, ohm=0.2)}), tmp_path)
    held = [row["voltage_pu"] for row in result.rows("network") if (row["id"], row["phase"]) == ("1", "b")]
    assert held == approx([1.05, 0.95], abs=1e-4)


def test_with_no_phases_the_verdict_says_what_it_leaves_out(tmp_path):
    result = cleared(CASE, tmp_path)
    assert "no agent has a phase" in result.summary["warnings"][0]
    assert "phase" not in result.rows("network")[0]


def test_each_phase_has_the_whole_rating(tmp_path):
    feeder = {"network": chain(2, ohm=0.002, rating_a=40)}
    result = cleared(market([roof("a"), roof("b", 5), roof("abc", 6)], grid=GRID, feeder=feeder), tmp_path)
    kw = injected(result)
    assert kw["roof a"] + kw["roof abc"] / 3 == approx(40 * 0.4 / 3**0.5, rel=0.002)
    assert [kw["roof b"], kw["roof abc"]] == approx([5, 6], abs=0.01)
    assert "3 times the positive sequence is assumed" in result.summary["warnings"][0]


def test_unbalance_is_a_limit_if_asked(tmp_path):
    """To first order, one phase's current I makes a negative sequence of z · I / 3."""
    feeder = {"network": chain(2, ohm=0.05), "max_unbalance": 0.002}
    result = cleared(market([roof("c")], grid=GRID, feeder=feeder), tmp_path)
    assert injected(result)["roof c"] == approx(0.002 * 160 / abs(0.05 + 0.025j), rel=0.02)
    assert result.summary["network"]["max_unbalance"] == approx(0.002, rel=0.002)


def test_a_limit_that_one_phase_cannot_meet_is_named(tmp_path):
    home = {"id": "home", "bus": "1", "phase": "b", "load": [{"kw": 15}]}
    scenario = market([home], grid=GRID, feeder={"network": chain(2, ohm=0.01, rating_a=40)})
    result = peerwatt.run(scenario, out=tmp_path, simulate=True)
    assert result.status == "infeasible"
    assert "line 0-1, phase b" in result.summary["reason"]


def with_line(**keys):
    network = chain(2, ohm=0.01)
    network["lines"][0] |= keys
    return network


def test_what_has_no_three_phase_model_falls_back_and_says_so(tmp_path):
    result = cleared(market([roof("a")], grid=GRID, feeder={"network": with_line(shift_deg=7)}), tmp_path)
    assert "cannot represent the phase shift of 7°" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("feeder", "told"),
    [
        ({"network": with_line(on_phases="bc")}, "phase a does not reach"),
        ({"network": with_line(vector_group="Dd0"), "by_phase": True}, "no earthed winding"),
        ({"network": with_line(), "model": "conic"}, "cannot hold limits on each phase"),
        ({"network": with_line(), "by_phase": False, "max_unbalance": 0.02}, "by_phase is false"),
    ],
)
def test_what_cannot_be_held_is_refused(feeder, told):
    assert told in only_problem(lambda: market([roof("a")], grid=GRID, feeder=feeder))


def test_init_gives_each_load_its_phase(tmp_path):
    assert main(["init", str(tmp_path / "new"), "--feeder", str(CASE / "street.dss")]) == 0
    scenario = peerwatt.load(tmp_path / "new")
    assert [(agent.id, agent.phase) for agent in scenario.agent] == [("end.a", "a"), ("end.b", "b")]
    assert scenario.feeder.by_phase


def test_a_feeder_of_one_bus_has_phases_too(tmp_path):
    result = cleared(market([roof("a", bus="0")], grid=GRID, feeder={"network": chain(1)}), tmp_path)
    assert injected(result)["roof a"] == approx(20, abs=0.01)
