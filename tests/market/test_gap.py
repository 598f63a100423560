"""`market.gap` and `market.deadline_round` end the rounds sooner, and the result says what that cost."""

import json
from dataclasses import replace

import pytest
from model_samples import chain, cleared, village

import peerwatt
from peerwatt.agents._market.agent import MarketAgent
from peerwatt.protocol._market.proof import USUAL_GAP

TARIFF, FEEDER = {"buy_price": 0.3, "sell_price": 0.1}, {"network": chain(6, ohm=0.02, rating_a=27)}
SHAPES = [{"grid": TARIFF}, {"grid": TARIFF, "feeder": FEEDER}]


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES, ids=["alone", "managed"])
def test_a_wider_gap_takes_fewer_rounds_and_bounds_the_true_one(shape, tmp_path):
    rounds = []
    for gap in (0.1, 1e-3, 1e-4):
        result = cleared(village(**shape, market={"gap": gap}), tmp_path / str(gap))
        assert peerwatt.verify(result).figures["gap"] - 1e-4 <= result.summary["proven_gap"] <= gap
        assert not result.summary["warnings"] and "closed_by_deadline" not in result.summary
        rounds.append(result.summary["rounds"])
    assert rounds[0] < rounds[2] and rounds == sorted(rounds)


@pytest.mark.parametrize("shape", [SHAPES[0], pytest.param(SHAPES[1], marks=pytest.mark.slow)])
def test_a_deadline_closes_on_what_is_proven_and_says_so(shape, tmp_path):
    late = cleared(village(**shape, market={"gap": 1e-6, "deadline_round": 12}), tmp_path / "late")
    assert (
        late.summary["closed_by_deadline"] is True and "deadline of round 12" in late.summary["warnings"][0]
    )
    assert late.summary["proven_gap"] >= max(peerwatt.verify(late).figures["gap"] - 1e-4, 1e-6)
    timely = cleared(village(**shape, market={"gap": 1e-4, "deadline_round": 900}), tmp_path / "timely")
    assert timely.summary["closed_by_deadline"] is False
    assert 12 < late.summary["rounds"] < timely.summary["rounds"]
    (late.folder / "summary.json").write_text(json.dumps(late.summary | {"closed_by_deadline": False}))
    assert "closed_by_deadline" in peerwatt.verify(late.folder).failures[0]


def test_a_deadline_does_not_close_a_schedule_that_is_not_agreed(tmp_path):
    scenario = village(**SHAPES[1], market={"deadline_round": 1, "max_rounds": 3})
    result = peerwatt.run(scenario, out=tmp_path, simulate=True)
    assert result.status == "not_converged" and "market.max_rounds" in result.summary["reason"]


@pytest.mark.parametrize("shape", SHAPES, ids=["alone", "managed"])
def test_an_agent_that_knows_only_the_usual_gap_keeps_its_trades(shape, tmp_path, monkeypatch):
    start = MarketAgent.__init__

    def as_released(self, context):
        if context.id == "2":
            terms = context.data["terms"]
            terms = terms | {"proof": terms["proof"] | {"gap": USUAL_GAP}}
            context = replace(context, data=context.data | {"terms": terms})
        start(self, context)

    monkeypatch.setattr(MarketAgent, "__init__", as_released)
    summary = cleared(village(**shape, market={"gap": 0.1}), tmp_path).summary
    assert not summary["cut_links"] and (summary["proven_gap"] is None) == ("feeder" not in shape)


@pytest.mark.parametrize(
    "keys",
    [{"gap": 0}, {"gap": 1}, {"deadline_round": 1000}, {"deadline_round": 9, "stopping": "residuals"}],
)
def test_what_cannot_be_met_is_refused(keys):
    with pytest.raises(peerwatt.InputError, match=f"market.{next(iter(keys))}"):
        village(market=keys)
