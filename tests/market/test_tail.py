"""Markets whose limits bind hardest, and the rule that keeps their curtailment moving."""

import itertools

import numpy as np
import pytest
from generators.markets import binding_market
from model_samples import cleared, village

import peerwatt
from peerwatt.agents._market.adaptive import Adaptive, AdaptiveDrift
from peerwatt.agents._market.link_step import LinkState
from peerwatt.agents._market.penalty_rule import AppliedRule
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.deploy._plan import cast
from peerwatt.protocol._market.trading import Hello


@pytest.mark.parametrize("seed", [9233, 9160], ids=["a curved limit", "drifting curtailment"])
def test_it_closes_on_a_proof_within_400_rounds(seed, tmp_path):
    result = cleared(binding_market(seed), tmp_path / "out", set=["market.max_rounds=400"])
    assert result.summary["proven_gap"] <= 1e-3


def test_only_a_link_that_has_agreed_softens_for_a_slow_drift():
    """Both trades grow by a tenth of a watt a round, at a price that stands still."""
    terms, price = market_terms(village()), np.full((2, 2), 0.2)
    states = [LinkState.of(np.full((2, 2), 1 + 1e-4 * round), price, price) for round in range(121)]
    rules = Adaptive(), AdaptiveDrift([True, False])
    released, new = (AppliedRule(rule, terms, np.ones((2, 1)), [True] * 2, states[0]) for rule in rules)
    for round, (last, now) in enumerate(itertools.pairwise(states), 1):
        for applied in (released, new):
            applied.advance(last, last, now, now.trades)
        assert (new.penalty[1] == released.penalty[1]).all()
        assert (new.penalty[0] == released.penalty[0]).all() == (round < 100)
    assert (new.penalty[0] < released.penalty[0] / 10).all()


@pytest.mark.parametrize(
    ("settings", "offered"),
    [({}, True), ({"algorithm": "adaptive"}, False), ({"stopping": "residuals"}, False)],
)
def test_the_terms_name_the_released_rule_and_the_new_one_is_offered(
    settings, offered, tmp_path, monkeypatch
):
    scenario, greetings, body = village(market=settings), [], Hello.body
    monkeypatch.setattr(Hello, "body", lambda hello: greetings.append(hello) or body(hello))
    peerwatt.run(scenario, out=tmp_path / "out", simulate=True)
    assert {part.data["terms"]["algorithm"] for part in cast(scenario)} == {"adaptive"}
    assert {"adaptive_drift" in hello.extensions for hello in greetings} == {offered}
