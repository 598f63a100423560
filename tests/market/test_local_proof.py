"""A bound is called global only where the feeder's limits are convex at the market's prices."""

import json

import pytest
from model_samples import chain, market
from result_samples import REGRESSIONS

import peerwatt

TARIFF = {"buy_price": 0.3, "sell_price": 0.1}
ROOF = {"pv": [{"kw": 30}], "load": [{"kw": 1}]}
PUMP = {"flexible_load": [{"max_kw": 30, "utility_linear": 0.5, "utility_quadratic": 0.001}]}
UNIT = {"max_kw": 20, "cost_linear": 0.2}
WEAK = {"network": chain(3, ohm=0.2), "v_min_pu": 0.97, "v_max_pu": 1.03}
THIN = {"network": chain(3, ohm=0.02, rating_a=20)}


def street(near, far, feeder):
    agents = [{"id": "near", "bus": "1", **near}, {"id": "far", "bus": "2", **far}]
    agents.append({"id": "town", "bus": "0", "load": [{"kw": 9}], "generator": [UNIT]})
    return market(agents, 1, grid=TARIFF, **({"feeder": feeder} if feeder else {}))


@pytest.mark.parametrize(
    ("near", "far", "feeder", "proof"),
    [
        pytest.param(PUMP, ROOF, None, "global", id="no feeder"),
        pytest.param(ROOF, ROOF, WEAK, "local", id="upper voltage"),
        pytest.param(PUMP, PUMP, WEAK, "global", id="lower voltage"),
        pytest.param(PUMP, PUMP, THIN, "global", id="import at a rating"),
        pytest.param(PUMP, ROOF, THIN, "global", id="export with no line behind the full one"),
        pytest.param(ROOF, {"pv": [{"kw": 5}]}, THIN, "local", id="export with a line behind the full one"),
        pytest.param(ROOF, ROOF, WEAK | {"model": "conic", "loss_price": 0.3}, "global", id="dear losses"),
    ],
)
def test_the_market_and_the_central_solve_say_how_far_their_optimum_holds(near, far, feeder, proof, tmp_path):
    scenario, local = street(near, far, feeder), proof == "local"
    result = peerwatt.run(scenario, out=tmp_path / "market", simulate=True)
    central = peerwatt.run(scenario, out=tmp_path / "central", central=True)
    assert (result.summary["proof"], central.summary["proof"]) == (proof, None)
    assert central.summary["central_optimum"] == proof
    if feeder:
        assert any(abs(float(row["network_price"])) > 0.01 for row in result.rows("schedule"))
    for one in (result, central):
        verdict = peerwatt.verify(one)
        assert verdict.ok and verdict.figures["central_optimum"] == proof
        assert any("only a local one" in line for line in verdict.unchecked) == local
        assert any("a local optimum only" in line for line in one.summary["headlines"]) == local
        assert ("a local optimum only" in peerwatt.report(one).read_text()) == local


def test_a_local_proof_cannot_be_passed_off_and_a_folder_without_the_key_is_held_to_its_bound(tmp_path):
    result = peerwatt.run(street(ROOF, ROOF, WEAK), out=tmp_path / "out", simulate=True)
    lines = [line.replace("a local optimum only", "the optimum") for line in result.summary["headlines"]]
    summary, path = {**result.summary, "headlines": lines, "proof": "global"}, result.folder / "summary.json"
    path.write_text(json.dumps(summary))
    assert "summary.json: proof does not follow from the files" in peerwatt.verify(result.folder).failures
    del summary["proof"]
    path.write_text(json.dumps(summary))
    assert all("holds only near this schedule" in one for one in peerwatt.verify(result.folder).failures)


def test_a_folder_of_days_has_the_proof_of_its_weakest_day(tmp_path):
    result = peerwatt.run(street(ROOF, ROOF, WEAK), out=tmp_path / "out", simulate=True, days=2)
    assert result.summary["proof"] == "local" and "a local optimum only" in result.summary["headlines"][1]
    assert peerwatt.verify(result).ok


@pytest.mark.slow
def test_the_manager_looks_beyond_the_first_local_optimum(tmp_path):
    """Staying near the first one costs -18.45, and the best that is known -18.526."""
    result = peerwatt.run(REGRESSIONS / "false-proof-at-voltage-limit", out=tmp_path, simulate=True)
    assert result.summary["proof"] == "local" and result.summary["total_cost"] < -18.475
    assert "proof" not in " ".join(peerwatt.verify(result).failures)
