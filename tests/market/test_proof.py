"""Markets close on a proof that the central solve bears out, and warn where there is none."""

import numpy as np
import pytest
from model_samples import chain, cleared, village
from result_samples import REGRESSIONS

import peerwatt
from peerwatt.agents._market.prover import Prover, _shared
from peerwatt.coordinator._market.proof import Flood, added, proven_gap
from peerwatt.netmanager._market.program import NetworkManager
from peerwatt.protocol._market.proof import DEPENDENT, Share
from peerwatt.scenario._market.ordinary import FAMILIES, ordinary_market
from peerwatt.scenario._market.partners import link_costs
from peerwatt.verification._market.reference import CentralMarket

TARIFF = {"buy_price": 0.3, "sell_price": 0.1}


def proven(scenario, folder, **options):
    result = peerwatt.run(scenario, out=folder, simulate=True, **options)
    verdict = peerwatt.verify(result)
    assert not verdict.failures
    assert verdict.figures["gap"] - 1e-6 <= result.summary["proven_gap"] <= 1e-3
    assert not result.summary["warnings"]
    return result


FEEDER = {"network": chain(6, ohm=0.02, rating_a=27)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"grid": TARIFF},
        {"grid": TARIFF, "feeder": FEEDER},
        {"feeder": FEEDER},
        {"grid": TARIFF, "feeder": FEEDER | {"model": "conic"}},
        {"grid": TARIFF, "detection": {"supervisor": False}},
        {"feeder": FEEDER, "detection": {"supervisor": False}},
        {"sparse": True, "market": {"trade_fee": 0.01}},
        {"sparse": True, "grid": TARIFF, "feeder": FEEDER},
        {"grid": TARIFF, "market": {"algorithm": "fast_admm"}},
    ],
    ids=lambda sections: "+".join(sections) or "bare",
)
def test_every_kind_of_market_is_proven(sections, tmp_path):
    proven(village(**sections), tmp_path / "out")


def test_traders_are_proven(tmp_path):
    proven("ullah15", tmp_path / "out")


def test_a_warm_start_is_proven(tmp_path):
    scenario = village(grid=TARIFF, feeder=FEEDER)
    proven(scenario, tmp_path / "warm", warm=proven(scenario, tmp_path / "cold").folder)


@pytest.mark.parametrize("sections", [{}, {"feeder": FEEDER}], ids=["bare", "feeder"])
def test_what_is_left_after_an_expulsion_is_proven(sections, tmp_path):
    fault = "rogue:agent=4,mode=noise,round=5"
    assert proven(village(grid=TARIFF, **sections), tmp_path / "out", faults=fault).summary["expelled"] == [
        "4"
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(FAMILIES)), ids=list(FAMILIES))
def test_each_family_of_ordinary_markets_is_proven(seed, tmp_path):
    assert proven(ordinary_market(seed), tmp_path / "out").summary["rounds"] <= 400


def test_the_retailer_takes_what_the_trades_leave_over(tmp_path):
    for row in cleared(village(grid=TARIFF), tmp_path / "out").rows("schedule"):
        assert row["p_kw"] + row["grid_kw"] == pytest.approx(row["peer_kw"], abs=1e-12)


@pytest.mark.parametrize("rule", ["residuals", "change"])
def test_the_other_rules_warn_with_the_gap_that_was_proven(rule, tmp_path):
    loose = {
        "stopping": rule,
        "tolerance": 0.3,
        "price_tolerance": 0.5,
        "change_tolerance": 1,
        "tie_break": 0,
    }
    result = peerwatt.run(village(grid=TARIFF, market=loose), out=tmp_path / "out", simulate=True)
    assert result.summary["proven_gap"] >= peerwatt.verify(result).figures["gap"] > 1e-3
    assert "only proven to be within" in result.summary["warnings"][0]


def test_verify_catches_shares_that_claim_too_much(tmp_path, monkeypatch):
    monkeypatch.setattr(Prover, "_share", lambda *_: Share(0.0, gain=1.0))
    loose = {"price_tolerance": 0.5, "tie_break": 0}
    result = peerwatt.run(village(grid=TARIFF, market=loose), out=tmp_path / "out", simulate=True)
    assert result.summary["proven_gap"] == 0
    failures = " ".join(peerwatt.verify(result).failures)
    assert "a share of the proof is false" in failures
    assert "honest" not in failures


def test_a_false_proof_accuses_nobody_for_sure_where_a_limit_binds(tmp_path, monkeypatch):
    monkeypatch.setattr(NetworkManager, "_share", lambda _: Share(0.0))
    monkeypatch.setattr(Prover, "_share", lambda *_: Share(0.0, gain=0.1))
    result = peerwatt.run(ordinary_market(1, "tight-transformer"), out=tmp_path / "out", simulate=True)
    (failure,) = peerwatt.verify(result).failures
    assert result.summary["proof"] == "local"
    assert "from the central optimum" in failure


def test_a_share_that_is_too_large_only_delays_the_close(tmp_path, monkeypatch):
    monkeypatch.setattr(Prover, "_share", lambda *_: Share(1.0, gain=2.0))
    result = cleared(village(grid=TARIFF), tmp_path / "out")
    assert "within 50 %" in result.summary["warnings"][0]


def test_the_scale_is_the_gain_unless_somebody_depends_on_peers():
    free, bound = Share(0.01, gain=4.0, money=6.0), Share(0.01, gain=DEPENDENT, money=4.0)
    assert proven_gap(added([free, free])) == pytest.approx(0.02 / 8)
    assert proven_gap(added([free, bound])) == pytest.approx(0.02 / 10)


def test_a_price_gives_way_to_enough_weight_and_to_no_stray_partner():
    pull = np.array([[9.0, 9, -1], [0, 2, -3], [-1, 3, -2]])
    up, down = _shared(np.array([pull, -pull]), np.array([1.0, 2, 1]), np.full(3, 1.5))
    assert (up.tolist(), down.tolist()) == ([0, 3, 0], [0, 0, 3])


def test_the_gain_is_measured_from_the_optimum_with_no_links():
    scenario = village(grid=TARIFF, feeder=FEEDER)
    central = CentralMarket(scenario, scale=1)
    best, alone = central.solve().cost, central.cost_without_links()
    afresh = CentralMarket(scenario, cut=[link.ends for link in link_costs(scenario)]).solve().cost
    assert alone == pytest.approx(afresh, abs=1e-3)
    assert alone > best + 0.1


def test_an_agent_cannot_improve_a_share_that_it_passes_on():
    flood = Flood(2)
    flood.start(5, 0, Share(0.5, gain=1.0))
    flood.hear([np.array([[5, 1, 0.2, 0, 3, 0], [5, 1, 0.0, 0, 9, 0], [5, 0, 0, 0, 9, 0]], "<f8").tobytes()])
    assert flood.total(5) == Share(0.7, gain=4.0)


def test_stopping_on_change_is_no_false_success(tmp_path):
    scenario = peerwatt.load(REGRESSIONS / "false-convergence", {"market.max_rounds": 100})
    assert peerwatt.run(scenario, out=tmp_path / "out", simulate=True).status == "not_converged"


def test_an_ignored_penalty_is_named(tmp_path):
    default = {"market.algorithm": "adaptive", "market.stopping": "proof"}
    result = cleared(peerwatt.load(REGRESSIONS / "false-convergence", default), tmp_path / "out")
    assert result.summary["total_cost"] == pytest.approx(-5, rel=1e-3)
    assert result.summary["traded_kwh"] == pytest.approx(50, rel=1e-2)
    assert "market.penalty is ignored" in result.summary["warnings"][0]


def test_a_store_chooses_its_modes_again(tmp_path):
    """It sells 5 kWh in the first hour, and takes 5 / 0.81 kWh of the other's 12 in the next three."""
    result = cleared(REGRESSIONS / "battery-mode-gap", tmp_path / "out")
    assert result.summary["total_cost"] == pytest.approx(0.05 * (12 + 5 - 5 / 0.81), abs=1e-5)
    assert "cannot go both ways at once" in result.summary["warnings"][0]


def test_a_cost_near_zero_does_not_blow_up_the_gap(tmp_path):
    assert cleared(REGRESSIONS / "zero-cost-fails-verify", tmp_path / "out").summary[
        "saving"
    ] == pytest.approx(0.285, abs=1e-3)


def test_a_large_bystander_does_not_hide_a_gap(tmp_path):
    case = REGRESSIONS / "gap-blind-to-large-bill"
    assert proven(case, tmp_path / "proof").summary["saving"] == pytest.approx(0.46, rel=1e-3)
    hasty = peerwatt.run(
        peerwatt.load(case, {"market.stopping": "residuals"}), out=tmp_path / "out", simulate=True
    )
    assert peerwatt.verify(hasty).figures["gap"] > 0.1
    assert "proven" in hasty.summary["warnings"][0]


def test_linear_units_close_soon_and_resell_nothing(tmp_path):
    result = proven(REGRESSIONS / "no-retailer-400-rounds", tmp_path / "out")
    generated = sum(max(row["p_kw"], 0) for row in result.rows("schedule"))
    assert result.summary["rounds"] <= 130
    assert result.summary["traded_kwh"] == pytest.approx(generated, rel=1e-3)


def test_network_charges_go_back_to_the_members(tmp_path):
    """The line exports 30 kW at 0.07. Alone, the roof would sell 32 kW and the flat buy 2 kW at 0.30."""
    result = proven(REGRESSIONS / "saving-ignores-network-charges", tmp_path / "out")
    bills = result.rows("bills")
    assert [bill["rebate"] for bill in bills] == pytest.approx([1.05, 1.05], abs=2e-3)
    assert sum(bill["to_pay"] for bill in bills) == pytest.approx(-2.10, abs=1e-3)
    assert result.summary["retailer_only_cost"] == pytest.approx(-1.64, abs=1e-3)
    assert result.summary["headlines"][0].startswith("Members pay -2.10 USD in all, against -1.64")
    assert result.summary["headlines"][1] == "No member is worse off for trading"


@pytest.mark.slow
def test_a_price_that_means_never_does_not_keep_an_island_open(tmp_path):
    result = cleared(REGRESSIONS / "island-high-shed-price", tmp_path)
    assert result.summary["total_cost"] == pytest.approx(13.74, abs=0.01)
