"""Honest markets, in which nothing may be decided."""

import pytest
import result_samples
from detection_samples import attack, cleared, decided, market
from generators.markets import binding_market, sunnier

import peerwatt
from peerwatt.deploy._plan import cast
from peerwatt.scenario._market.ordinary import ordinary_market
from peerwatt.scenario._market.random import random_market


def test_the_market_clears_when_the_supervisor_dies(tmp_path):
    result = attack(tmp_path, market(feeder=True), "crash:agent=supervisor,round=7")
    assert cleared(result, absent=["supervisor"])


@pytest.mark.parametrize("supervisor", [True, False])
def test_a_crash_is_nobodys_fault(tmp_path, supervisor):
    result = attack(tmp_path, market(supervisor=supervisor), "crash:agent=shop,round=7")
    assert cleared(result, absent=["shop"]) and decided(result) == []
    suspicions = [event for event in result.events() if event["event"] == "suspicion"]
    assert sum(suspicions[3]["distribution"].values()) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("supervisor", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_detection_changes_no_trade(tmp_path, supervisor):
    """With no fees, the last rounds drain resale so slowly that the agents look settled."""
    watched, unwatched = (
        attack(tmp_path, peerwatt.build({**result_samples.market("abcde"), "detection": detection}))
        for detection in ({"supervisor": supervisor}, {"mode": "off"})
    )
    assert watched.rows("trades") == unwatched.rows("trades") != []


def test_the_supervisor_is_told_nothing_of_any_agent_but_its_partners():
    (supervisor,) = [part for part in cast(market(feeder=True)) if part.role == "supervisor"]
    assert set(supervisor.data) == {"terms", "detection", "traders", "chronicler", "graph"}


@pytest.mark.slow
def test_solver_error_that_is_owned_up_to_raises_no_alarm(tmp_path):
    result = attack(tmp_path, ordinary_market(26800))
    assert any(event["event"] == "backward" for event in result.events())
    assert decided(result) == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_nothing_is_cut_in_a_random_market(tmp_path, seed):
    scenario = random_market(seed, agents=5)
    detection = scenario.detection.model_copy(update={"supervisor": seed % 2 == 0})
    result = attack(tmp_path, scenario.model_copy(update={"detection": detection}), "loss:rate=0.1")
    assert decided(result) == []


@pytest.mark.slow
def test_a_few_watts_of_resale_behind_a_full_transformer_raise_no_alarm(tmp_path):
    result = peerwatt.run(
        peerwatt.load(result_samples.REGRESSIONS / "resale-of-a-few-watts"), out=tmp_path, simulate=True
    )
    assert (result.status, result.summary["decisions"]) == ("converged", [])
    assert result.summary["rounds"] < 500


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20282, 48177, 49473])
@pytest.mark.parametrize("settings", [[], ["market.algorithm=adaptive"]], ids=["default", "adaptive"])
def test_neighbours_who_swap_curtailment_are_not_taken_for_accomplices(tmp_path, seed, settings):
    scenario = binding_market(seed) if seed == 20282 else sunnier(ordinary_market(seed))
    result = peerwatt.run(scenario, out=tmp_path, simulate=True, set=settings)
    assert (result.status, result.summary["decisions"]) == ("converged", [])
