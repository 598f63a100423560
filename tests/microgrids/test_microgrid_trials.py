"""Units that are large enough to move the price, loops, and what a run proves."""

import json
from dataclasses import replace

import numpy as np
import pytest
from microgrid_samples import chain, column, microgrid, run, scenario, unit, verified
from pytest import approx
from result_samples import REGRESSIONS

from peerwatt.agents._microgrids import program
from peerwatt.agents._microgrids.margins import voltage_margins
from peerwatt.outcome._stored import open_result
from peerwatt.protocol._microgrids.messages import Tally
from peerwatt.protocol._program import Violation
from peerwatt.scenario._load import load_scenario
from peerwatt.verification._verify import verify_result


def case(name, *settings):
    return load_scenario(REGRESSIONS / name, settings)


@pytest.mark.parametrize(
    ("name", "cost", "rounds"),
    [
        ("mg-unit-left-off", 90.10, 200),
        ("mg-loop/one-interval.toml", 185.13, 150),
        pytest.param("mg-three-units", 677.53, 400, marks=pytest.mark.slow),
        pytest.param("mg-loop", 1575.98, 400, marks=pytest.mark.slow),
    ],
)
def test_the_cheapest_schedule_is_found_and_the_run_warns_unless_it_proves_that(tmp_path, name, cost, rounds):
    result = run(case(name), tmp_path)
    summary = result.summary
    assert summary["total_cost"] == approx(cost, rel=1e-4, abs=0.02) and summary["rounds"] <= rounds
    assert summary["bound"] <= verified(result)["central_cost"] + 1e-3
    assert bool(summary["warnings"]) == (summary["proven_gap"] > 0.005) == ("loop" not in name)


def test_with_one_trial_the_first_commitments_are_kept(tmp_path):
    result = run(case("mg-three-units", "cascade.trials=1"), tmp_path)
    assert result.summary["total_cost"] > 1.005 * 677.53
    assert "proven only to within" in result.summary["warnings"][0]


def test_beside_a_party_that_makes_no_trials_nobody_does(tmp_path, monkeypatch):
    bodies, exchange = program._Party._bodies, program._Party._exchange

    def plain(self, news, closing):
        return bodies(self, replace(news, trials=None) if self._context.id == "b" else news, closing)

    def deaf(self, *arguments):
        self._no_trials |= self._context.id == "b"
        return exchange(self, *arguments)

    monkeypatch.setattr(program._Party, "_bodies", plain)
    monkeypatch.setattr(program._Party, "_exchange", deaf)
    result = run(scenario([microgrid("a"), microgrid("b")], price=(0.2,)), tmp_path)
    assert verified(result)["cost"] == approx(35, abs=0.02)


def test_a_bound_that_was_raised_fails(tmp_path):
    folder = run(scenario([microgrid("mg")], price=(0.2,)), tmp_path).folder
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"bound": 18.0}))
    failures = "".join(verify_result(open_result(folder)).failures)
    assert "proven_gap does not follow" in failures and "above the central cost" in failures


@pytest.mark.parametrize(("place", "value"), [(1, -1), (3, 2), (4, float("nan")), (7, bytes(7)), (0, "0")])
def test_a_malformed_tally_is_a_violation(place, value):
    packed = Tally(0, 0, 1, 0, 1.0, 1.0, 1.0, np.zeros((2, 1))).packed()
    assert Tally.read(packed).table.shape == (2, 1)
    packed[place] = value
    with pytest.raises(Violation):
        Tally.read(packed)


def test_a_voltage_margin_makes_room_for_the_forecast_errors(tmp_path):
    def secure(**cascade):
        dear = unit(cost_linear=0.5, max_kw=400, min_kvar=0, max_kvar=0, reserve_up_price=9)
        risk = {"demand_errors": [[[50]] * 6]}
        weak = microgrid("mg", 400, feeder=chain(v_min_pu=0.98), generator=[dear], risk=risk)
        return scenario(
            [weak], price=(0.2,), operator={"feeder": chain(2, 10.0, v_min_pu=0.9)}, cascade=cascade
        )

    # 50 kW through 10 ohm at 10 kV.
    fall, rise = voltage_margins(secure(voltage_confidence=1.0))["mg"]
    assert fall == approx(np.full((1, 2), 0.005), abs=1e-5) and not rise.any()
    bare, kept = (
        run(secure(draws=10, **keys), tmp_path / str(len(keys))) for keys in ({}, {"voltage_confidence": 1.0})
    )
    assert [one.summary["monte_carlo"]["insecure"] for one in (bare, kept)] == [10, 0]
    assert column(kept, "ties.csv", "p_kw") == approx([147], abs=2)
