"""The chain from the day-ahead market to real-time balancing."""

import json
import shutil

import numpy as np
import pytest
from phase_samples import microgrid, phase_totals, run

from peerwatt._cli import main
from peerwatt.deploy._phases.after import after_market
from peerwatt.outcome._stored import open_result
from peerwatt.scenario._load import load_scenario, parse_scenario, plain
from peerwatt.schema._errors import InputError
from peerwatt.verification._verify import verify_result

MARKET = microgrid(
    [
        {"id": "house", "load": [{"kw": [12, 20], "shed_price": 2}], "pv": [{"kw": [3, 0]}]},
        {"id": "engine", "generator": [{"max_kw": 40, "cost_linear": 0.1, "cost_quadratic": 0.005}]},
        {
            "id": "store",
            "battery": [{"capacity_kwh": 10, "charge_kw": 3, "discharge_kw": 3}],
            "flexible_load": [{"max_kw": 30, "utility_linear": 0.02}],
        },
    ],
    2,
    buy=0.4,
    sell=0.05,
    scheme="p2p",
    market={"trade_fee": 0.001},
)


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    return run(MARKET, tmp_path_factory.mktemp("market") / "result")


def wiring(agents, **keys):
    data = microgrid(agents, 2, risk={"scenarios": 2}, **keys)
    del data["grid"]
    return data


def injections(result, file):
    return {(row["agent"], row["device"], row["interval"]): float(row["p_kw"]) for row in result.rows(file)}


def assert_starts_from(result, market):
    assert injections(result, "preliminary.csv") == pytest.approx(injections(market, "devices.csv"), abs=0.01)
    ours = {row["agent"]: float(row["preliminary_total"]) for row in result.rows("bills.csv")}
    assert ours == pytest.approx({r["agent"]: float(r["total"]) for r in market.rows("bills.csv")}, abs=0.01)


def test_phases_alone_turn_a_market_into_a_balanced_day_that_stands_without_it(market, tmp_path):
    copy = shutil.copytree(market.folder, tmp_path / "market")
    agents = [{"id": "house", "phase": "a", "wiring": {"pv_0": "c"}}, {"id": "engine", "phase": "b"}]
    result = run(wiring(agents, unlisted="c"), tmp_path / "phases", after=copy)
    shutil.rmtree(copy)
    assert_starts_from(result, market)
    assert phase_totals(result, "before_kw")[:, 0] == pytest.approx([12, 20], abs=0.01)
    assert phase_totals(result, "before_kw")[:, 1].max() < -5
    assert verify_result(result).failures == []


def test_a_device_that_differs_from_the_markets_is_scheduled_anew(market):
    house = {"id": "house", "pv": [{"kw": [1, 0]}], "shiftable_load": [{"kw": [12, 20], "max_kw": 30}]}
    scenario = after_market(
        parse_scenario(wiring([house], unlisted="in_turn") | {"grid": MARKET["grid"]}), market
    )
    house, engine, store = scenario.agent
    assert (engine.phase, store.phase) == ("a", "b")
    assert house.load == () and house.shiftable_load[0].scheduled_kw == pytest.approx((-12, -20), abs=0.01)
    assert house.pv[0].scheduled_kw is None
    assert "pv_0 of house" in scenario.notes[0]
    assert np.sum([agent.contract.sold_kw for agent in scenario.agent], axis=0) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (wiring([{"id": "house"}]), "phases of these agents are unknown: engine"),
        (wiring([], unlisted="a") | {"horizon": {"intervals": 3}}, "same horizon"),
        (wiring([], unlisted="a", currency="EUR"), "same currency"),
        (wiring([{"id": "house", "wiring": {"pv_1": "a"}}], unlisted="a"), "no device .pv_1"),
        (wiring([{"id": "hose"}], unlisted="a"), "no devices: hose"),
        (MARKET, "Give a phase-balancing scenario"),
    ],
)
def test_a_scenario_that_does_not_fit_the_market_is_refused(market, tmp_path, data, expected):
    with pytest.raises(InputError, match=expected):
        run(data, tmp_path / "out", after=market.folder)


def test_a_market_that_did_not_clear_is_refused(market, tmp_path):
    copy = shutil.copytree(market.folder, tmp_path / "market")
    (copy / "summary.json").write_text(json.dumps(market.summary | {"status": "not_converged"}))
    with pytest.raises(InputError, match="did not clear"):
        run(wiring([], unlisted="a"), tmp_path / "out", after=copy)


def test_the_market_is_not_overwritten(market, capsys):
    folder = str(market.folder)
    assert main(["run", "phases", "--simulate", "--after", folder, "--out", folder, "--force"]) == 2
    assert "is the folder of --after" in capsys.readouterr().err
    assert open_result(folder).summary["scheme"] == "p2p"


def test_a_scenario_of_phases_alone_asks_for_the_option(tmp_path):
    with pytest.raises(InputError, match="--after"):
        run(wiring([{"id": "house"}]), tmp_path / "out")


@pytest.mark.slow
def test_the_built_in_chain(tmp_path):
    market = run(plain(load_scenario("phases-market")), tmp_path / "market")
    result = run(plain(load_scenario("phases")), tmp_path / "phases", after=market.folder)
    assert result.scenario.notes == ()
    ours, theirs = result.rows("schedule.csv"), market.rows("schedule.csv")
    scheduled = {(row["agent"], row["interval"]): float(row["p_kw"]) for row in theirs}
    assert {(r["agent"], r["interval"]): float(r["preliminary_kw"]) for r in ours} == pytest.approx(
        scheduled, abs=0.01
    )
    assert verify_result(result).failures == []
