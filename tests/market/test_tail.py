"""Markets whose limits bind hardest, and the rule that keeps their curtailment moving."""

from types import SimpleNamespace

import numpy as np
import pytest
from generators.markets import binding_market
from model_samples import chain, cleared, village

import peerwatt
from peerwatt._cli import main
from peerwatt.agents._market.adaptive import Adaptive, AdaptiveDrift
from peerwatt.agents._market.agent import MarketAgent
from peerwatt.agents._market.link_step import LinkState
from peerwatt.agents._market.penalty_rule import AppliedRule
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.netmanager._market.block import AdmmBlock


def test_drifting_curtailment_closes_on_a_proof_within_400_rounds(tmp_path):
    result = cleared(binding_market(9160), tmp_path / "out", set=["market.max_rounds=400"])
    assert result.summary["proven_gap"] <= 1e-3


@pytest.mark.slow
def test_a_market_whose_stores_stir_at_the_edge_of_the_tolerances_closes_within_the_limits(tmp_path):
    result = peerwatt.run(binding_market(22185), out=tmp_path, simulate=True)
    assert result.status == "converged" and peerwatt.verify(result).figures["limits_held"]


def test_a_price_that_has_far_to_go_is_not_held_back_for_long_late_in_a_run():
    """The agent injects 1 kW too much whatever the price, from the round given on."""

    def rounds_to_a_high_price(late):
        terms, prices = market_terms(village()), SimpleNamespace(total=np.zeros((2, 2, 1)))

        def project(wanted, softness):
            prices.total = np.maximum(wanted, 0) / softness

        feeder = SimpleNamespace(points=[0], prices=prices, project=project, inexact=None, bus_prices=None)
        block, kw = AdmmBlock(feeder, terms, np.array([0])), np.zeros((1, 2, 2))
        round = 0
        while block.price.max() < 1000 * terms.price_scale and round < 1000:
            block.step(kw + (round >= late), np.array([True]))
            round += 1
        return round - late

    assert rounds_to_a_high_price(400) < 3 * rounds_to_a_high_price(1)


def test_neither_the_market_nor_the_central_solve_swings_along_a_curved_limit(tmp_path):
    """The lower voltage limit is priced at twelve times the tariff. The upper binds too, at noon."""
    result = peerwatt.run(binding_market(9233), out=tmp_path, simulate=True, set=["market.max_rounds=400"])
    assert (result.status, result.summary["proof"]) == ("converged", "local")
    assert result.summary["proven_gap"] <= 1e-3
    figures = peerwatt.verify(result).figures
    assert figures["limits_held"] and figures["min_voltage_pu"] == pytest.approx(0.95, abs=1e-5)
    assert figures["central_cost"] == pytest.approx(result.summary["total_cost"], rel=1e-3)


@pytest.mark.parametrize(
    ("times", "softer"), [(0.9, [False, False]), (1.5, [False, True]), (3, [True, True])]
)
def test_a_drift_just_beyond_the_tolerance_softens_a_link_only_under_the_new_rule(times, softer):
    """The trade moves as far as a price difference of so many `times` the tolerance would move it."""
    terms = market_terms(village())
    price, found = np.full((1, 2), terms.price_scale), []
    for rule in (Adaptive(), AdaptiveDrift()):
        start = LinkState.of(np.ones((1, 2)), price, price)
        applied = AppliedRule(rule, terms, np.ones((1, 1)), [True], start)
        moved = LinkState.of(1 + times * terms.price_tolerance * price / applied.penalty, price, price)
        for state in (start, moved):
            applied.advance(start, start, state, state.trades)
        found.append(bool((rule.stiffness == 8 / 1.3).all()))
    assert found == softer


@pytest.mark.parametrize(
    ("settings", "released", "rule"),
    [
        ({}, "", AdaptiveDrift),
        ({}, "3", Adaptive),
        ({"algorithm": "adaptive"}, "", Adaptive),
        ({"stopping": "residuals"}, "", Adaptive),
        ({"gap": 0.01}, "", Adaptive),
    ],
)
def test_all_follow_the_released_rule_unless_all_offer_the_new(
    settings, released, rule, tmp_path, monkeypatch
):
    scenario, agents, run = village(market=settings, feeder={"network": chain(6)}), [], MarketAgent.run

    def run_noted(agent):
        agents.append(agent)
        if agent._context.id == released:
            agent._brief = agent._brief.changed(adaptive_drift=False)
        return run(agent)

    monkeypatch.setattr(MarketAgent, "run", run_noted)
    assert peerwatt.run(scenario, out=tmp_path / "out", simulate=True).status == "converged"
    assert {agent._terms.algorithm for agent in agents} == {"adaptive"}
    assert {type(agent._links._rule.rule) for agent in agents} == {rule}


@pytest.mark.slow
@pytest.mark.parametrize("command", [["replay", "homes"], ["run", "ullah15", "--simulate"]])
def test_days_that_were_begun_under_the_earlier_default_go_on(command, tmp_path):
    words = [*command, "--out", str(tmp_path), "--quiet"]
    codes = [
        main([*words, "--days", str(days), "--set", f"market.algorithm={name}"])
        for days, name in enumerate(("adaptive", "adaptive_drift", "admm"), 1)
    ]
    assert codes == [0, 0, 2]
