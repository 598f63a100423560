"""Markets that cannot clear, or that lose a participant, say so."""

import pytest
from model_samples import chain, cleared, market
from result_samples import CONGESTED, REGRESSIONS, TWO_AGENTS

import peerwatt

TARIFF = {"buy_price": 0.3, "sell_price": 0.1}
UNIT = {"generator": [{"max_kw": 30, "cost_linear": 0.1, "cost_quadratic": 0.002}]}


def failed(scenario, tmp_path, **options):
    result = peerwatt.run(scenario, out=tmp_path / "out", simulate=True, **options)
    assert not peerwatt.verify(result).ok
    assert result.summary["total_cost"] is None
    return result.status, result.summary["reason"]


def row_of_houses(**sections):
    """The last line is full: the far generator may export 20 kW on top of its neighbour's load."""
    network = chain(4, ohm=0.01, rating_a=100)
    network["lines"][2]["rating_a"] = 20 / (3**0.5 * 0.4)
    agents = [
        {
            "id": "dear",
            "bus": "1",
            "generator": [{"max_kw": 60, "cost_linear": 0.2, "cost_quadratic": 0.001}],
        },
        {"id": "shop", "bus": "2", "load": [{"kw": 50}]},
        {
            "id": "cheap",
            "bus": "3",
            "generator": [{"max_kw": 60, "cost_linear": 0.05, "cost_quadratic": 0.001}],
        },
        {"id": "house", "bus": "3", "load": [{"kw": 8}]},
    ]
    return market(agents, grid=TARIFF, feeder={"network": network}, **sections)


def output_kw(result, agent):
    return next(row["p_kw"] for row in result.rows("schedule") if row["agent"] == agent)


def test_the_round_limit_is_a_failure(tmp_path):
    status, reason = failed(peerwatt.load(CONGESTED, {"market.max_rounds": 3}), tmp_path)
    assert status == "not_converged"
    assert "3 rounds" in reason


def test_demand_that_nobody_can_supply_is_named(tmp_path):
    agents = [{"id": "small", **UNIT}, {"id": "mill", "load": [{"kw": [10, 45]}]}, {"id": "idle"}]
    status, reason = failed(market(agents, 2), tmp_path)
    assert status == "infeasible"
    assert "mill" in reason
    assert "15 kW out in interval 1" in reason


def infeasible(scenario, tmp_path):
    result = peerwatt.run(scenario, out=tmp_path / "out", simulate=True)
    assert result.status == "infeasible"
    assert result.summary["rounds"] < 100
    assert result.summary["decisions"] == result.summary["expelled"] == result.summary["absent"] == []
    return result.summary["reason"]


@pytest.mark.parametrize("name", ["scenario.toml", "pv.toml"])
def test_a_feeder_that_its_own_load_overwhelms_accuses_nobody(name, tmp_path):
    assert "voltage limit at bus end" in infeasible(REGRESSIONS / "infeasible-feeder" / name, tmp_path)


@pytest.mark.parametrize("algorithm", ["adaptive", "admm"])
def test_a_shortage_of_one_percent_is_proven_early(algorithm, tmp_path):
    agents = [{"id": "unit", **UNIT}, {"id": "mill", "load": [{"kw": [10, 30.3]}]}]
    assert "mill" in infeasible(market(agents, 2, market={"algorithm": algorithm}), tmp_path)


def test_a_store_that_cannot_last_the_night_is_proven_early(tmp_path):
    store = {"capacity_kwh": 100, "charge_kw": 30, "discharge_kw": 30}
    agents = [{"id": "0", "pv": [{"kw": [0, 30, 0]}], "battery": [store]}]
    agents += [
        {"id": str(at), "load": [{"kw": 3.3}], "partners": [str(at - 1), str(min(at + 1, 3))]}
        for at in (1, 2, 3)
    ]
    assert "nobody can supply" in infeasible(market(agents, 3), tmp_path)


def test_a_market_with_nothing_to_spare_still_clears(tmp_path):
    dear = {"load": [{"kw": 1, "shed_price": 50}]}
    agents = [{"id": "unit", **UNIT}, {"id": "mill", "load": [{"kw": [10, 30]}]}, {"id": "inn", **dear}]
    assert cleared(market(agents, 2), tmp_path / "out").summary["total_cost"] == pytest.approx(
        56.142, rel=1e-3
    )


def test_an_agent_with_no_partners_and_no_retailer_is_named(tmp_path):
    agents = [{"id": "unit", **UNIT}, {"id": "hermit", "partners": [], "load": [{"kw": 5}]}]
    status, reason = failed(market(agents), tmp_path)
    assert (status, "hermit" in reason) == ("infeasible", True)


def test_a_limit_that_no_schedule_meets_is_named(tmp_path):
    agents = [{"id": "unit", "bus": "1", **UNIT}, {"id": "mill", "bus": "2", "load": [{"kw": [5, 25]}]}]
    scenario = market(agents, 2, grid=TARIFF, feeder={"network": chain(3, ohm=0.01, rating_a=20)})
    status, reason = failed(scenario, tmp_path)
    assert status == "infeasible"
    assert "line 1-2 in interval 1" in reason


@pytest.mark.parametrize("round", [0, 10])
def test_a_dead_agents_load_stays_on_the_feeder(round, tmp_path):
    result = cleared(row_of_houses(), tmp_path / "out", faults=f"crash:agent=house,round={round}")
    assert result.summary["absent"] == ["house"]
    assert output_kw(result, "cheap") == pytest.approx(28, abs=0.1)


@pytest.mark.parametrize("victim", ["cheap", "network-manager"])
@pytest.mark.slow
def test_a_restart_and_lost_messages_change_nothing(victim, tmp_path):
    clean = cleared(row_of_houses(), tmp_path / "clean")
    faults = ["loss:rate=0.5", "corrupt:rate=0.05", f"crash:agent={victim},round=7,restart_s=2"]
    rough = cleared(row_of_houses(), tmp_path / "rough", faults=faults)
    assert rough.summary["messages"]["dropped"] > 0
    assert rough.rows("trades") == clean.rows("trades")


def test_without_the_manager_nothing_is_called_safe(tmp_path):
    result = peerwatt.run(
        row_of_houses(), out=tmp_path / "out", simulate=True, faults="crash:agent=network-manager,round=5"
    )
    assert result.status == "not_converged"
    assert "network-manager" in result.summary["absent"]
    assert not result.summary["network"]["within_limits"]
    assert not result.rows("trades")


def test_a_lasting_partition_leaves_the_managers_side(tmp_path):
    result = cleared(row_of_houses(), tmp_path / "out", faults="partition:agents=dear,round=5,seconds=1000")
    assert result.summary["absent"] == ["dear"]


def test_a_partition_before_the_promises_leaves_no_trade_with_one_signature(tmp_path):
    clean = cleared(TWO_AGENTS, tmp_path / "clean")
    due = next(event["round"] for event in clean.events() if event["event"] == "promise")
    fault = f"partition:agents=buyer,round={due},seconds=1000"
    assert not peerwatt.run(TWO_AGENTS, out=tmp_path / "out", simulate=True, faults=fault).rows("trades")


def test_a_partition_after_the_promises_leaves_the_trade_standing(tmp_path):
    clean = cleared(TWO_AGENTS, tmp_path / "clean")
    fault = f"partition:agents=buyer,round={clean.summary['rounds'] + 1},seconds=1000"
    assert cleared(TWO_AGENTS, tmp_path / "out", faults=fault).rows("trades") == clean.rows("trades")


def test_a_chain_that_loses_its_middle_clears_in_two_parts(tmp_path):
    ids = "abcde"
    devices = [
        UNIT,
        {"load": [{"kw": 10}]},
        {"load": [{"kw": 1, "shed_price": 2}]},
        {"load": [{"kw": 20}]},
        UNIT,
    ]
    agents = [
        {"id": id, "partners": [other for other in ids if abs(ord(other) - ord(id)) == 1], **own}
        for id, own in zip(ids, devices, strict=True)
    ]
    result = cleared(market(agents), tmp_path / "out", faults="crash:agent=c,round=6")
    assert [output_kw(result, id) for id in "ae"] == pytest.approx([10, 20], abs=0.02)
