"""Whole days on the runtime, judged by `verify` and by arithmetic."""

import numpy as np
import pytest
from phase_samples import microgrid, phase_totals, random_microgrid, run

from peerwatt.deploy._plan import cast
from peerwatt.scenario._load import load_scenario, parse_scenario, plain
from peerwatt.schema._errors import InputError
from peerwatt.verification._verify import verify_result


def street(intervals=1, engine_kw=30, **sections):
    """Phase a draws 20 kW too much. An engine there loses 0.1 a kWh, and shedding 0.7."""
    agents = [
        {
            "id": "homes",
            "load": [{"kw": 10, "phase": "b"}, {"kw": 10, "phase": "c"}, {"kw": 5, "phase": "a"}],
        },
        {"id": "shop", "phase": "a", "load": [{"kw": 25, "shed_price": 1.0}]},
        {"id": "engine", "phase": "a", "generator": [{"max_kw": engine_kw, "cost_linear": 0.2}]},
    ]
    return microgrid(agents, intervals, **({"balancing": {"kappa": 0}} | sections))


def changes(result):
    return {
        (int(row["interval"]), row["agent"]): float(row["change_kw"]) for row in result.rows("changes.csv")
    }


def assert_verified(result):
    verdict = verify_result(result)
    assert verdict.failures == []
    return verdict.figures


def test_the_cheapest_resource_balances_and_is_paid_its_signal(tmp_path):
    result = run(street(minutes=30), tmp_path)
    assert phase_totals(result) == pytest.approx(np.full((1, 3), 10))
    assert changes(result) == pytest.approx({(0, "engine"): -20})
    signal = -phase_totals(result, "signal")[0, 0]
    assert 0.1 < signal < 0.105
    bills = {row["agent"]: row for row in result.rows("bills.csv")}
    assert float(bills["engine"]["total"]) == pytest.approx(0.5 * 20 * (0.2 - 0.1 - signal))
    figures = assert_verified(result)
    assert figures["rescheduling_cost"] == pytest.approx(1.0)
    assert figures["central_rescheduling_cost"] == pytest.approx(1.0, rel=1e-3)
    rounds = [event["round"] for event in result.events() if event["event"] == "round"]
    assert rounds == list(range(2, result.summary["rounds"] + 1))


def test_a_balanced_microgrid_is_asked_for_nothing(tmp_path):
    result = run(microgrid([{"id": "mill", "load": [{"kw": 30, "shed_price": 1}]}], 2), tmp_path)
    assert (result.summary["rounds_per_interval"], result.summary["bonus"]) == (0, 0)
    assert assert_verified(result)["deals"] == 0


def test_too_little_flexibility_leaves_a_remainder_and_goes_on(tmp_path):
    data = street(2, engine_kw=[8, 30], balancing={"kappa": 0, "max_signal": 0.5})
    result = run(data, tmp_path)
    assert result.summary["status"] == "not_converged"
    assert result.summary["unbalanced_intervals"] == [0]
    assert result.summary["max_remainder_kw"] == pytest.approx(8)
    assert phase_totals(result) == pytest.approx(np.array([[22, 10, 10], [10, 10, 10]]))
    assert np.abs(phase_totals(result, "signal")).max() < 0.11
    assert verify_result(result).failures[1:] == ["interval 0 is 8 kW outside the band"]


def test_the_feeders_own_load_counts_in_the_mean(tmp_path):
    network = {
        "buses": [{"id": "0", "kv": 0.4}, {"id": "1", "kv": 0.4, "p_kw": 270}],
        "lines": [{"from_bus": "0", "to_bus": "1", "r_ohm": 0.01, "x_ohm": 0.01, "rating_a": 400}],
        "slack": "0",
    }
    data = street(balancing={"kappa": 0.1}, feeder={"network": network, "background_load": 1})
    for agent in data["agent"]:
        agent["bus"] = "1"
    result = run(data, tmp_path)
    # (a − 100) · 2/3 = 0.1 · (a + 200) / 3
    assert phase_totals(result) == pytest.approx(np.array([[220 / 1.9, 100, 100]]), rel=1e-5)
    assert assert_verified(result)["max_loading"] > 1
    assert "of its rating" in result.summary["warnings"][-1]


SAMPLES = {
    "mixed": {},
    "exact": {"kappa": 0, "owners": 2},
    "exporting": {"sun": 8},
    "negative prices": {"dip": 1.5, "owners": 3},
    "megawatts": {"kw": 1e3, "price": 1e-3},
    "watts": {"kw": 1e-2, "price": 1e3},
    "one owner": {"kappa": 0, "owners": 1},
    "many owners": {"kappa": 0, "owners": 16},
}


def check_sample(name, seed, folder, **sizes):
    result = run(random_microgrid(seed, **SAMPLES[name], **sizes), folder)
    totals = phase_totals(result)
    means = totals.mean(axis=1, keepdims=True)
    assert (np.abs(totals - means) <= result.summary["kappa"] * np.abs(means) + 1e-3).all()
    assert result.summary["rounds_per_interval"] <= 30
    figures = assert_verified(result)
    assert figures["deals_checked_for_profit"] == figures["deals"] > 0
    return means


def test_an_exporting_microgrid_is_balanced(tmp_path):
    assert check_sample("exporting", 7, tmp_path, intervals=3).min() < -1


def test_owners_of_several_phases_are_balanced_exactly(tmp_path):
    check_sample("exact", 0, tmp_path, intervals=3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [100, 101])
@pytest.mark.parametrize("name", SAMPLES)
def test_random_microgrids_are_balanced(name, seed, tmp_path):
    check_sample(name, seed, tmp_path)


def test_a_mean_of_zero_is_balanced(tmp_path):
    agents = [
        {"id": "shop", "phase": "a", "load": [{"kw": 12, "shed_price": 1.0}]},
        {"id": "roof", "phase": "b", "pv": [{"kw": 12}]},
    ]
    result = run(microgrid(agents), tmp_path)
    assert phase_totals(result) == pytest.approx(np.zeros((1, 3)), abs=1e-6)
    assert_verified(result)


def test_the_papers_fixed_step_runs_too(tmp_path):
    result = run(street(balancing={"kappa": 0, "rule": "fixed_step", "step": 0.003}), tmp_path)
    assert phase_totals(result, "signal") == pytest.approx(np.array([[-0.12, 0.06, 0.06]]))
    assert_verified(result)


def test_loss_and_a_restart_change_nothing(tmp_path):
    data = random_microgrid(3, owners=3, intervals=2)
    faults = ("loss:rate=0.2", "duplicate:rate=0.1", "crash:agent=owner-1,round=22,restart_s=2")
    clean, faulty = run(data, tmp_path / "clean"), run(data, tmp_path / "faulty", *faults)
    assert faulty.summary["messages"]["dropped"] > 0 and faulty.summary["absent"] == []
    for name in ("phases.csv", "devices.csv", "bills.csv"):
        assert faulty.rows(name) == clean.rows(name)


@pytest.mark.parametrize("fault", ["crash:agent=engine,round=1", "rogue:agent=engine,mode=garbage,round=4"])
def test_an_agent_that_does_not_answer_keeps_its_schedule_and_is_counted(tmp_path, fault):
    data = street(2)
    data["agent"][2]["generator"][0]["min_kw"] = 4
    result = run(data, tmp_path, fault)
    assert result.summary["absent"] == ["engine"]
    assert changes(result) == pytest.approx({(0, "shop"): -16, (1, "shop"): -16})
    assert_verified(result)


def test_an_agent_lost_around_a_deal_is_held_to_just_what_both_signed(tmp_path):
    data = street(2, balancing={"kappa": 0, "forward": False})
    data["agent"][2] = {"id": "engine", "phase": "a", "shiftable_load": [{"kw": [4, 0], "max_kw": 4}]}
    deal = 1 + int(run(data, tmp_path / "clean").rows("balance.csv")[0]["rounds"])
    for number, moved in ((deal, 0), (deal + 1, 4)):
        result = run(data, tmp_path / str(number), f"crash:agent=engine,round={number}")
        assert changes(result).get((0, "engine"), 0) == pytest.approx(-moved)
        assert phase_totals(result, "scheduled_kw")[1, 0] == pytest.approx(30 + moved)
        assert result.summary["absent"] == ["engine"]
        assert_verified(result)


def test_offers_that_cannot_be_delivered_are_replaced(tmp_path):
    result = run(street(), tmp_path, "rogue:agent=homes,mode=noise,round=1")
    assert changes(result) == pytest.approx({(0, "engine"): -20})
    assert "declined" in result.summary["warnings"][0] and "homes" in result.summary["warnings"][0]
    assert_verified(result)


def test_without_its_operator_the_run_fails(tmp_path):
    result = run(street(), tmp_path, "crash:agent=operator,round=3")
    assert result.summary["status"] == "not_converged"
    assert "operator" in result.summary["reason"]


def test_the_operator_is_handed_only_totals_and_each_agent_only_its_own_devices():
    operator, *agents = cast(parse_scenario(street()))
    assert operator.data["nominated_kw"]["homes"] == [[5, 10, 10]]
    assert ["shed_price': 1" in str(part.data) for part in (operator, *agents)] == [False, False, True, False]


def test_a_scenarios_faults_are_reported_together():
    data = street(balancing={"rule": "fixed_step"})
    data["agent"][0] |= {"id": "operator", "wiring": {"lod_0": "a"}}
    data["agent"][1]["shiftable_load"] = [{"kw": 5, "max_kw": 4}]
    data["agent"][2]["generator"][0]["scheduled_kvar"] = 1
    with pytest.raises(InputError) as caught:
        parse_scenario(data)
    assert {problem.key for problem in caught.value.problems} == {
        "balancing.step",
        "agent.operator.id",
        "agent.operator.wiring",
        "agent.shop.shiftable_load.0",
        "agent.engine.generator.0",
    }


@pytest.mark.slow
def test_the_built_in_case_in_real_processes_under_loss(tmp_path):
    data = plain(load_scenario("phases"))
    result = run(data, tmp_path / "lossy", "loss:rate=0.2", simulate=False)
    assert len({one["pid"] for one in result.summary["participants"]}) == 24
    balance = result.rows("balance.csv")
    assert sum(float(row["unbalance_before"]) >= 0.2 for row in balance) > 12
    assert max(float(row["unbalance_after"]) for row in balance) <= 0.02
    assert result.summary["rounds_per_interval"] <= 30
    assert result.summary["max_voltage_unbalance_after"] < result.summary["max_voltage_unbalance_before"] / 4
    assert_verified(result)
    assert run(data, tmp_path / "clean").rows("devices.csv") == result.rows("devices.csv")
