"""Blame takes signed statements that anybody can check, and an honest agent never makes those."""

import json
from dataclasses import replace

import numpy as np
import pytest
from detection_samples import attack, cleared, decided, market
from result_samples import REGRESSIONS

import peerwatt
from peerwatt.agents._market.local import DeviceProblem
from peerwatt.coordinator._market.judge import Judge

NOISE = "mill,mode=noise,round=5,size=0.1"


def test_a_large_honest_store_is_not_taken_for_a_rogue(tmp_path):
    result = attack(tmp_path, REGRESSIONS / "honest-battery-expelled")
    assert cleared(result) and decided(result) == []
    assert result.summary["total_cost"] == pytest.approx(-0.435, abs=2e-3)


@pytest.mark.parametrize("penalty", [1000, 1e8])
def test_no_penalty_gets_an_honest_agent_blamed(penalty, tmp_path):
    changes = {"market.penalty": penalty, "market.max_rounds": 150}
    result = attack(tmp_path, peerwatt.load(REGRESSIONS / "honest-expelled", changes))
    assert decided(result) == []
    assert result.status != "infeasible"


@pytest.mark.parametrize("supervisor", [True, False])
def test_a_solver_that_errs_in_every_round_gets_nobody_blamed(supervisor, tmp_path, monkeypatch):
    def noisy(self, pull, softness, network, accuracy):
        plan = solve(self, pull + (error := random.normal(0, 3, len(pull))), softness, network, accuracy)
        return replace(plan, marginal=plan.marginal - error / softness)

    solve, random = DeviceProblem._solve, np.random.default_rng(0)
    monkeypatch.setattr(DeviceProblem, "_solve", noisy)
    result = attack(tmp_path, market(feeder=True, supervisor=supervisor, rounds=70))
    assert decided(result) == []
    assert {event["repeated"] for event in result.events() if event["event"] == "backward"} == {True, False}


def test_a_rogue_that_never_starts_changes_no_bit(tmp_path):
    case = REGRESSIONS / "rogue-expelled-before-it-starts"
    honest, dormant = attack(tmp_path, case), attack(tmp_path, case, "h0,mode=noise,round=900")
    assert cleared(dormant)
    for name in ("trades.csv", "schedule.csv", "bills.csv"):
        assert (honest.folder / name).read_bytes() == (dormant.folder / name).read_bytes()


def test_an_expelled_load_on_an_island_is_shed_at_its_price(tmp_path):
    result = attack(tmp_path, REGRESSIONS / "island-rogue-rides-free", "cheat,mode=noise,round=1")
    assert cleared(result, expelled=["cheat"])
    assert result.rows("bills")[-1]["total"] == pytest.approx(3 * 2.0, abs=1e-3)
    assert result.summary["total_cost"] == pytest.approx(3 * 0.45 + 3 * 2.0, rel=1e-3)


def test_a_load_that_cannot_be_shed_is_reported_as_a_hole(tmp_path):
    agents = [{"id": "unit", "generator": [{"max_kw": 9, "cost_linear": 0.4}]}]
    agents += [{"id": id, "load": [{"kw": 3}]} for id in ("home", "gone")]
    result = attack(
        tmp_path, peerwatt.build({"horizon": {"intervals": 1}, "agent": agents}), "crash:agent=gone,round=3"
    )
    assert result.status == "infeasible"
    assert "gone is outside the market, and with no retailer its 3 kW" in result.summary["reason"]
    assert not peerwatt.verify(result).ok


@pytest.mark.parametrize("feeder", [False, True])
def test_nobody_obeys_an_expulsion_without_proof(feeder, tmp_path, monkeypatch):
    """The supervisor offers the farm's true reports, which show nothing wrong."""

    def lying(self, reports, effective, seen=()):
        verdict = hear(self, reports, effective, seen)
        kept.extend([reports["farm"].signed] if "farm" in reports else [])
        if effective == 12:
            verdict.out["farm"], verdict.proofs["farm"] = "expelled", ("monotony", tuple(kept))
        return verdict

    hear, kept = Judge.hear, []
    monkeypatch.setattr(Judge, "hear", lying)
    result = attack(tmp_path, market(feeder=feeder))
    assert cleared(result)
    assert sum(event["event"] == "refused" for event in result.events()) == 4 + feeder


def test_garbage_that_only_the_supervisor_can_vouch_for_brings_no_blame(tmp_path):
    assert cleared(attack(tmp_path, market(), "mill,mode=garbage,round=5"), absent=["mill"])


@pytest.mark.parametrize("flaw", ["one missing", "repeated", "altered", "gone"])
def test_verify_fails_an_expulsion_that_its_statements_do_not_support(flaw, tmp_path):
    result = attack(tmp_path, market(), NOISE)
    assert cleared(result, expelled=["mill"])
    path = result.folder / "evidence.json"
    document = json.loads(path.read_text())
    first, *rest = document["proofs"][0]["statements"]
    document["proofs"][0]["statements"] = {
        "one missing": rest,
        "repeated": [first] * 4,
        "altered": [first | {"signature": rest[0]["signature"]}, *rest],
        "gone": [],
    }[flaw]
    path.write_text(json.dumps(document))
    assert "do not support the expulsion of mill" in " ".join(peerwatt.verify(result).failures)
