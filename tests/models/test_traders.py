from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from model_samples import chain, cleared, four_traders, market, sold, trader
from scenario_samples import EXAMPLES

import peerwatt
from peerwatt.agents._market.algorithms import Fast
from peerwatt.agents._market.link_step import LinkState, LinkTerms
from peerwatt.agents._market.links import Links
from peerwatt.agents._market.trader import TraderProblem
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.plugins import PenaltyRule
from peerwatt.protocol._market.trading import NetworkAnswer
from peerwatt.scenario._market.schema import Trader
from peerwatt.schema._values import Horizon


def open_links(count):
    column = np.ones((count, 1))
    return LinkTerms(*[0 * column] * 4, count * column, np.inf * column, np.inf * column, 0 * column)


@pytest.mark.parametrize("sells", [True, False])
def test_the_closed_form_is_what_a_solver_finds(sells):
    rng, sign = np.random.default_rng(3), 1 if sells else -1
    spec = Trader(cost_quadratic=0.4, cost_linear=8.0, min_kw=4.0, max_kw=12.0, kvar_per_kw=0.8)
    price = 8 + sign * np.array([-3.0, 4, 30]) + rng.normal(0, 0.3, (4, 3))
    state = LinkState.of(sign * rng.uniform(0, 2, (4, 3)), price, price)
    terms = market_terms(four_traders(market={"algorithm": "admm", "penalty": 1.3}))
    network = NetworkAnswer(*rng.uniform(0, 0.2, (3, 3, 2)))
    links = Links("z", "abcd", open_links(4), terms, state, PenaltyRule())
    plan = TraderProblem(spec, Horizon(intervals=3), sells=sells).solve(links, network, 0)

    offers = cp.Variable((4, 3))
    total = cp.sum(offers, axis=0)
    x = cp.vstack([total, 0.8 * total]).T
    cost = 0.4 * cp.sum_squares(offers) + cp.sum(cp.multiply(8 - price, offers))
    cost += 1.3 / 2 * cp.sum_squares(offers - state.trade) + cp.sum(cp.multiply(network.price, x))
    cost += cp.sum(cp.multiply(network.penalty / 2, cp.square(x - network.target)))
    cp.Problem(cp.Minimize(cost), [sign * total >= 4, sign * total <= 12]).solve(cp.CLARABEL)

    least, free, most = sign * total.value
    assert (least, most) == pytest.approx((4, 12)) and 4.1 < free < 11.9
    assert state.trade + (price - plan.marginal) / 1.3 == pytest.approx(offers.value, abs=1e-5)
    assert plan.injection == pytest.approx(x.value, abs=1e-5)


def test_both_ends_of_a_link_get_the_same_bits_under_momentum():
    rng, pushed = np.random.default_rng(0), 0
    terms = replace(market_terms(four_traders(market={"penalty": 0.37})), intervals=7)
    start = LinkState.of(np.zeros((5, 7)), np.ones((5, 7)), np.ones((5, 7)))
    ends = [Links(id, other * 5, open_links(5), terms, start, Fast()) for id, other in ("ab", "ba")]
    for _ in range(60):
        offers = rng.normal(size=(2, 5, 7))
        for side, end in enumerate(ends):
            end.step(offers[side], offers[1 - side])
            pushed += (end.state.prices != end.agreed.prices).sum()
        one, other = (end.state for end in ends)
        assert (one.trade == -other.trade).all()
        assert (one.prices == other.prices[::-1]).all()
    assert pushed


@pytest.mark.parametrize("algorithm", ["admm", "fast_admm", "adaptive"])
def test_a_pair_trades_where_its_marginal_costs_meet(tmp_path, algorithm):
    # 2 · 0.5 p + 4 = 16 − 2 · 1.0 p, so p = 4 kW at a price of 8.
    agents = [trader("p", "producer", 0.5, 4.0), trader("c", "consumer", 1.0, 16.0)]
    (trade,) = cleared(market(agents, market={"algorithm": algorithm}), tmp_path).rows("trades")
    assert (trade["kw"], trade["price"]) == pytest.approx((4, 8), rel=3e-3)


@pytest.mark.parametrize("example", ["two-agents", "battery", "congested-line"])
def test_fast_admm_serves_agents_with_devices(tmp_path, example):
    cleared(peerwatt.load(EXAMPLES / example, {"market.algorithm": "fast_admm"}), tmp_path)


def test_traders_and_agents_with_devices_share_a_market(tmp_path):
    agents = [trader("p", "producer", 0.005, 0.1), {"id": "house", "load": [{"kw": 25}]}]
    result = cleared(market(agents, grid={"buy_price": 0.3, "sell_price": 0.05}), tmp_path)
    assert sold(result, "p", "house") == pytest.approx((0.3 - 0.1) / (2 * 0.005), rel=5e-3)


def test_a_trader_that_loses_its_only_partner_does_nothing(tmp_path):
    agents = [
        trader("p1", "producer", 0.5, 4.0, partners=["c1"]),
        trader("p2", "producer", 0.5, 4.0),
        trader("c1", "consumer", 1.0, 16.0),
        trader("c2", "consumer", 1.0, 16.0),
    ]
    result = cleared(market(agents), tmp_path, faults=["crash:agent=c1,round=3"])
    assert result.summary["absent"] == ["c1"]
    assert [(row["seller"], row["buyer"]) for row in result.rows("trades")] == [("p2", "c2")]


def test_a_trader_that_must_trade_and_has_no_partner_is_infeasible(tmp_path):
    agents = [trader("p", "producer", 0.5, 4.0, least=2), trader("q", "producer", 0.5, 4.0)]
    result = peerwatt.run(market(agents), out=tmp_path, simulate=True)
    assert result.status == "infeasible"
    assert "agent p" in result.summary["reason"]


def test_lost_messages_do_not_change_the_result_of_fast_admm(tmp_path):
    scenario = four_traders(
        feeder={"network": chain(5)}, market={"algorithm": "fast_admm", "stopping": "change"}
    )
    calm = cleared(scenario, tmp_path / "calm")
    rough = cleared(scenario, tmp_path / "rough", faults=["loss:rate=0.2", "duplicate:rate=0.1"])
    assert rough.summary["messages"]["resent"]
    assert rough.rows("trades") == calm.rows("trades")


def test_a_finer_change_tolerance_takes_more_rounds(tmp_path):
    coarse, fine = (
        cleared(four_traders(market={"stopping": "change", "change_tolerance": limit}), tmp_path / str(limit))
        for limit in (1e-3, 1e-7)
    )
    assert fine.summary["rounds"] > coarse.summary["rounds"]
    assert peerwatt.verify(fine).figures["max_imbalance_kw"] < 1e-6


@pytest.mark.parametrize("algorithm", ["fast_admm", "adaptive"])
def test_a_rogue_trader_is_cut_off_and_the_rest_clear(tmp_path, algorithm):
    scenario = four_traders(market={"algorithm": algorithm})
    summary = cleared(scenario, tmp_path, faults=["rogue:agent=p1,mode=noise,round=2,target=c1"]).summary
    assert (summary["expelled"], summary["cut_links"]) in ((["p1"], []), ([], [["p1", "c1"]]))
