"""The forward stage, and the corrections in real time that follow it."""

import numpy as np
import pytest
from generators.villages import ordinary_village
from phase_samples import microgrid, phase_totals, run
from result_samples import REGRESSIONS
from scenario_samples import only_problem

from peerwatt.agents._phases import program
from peerwatt.agents._phases.outlook import outlook_from
from peerwatt.agents._phases.planner import Negotiation, Planner
from peerwatt.netmanager._phases.program import _Operator
from peerwatt.scenario._load import load_scenario, parse_scenario, plain
from peerwatt.verification._verify import verify_result


def case(name, *settings):
    return plain(load_scenario(REGRESSIONS / name, settings))


def verified(result):
    verdict = verify_result(result)
    assert verdict.failures == []
    return verdict.figures


@pytest.mark.parametrize(("name", "most"), [("ph-deferral", 3.42), ("ph-evs", 2.36)])
def test_make_up_is_not_pushed_to_the_end_of_the_day(tmp_path, name, most):
    result = run(case(name), tmp_path)
    figures = verified(result)
    assert figures["rescheduling_cost"] <= most and figures["gap"] < 0.05
    assert figures["deals_checked_for_profit"] == figures["deals"] > 0
    assert {row["agreed_in"] for row in result.rows("forward.csv")} == {"0"}


def test_without_it_verify_says_that_a_balance_was_possible(tmp_path):
    result = run(case("ph-deferral", "balancing.forward=false"), tmp_path)
    assert result.summary["unbalanced_intervals"] == [2]
    verdict = verify_result(result)
    assert verdict.figures["balance_possible"] is True
    assert verdict.figures["central_rescheduling_cost"] == pytest.approx(3.33, abs=0.01)
    assert verdict.figures["note"] == "a central planner could have balanced every interval"


def test_verify_says_when_none_was(tmp_path):
    data = case("ph-deferral")
    data["agent"][2]["generator"][0]["max_kw"] = 1
    assert verify_result(run(data, tmp_path)).figures["balance_possible"] is False


def test_an_agent_that_makes_no_forward_offers_is_dealt_with_in_real_time(tmp_path, monkeypatch):
    abilities = program._Agent._abilities
    monkeypatch.setattr(
        program._Agent, "_abilities", lambda self: {} if self._context.id == "engine" else abilities(self)
    )
    result = run(case("ph-deferral"), tmp_path)
    assert {row["agent"] for row in result.rows("forward.csv")} == {"wash"}
    assert "engine" in {row["agent"] for row in result.rows("changes.csv")}
    verified(result)


def test_make_up_is_charged_at_the_forward_signals(tmp_path, monkeypatch):
    def only_signals(self, interval):
        signals = [[0.0] * 3, [-0.05, 0.025, 0.025]]
        self._forward = [{"interval": 0, "rounds": 0, "signals": signals, "declined": []}]
        yield from ()

    monkeypatch.setattr(_Operator, "look_ahead", only_signals)
    homes = {"id": "homes", "load": [{"kw": [10, 6], "phase": "a"}, *({"kw": 10, "phase": p} for p in "bc")]}
    wash = {"id": "wash", "phase": "a", "shiftable_load": [{"kw": [4, 0], "max_kw": 4, "shift_cost": 0.01}]}
    result = run(microgrid([homes, wash], 2, balancing={"kappa": 0}, risk={"price_error": 0}), tmp_path)
    # Putting a kWh off costs it 0.01, and 0.05 at the next interval's signal.
    assert -phase_totals(result, "signal")[0, 0] == pytest.approx(0.06, rel=0.05)
    assert [float(row["bonus"]) for row in result.rows("forward.csv")] == pytest.approx([-0.2])
    assert result.summary["bonus"] == pytest.approx(0.04, abs=0.015)
    verified(result)


def test_a_rogue_s_forward_offers_are_dropped_and_loss_changes_nothing(tmp_path):
    clean, lossy = (
        run(case("ph-deferral"), tmp_path / str(len(faults)), *faults) for faults in ([], ["loss:rate=0.2"])
    )
    assert clean.rows("devices.csv") == lossy.rows("devices.csv")
    attacked = run(case("ph-deferral"), tmp_path / "rogue", "rogue:agent=wash,mode=noise,round=1")
    assert "wash" in attacked.summary["warnings"][0]
    assert verified(attacked)["rescheduling_cost"] == pytest.approx(3.418, abs=0.01)


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.slow
def test_a_village_costs_about_what_a_planner_s_day_does(tmp_path, seed):
    assert verified(run(plain(ordinary_village(seed)), tmp_path))["gap"] < 0.05


def least_signal(**risk):
    """At which 2 kWh are put off to an hour in which, by the forecast, the home has 2 kW to spare."""
    devices = {
        "shiftable_load": [{"kw": [2, 0], "max_kw": 2}],
        "pv": [{"kw": [0, 4], "curtailable": False}],
        "load": [{"kw": [0, 2]}],
    }
    scenario = parse_scenario(
        microgrid(
            [{"id": "home", "phase": "a", **devices}], 2, buy=[0.1, 0.3], sell=0.1, risk={"weight": 0, **risk}
        )
    )
    planner = Planner(scenario.agent[0], scenario.horizon, scenario.grid, scenario.risk)
    plan = planner.form.idle()
    signal, change = np.array([-1, 0.5, 0.5]), np.array([-2.0, 0, 0])
    return 1 - Negotiation(planner, 0, plan, plan).commitment(signal, change).gain / 2


def test_demand_varies_by_scenario_and_scenarios_have_their_probabilities():
    calm = {"price_error": 0, "availability_error": 0}
    assert least_signal(**calm) == pytest.approx(0, abs=1e-6)
    # With twice the demand, the 2 kWh become 4 and are all bought at 0.3, where 0.2 was saved.
    for likely in (0.25, 0.5):
        risk = {"demand_scenarios": [[1, 1], [1, 2]], "probabilities": [1 - likely, likely]}
        assert least_signal(**calm, **risk) == pytest.approx(likely * (1.2 - 0.2) / 2, abs=1e-6)


def test_drawn_demand_leaves_the_other_errors_as_they_are():
    data = [
        microgrid([{"id": "x", "load": [{"kw": 1}]}], 9, risk=risk) for risk in ({}, {"demand_error": 0.2})
    ]
    before, after = (outlook_from(0, s.grid, s.horizon, s.risk) for s in map(parse_scenario, data))
    assert (before.buy == after.buy).all() and (before.availability["load"] == 1).all()
    assert after.availability["load"][:, -1].std() > 0.05


@pytest.mark.parametrize(
    ("risk", "words"),
    [
        ({"probabilities": [0.5, 0.5]}, "need given scenarios"),
        ({"probabilities": [0.9], "price_scenarios": [[1]]}, "add up to 0.9"),
    ],
)
def test_probabilities_must_fit(risk, words):
    assert words in only_problem(parse_scenario, microgrid([{"id": "x", "load": [{"kw": 1}]}], risk=risk))
