"""Costs by pair and fees by agent: in the rounds, the proof, the detection and the central solve."""

import itertools

import numpy as np
import pytest
from deployed_runs import ROOT, run_nodes
from deployed_runs import peerwatt as command
from free_ports import free_ports
from generators.markets import preferring_market
from model_samples import chain, cleared, market, sold, trader
from result_samples import answer
from scipy.optimize import linprog

import peerwatt
from peerwatt.agents._market.brief import link_briefs
from peerwatt.scenario._store import save_scenario

RETAILER = {"buy_price": 0.3, "sell_price": 0.1}
BOTH_WAYS = pytest.mark.parametrize("central", [False, True], ids=["rounds", "central"])


def pair(seller, buyer, cost, **more):
    return {"seller": seller, "buyer": buyer, "cost": cost, **more}


def home(id, kw, **more):
    """Feeding in is positive."""
    kw = np.array(kw, dtype=float)
    return {"id": id, "pv": [{"kw": kw.clip(min=0)}], "load": [{"kw": (-kw).clip(min=0)}], **more}


def trio(*pairs, grid=RETAILER, **rules):
    agents = [home("a", [4, 4]), home("b", [-2, -2]), home("c", [-3, 1])]
    return market(agents, 2, grid=grid, market={"pair": pairs, **rules})


def bills(result, item):
    return {row["agent"]: row[item] for row in result.rows("bills")}


@BOTH_WAYS
def test_a_cost_holds_in_its_own_direction_and_hour(central, tmp_path):
    """A trade gains 0.2 a kWh. A sale to b pays only in the first hour, and one to a costs nothing."""
    agents = [home("a", [3, 3, -1]), home("b", [-2, -2, 2])]
    rules = {"pair": [pair("a", "b", [0.05, 0.25, 9], seller_share=0.2)]}
    result = cleared(market(agents, 3, grid=RETAILER, market=rules), tmp_path, central=central)
    trades = [row for row in result.rows("trades") if row["kw"] > 0.01]
    assert [(row["interval"], row["seller"]) for row in trades] == [(0, "a"), (2, "b")]
    assert [(row["kw"], row["price"]) for row in trades] == [
        pytest.approx(one, abs=2e-3) for one in ((2, 0.11), (1, 0.1))
    ]
    assert result.summary["total_cost"] == pytest.approx(0.1 - 0.1 + 0.6 - 0.3 - 0.1, abs=1e-3)
    assert bills(result, "own_cost") == pytest.approx({"a": 0.02, "b": 0.08}, abs=1e-3)
    assert bills(result, "fees") == {"a": 0, "b": 0}


@BOTH_WAYS
def test_an_agents_fees_are_billed_to_it(central, tmp_path):
    """In the second hour the buyer's fee is more than the trade gains."""
    fees = [{"agent": "a", "sell_fee": 0.02, "buy_fee": 5}, {"agent": "b", "buy_fee": [0.03, 0.19]}]
    scenario = market([home("a", [3, 3]), home("b", [-2, -2])], 2, grid=RETAILER, market={"fee": fees})
    result = cleared(scenario, tmp_path, central=central)
    assert bills(result, "fees") == pytest.approx({"a": 0.04, "b": 0.06}, abs=1e-3)
    assert result.rows("trades")[0]["price"] == pytest.approx(0.12, abs=2e-3)


@BOTH_WAYS
@pytest.mark.parametrize("least", [0, -0.04])
def test_the_cost_is_that_of_a_linear_programme_of_flows(central, least, tmp_path):
    """Negative costs lead only from earlier agents to later ones, and the ways back are dear."""
    rng, count = np.random.default_rng(5), 4
    kw, arcs = rng.uniform(-5, 5, (count, 3)), list(itertools.permutations(range(count), 2))
    costs = np.array([rng.uniform(0, 0.07, 3) + (least if s < b else -3 * least) for s, b in arcs])
    flows = np.array([[(at == s) - (at == b) for s, b in arcs] for at in range(count)])
    balance, retail = np.c_[flows, -np.eye(count), np.eye(count)], [0.3] * count + [-0.1] * count
    best = sum(linprog([*costs[:, t], *retail], A_eq=balance, b_eq=kw[:, t]).fun for t in range(3))
    rules = {"pair": [pair(s, b, cost) for (s, b), cost in zip(arcs, costs, strict=True)]}
    scenario = market([home(at, own) for at, own in enumerate(kw)], 3, grid=RETAILER, market=rules)
    result = cleared(scenario, tmp_path, central=central)
    assert result.summary["total_cost"] == pytest.approx(best, abs=2e-3)
    assert central or result.summary["proven_gap"] <= 1e-3


@pytest.mark.parametrize(
    "seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 7, 8, 11, 20))]
)
def test_seeded_markets_are_proven_and_verify(seed, tmp_path):
    assert cleared(preferring_market(seed), tmp_path).summary["proven_gap"] <= 1e-3


@BOTH_WAYS
def test_a_trader_and_a_cost_worked_out_on_paper(central, tmp_path):
    """4 + 2·0.5·p + 1.5 = 16 − 2·0.25·p gives p = 7, at a price of 11 plus the seller's third of the cost."""
    agents = [trader("p", "producer", 0.5, 4), trader("c", "consumer", 0.25, 16)]
    rules = {"pair": [pair("p", "c", 1.5, seller_share=1 / 3), pair("c", "p", -9)]}
    result = cleared(market(agents, market=rules), tmp_path, central=central)
    (trade,) = result.rows("trades")
    assert (trade["kw"], trade["price"]) == pytest.approx((7, 11.5), rel=5e-3)
    assert result.summary["warnings"] == ["market.pair is ignored where no sale is allowed: c to p."]


@pytest.mark.parametrize(("share", "most_kw"), [(1, 10.9), (0.5, 100)])
def test_a_fee_on_two_pairs_moves_them_as_in_ullah_and_parks_figure_10(share, most_kw, tmp_path):
    """Their fee is on these pairs alone. Split evenly, it raises the price only if the seller has room."""

    def trades(cost):
        pairs = [pair("1", buyer, cost, seller_share=share) for buyer in ("8", "13")]
        changes = {"market.pair": pairs, "agent.1.trader.max_kw": most_kw}
        options = {"no_network": True, "central": True, "set": changes}
        rows = cleared("ullah15", tmp_path / str(cost), **options).rows("trades")
        return np.array(
            [(x["kw"], x["price"]) for x in rows if x["seller"] == "1" and x["buyer"] in ("8", "13")]
        )

    assert np.sign(trades(0.6) - trades(0)).tolist() == [[-1, 1], [-1, 1]]


@pytest.mark.parametrize(
    ("scenario", "said"),
    [
        (trio(pair("a", "b", [0, -0.01])), "would pay 0.01 a kWh in interval 1"),
        (
            trio(*(pair(*way) for a, b in ("ab", "bc", "ca") for way in ((a, b, -0.01), (b, a, 0.05)))),
            "(→.*){3}would pay 0.03",
        ),
        (
            trio(pair("a", "b", -0.25), *(pair(*way, 1) for way in ("ba", "bc", "ca"))),
            "the retailer.*pay 0.05",
        ),
        (trio(fee=[{"agent": "a", "sell_fee": -0.03}], trade_fee=0.005), "market.fee.*would pay 0.01"),
    ],
    ids=["back and forth", "three", "through the retailer", "subsidy"],
)
def test_a_loop_that_pays_is_refused(scenario, said, tmp_path, capfd):
    for central in (False, True):
        with pytest.raises(peerwatt.InputError, match=said):
            peerwatt.run(scenario, out=tmp_path / "out", simulate=True, central=central)
    assert not (tmp_path / "out").exists()
    assert answer(capfd, "check", save_scenario(scenario, tmp_path))[0] == 2


@BOTH_WAYS
def test_a_loop_that_only_breaks_even_clears(central, tmp_path):
    cleared(trio(pair("a", "b", -0.02), trade_fee=0.005), tmp_path, central=central)


@BOTH_WAYS
def test_a_huge_cost_closes_one_direction(central, tmp_path):
    result = cleared(trio(pair("a", "b", 1e6), pair("c", "b", 1e6)), tmp_path, central=central)
    assert result.summary["total_cost"] == pytest.approx(4 * 0.3 - 6 * 0.1, abs=1e-3)


@pytest.mark.parametrize("stopping", ["proof", "residuals"])
def test_a_warm_start_keeps_to_them(stopping, tmp_path):
    scenario = trio(pair("a", "b", [0.05, -0.01]), pair("b", "a", 0.02), trade_fee=0.005, stopping=stopping)
    cold = cleared(scenario, tmp_path / "cold")
    assert cleared(scenario, tmp_path / "warm", warm=cold).summary["rounds"] < cold.summary["rounds"]


@pytest.mark.parametrize("no_supervisor", [False, True])
def test_a_rogue_is_expelled_and_nobody_else(no_supervisor, tmp_path):
    scenario = trio(
        pair("a", "b", [0.05, -0.01]), pair("b", "a", 0.02), pair("c", "b", 0.03), trade_fee=0.005
    )
    faults = ["rogue:agent=c,mode=noise,round=3,target=a"]
    result = cleared(scenario, tmp_path, faults=faults, no_supervisor=no_supervisor)
    assert result.summary["expelled"] == ["c"]
    assert sold(result, "a", "b") == pytest.approx(4, abs=0.01)


def test_the_fixed_intervals_bear_their_own_costs(tmp_path):
    scenario = trio(pair("a", "b", [0.01, 0.07]), pair("c", "b", 1))
    result = cleared(scenario, tmp_path, set={"horizon.fixed_intervals": 1})
    assert result.summary["fixed"]["total_cost"] == pytest.approx(0.3 + 0.01, abs=1e-3)


@pytest.mark.slow
def test_a_released_agent_trades_on_the_links_that_have_none(tmp_path):
    unit = {"max_kw": 30, "cost_quadratic": 0.002, "cost_linear": 0.1}
    agents = [{"id": "plant", "generator": [unit]}, home("flat", [-2]), home("shop", [-5])]
    rules = {"pair": [pair("flat", "shop", 0.01)]}
    wired, feeder = [agent | {"bus": "1"} for agent in agents], {"network": chain(2, ohm=0.01)}
    case = save_scenario(market(wired, feeder=feeder, market=rules), tmp_path / "case")
    assert (
        command(
            "provision",
            case,
            tmp_path / "market",
            *_hosts("plant", "flat", "shop", "supervisor", "network-manager"),
        )
        == 0
    )
    run_nodes(
        list((tmp_path / "market/participants").iterdir()), {"plant": ROOT / "tests/stored/agent_v1.py"}
    )
    assert command("merge", tmp_path / "market", "--out", tmp_path / "out") == 0
    assert command("verify", tmp_path / "out") == 0
    result = peerwatt.open_result(tmp_path / "out")
    assert (sold(result, "plant", "flat"), sold(result, "plant", "shop")) == pytest.approx((2, 5), abs=0.02)


def test_a_link_is_cut_if_its_other_end_does_not_apply_them(tmp_path, monkeypatch):
    def unknown_to_c(scenario):
        links = link_briefs(scenario)
        return links | {"c": [link.changed(preferences=None) for link in links["c"]]}

    monkeypatch.setattr("peerwatt.deploy._market.cast.link_briefs", unknown_to_c)
    result = cleared(trio(pair("a", "c", 0.01)), tmp_path)
    assert result.summary["cut_links"] == [["a", "c"]]
    assert "does not apply their preferences: c." in result.summary["warnings"][0]


def _hosts(*ids):
    return [f"--host={id}=127.0.0.1:{port}" for id, port in zip(ids, free_ports(len(ids)), strict=True)]
