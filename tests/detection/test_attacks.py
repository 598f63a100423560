"""Whole markets under attack. Each result is judged against the central optimum."""

import json
from types import SimpleNamespace

import pytest
from detection_samples import attack, cleared, decided, market

import peerwatt
from peerwatt.agents._market.agreement import Agreement
from peerwatt.agents._market.rogue_agent import RogueAgent
from peerwatt.deploy._plan import cast
from peerwatt.netmanager._market.brief import ManagerBrief
from peerwatt.netmanager._market.closing import Complaints
from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._market.trading import Close
from peerwatt.protocol._program import Exchange
from peerwatt.scenario._market.ordinary import ordinary_market

slow = pytest.mark.slow
JUDGES = pytest.mark.parametrize("supervisor", [True, pytest.param(False, marks=slow)])
NOISE_TO_SHOP = "mill,mode=noise,round=5,target=shop"


def test_without_detection_noise_to_one_partner_stops_the_market(tmp_path):
    result = attack(tmp_path, market(mode="off", rounds=150), NOISE_TO_SHOP)
    assert result.status == "not_converged"
    assert "supervisor" not in [one["id"] for one in result.summary["participants"]]


@pytest.mark.parametrize("supervisor", [True, False])
def test_an_offer_that_the_report_denies_is_proof_for_anyone(tmp_path, supervisor):
    result = attack(tmp_path, market(supervisor=supervisor), NOISE_TO_SHOP + ",books=cooked")
    assert cleared(result, expelled=["mill"])
    assert ("expel", "equivocation", "mill") in decided(result)
    (proof,) = [
        one["statements"] for one in json.loads((result.folder / "evidence.json").read_text())["proofs"]
    ]
    stored = result._stored
    assert bytes.fromhex(proof[0]["statement"]).startswith(b"offer") and len(proof) == 2
    for signed in proof:
        statement, signature = (bytes.fromhex(signed[key]) for key in ("statement", "signature"))
        assert verify_signature(stored.run_id, stored.verify_keys["mill"], statement, signature)


def test_the_papers_rule_blames_the_victim_too(tmp_path):
    result = attack(tmp_path, market(rule="paper"), NOISE_TO_SHOP + ",size=3")
    assert decided(result)[:2] == [("alarm", "midpoint", "mill", "shop"), ("cut", "midpoint", "mill", "shop")]
    assert cleared(result)


def test_watching_records_the_decision_and_changes_nothing(tmp_path):
    result = attack(tmp_path, market(mode="watch", rounds=20), NOISE_TO_SHOP)
    assert ("expel", "equivocation", "mill") in decided(result)
    assert not any(one["applied"] for one in result.summary["decisions"])
    assert (result.summary["expelled"], result.summary["cut_links"]) == ([], [])


@JUDGES
@pytest.mark.parametrize(
    ("fault", "test"),
    [
        ("noise,size=0.01", "monotony"),
        pytest.param("intermittent", "monotony", marks=slow),
        pytest.param("replay,lag=3", "monotony", marks=slow),
        pytest.param("bias,target=shop", "equivocation", marks=slow),
        pytest.param("false_injection,size=0.01", "monotony", marks=slow),
        pytest.param("false_injection,books=honest", "mismatch", marks=slow),
        pytest.param("false_injection,size=1e9", "absurd", marks=slow),
        ("garbage", "garbage"),
        ("stall", "stall"),
    ],
)
def test_a_rogue_is_expelled_on_evidence_against_it(tmp_path, supervisor, fault, test):
    result = attack(tmp_path, market(feeder=True, supervisor=supervisor), f"mill,round=8,mode={fault}")
    assert cleared(result, expelled=["mill"])
    assert ("expel", test, "mill") in decided(result)
    assert test == "stall" or result.summary["decisions"][-1]["round"] <= 8 + 30


def test_an_expelled_load_still_counts_on_the_feeder(tmp_path):
    """The line carries 8 kW, so the farm has to cover the rest of the home's 45 kW at any price."""
    result = attack(tmp_path, market(feeder=True, rating_a=12), "home,mode=false_injection,round=5")
    assert cleared(result, expelled=["home"])
    home = [row for row in result.rows("schedule") if row["agent"] == "home"]
    assert [(row["p_kw"], row["grid_kw"]) for row in home] == [(-30, 30), (-45, 45)]
    assert peerwatt.verify(result).figures["max_loading"] == pytest.approx(1, abs=2e-3)


@JUDGES
def test_two_who_frame_a_third_only_lose_their_links_to_it(tmp_path, supervisor):
    frame = "mode=false_report,round=5,target=shop"
    result = attack(tmp_path, market(supervisor=supervisor), f"mill,{frame}", f"home,{frame}")
    assert cleared(result)
    assert sorted(decided(result)) == [("cut", "mismatch", id, "shop") for id in ("home", "mill")]


def test_two_who_vouch_for_each_other_are_parted_and_then_expelled(tmp_path):
    noise = "mode=noise,round=5,size=0.2"
    result = attack(tmp_path, market(), f"mill,{noise},with=shop", f"shop,{noise},with=mill")
    assert decided(result)[:2] == [("alarm", "spread", "mill", "shop"), ("cut", "alibi", "mill", "shop")]
    assert cleared(result, expelled=["mill", "shop"])


@JUDGES
def test_one_that_never_finishes_a_round_is_left_out_without_blame(tmp_path, supervisor):
    result = attack(tmp_path, market(ring=True, supervisor=supervisor), "mill,mode=stall,hang=1,round=5")
    assert cleared(result, absent=["mill"])
    assert decided(result) == [("exclude", "stalled", "mill")]


SHAPES = pytest.mark.parametrize(
    "shape",
    [{"feeder": True}, *(pytest.param(one, marks=slow) for one in ({"ring": True}, {"supervisor": False}))],
    ids=str,
)


@SHAPES
def test_the_market_reopens_without_one_that_refuses_to_sign(tmp_path, shape):
    result = attack(tmp_path, market(**shape), "mill,mode=refuse")
    assert cleared(result, absent=["mill"])
    assert decided(result) == [("exclude", "unsigned", "mill")]
    assert result.summary["proven_gap"] <= 1e-3


def test_refusing_one_partner_costs_only_that_link(tmp_path):
    result = attack(tmp_path, market(feeder=True), "mill,mode=refuse,target=shop")
    assert cleared(result)
    assert decided(result) == [("cut", "unsigned", "mill", "shop")]


@SHAPES
def test_a_promise_stands_in_for_a_signature_that_is_refused(tmp_path, shape):
    honest = attack(tmp_path, market(**shape))
    result = attack(tmp_path, market(**shape), "mill,mode=refuse,promise=1")
    assert cleared(result) and result.rows("trades") == honest.rows("trades")
    links = json.loads((result.folder / "signatures.json").read_text())["links"]
    assert all(("promised" in link) == ("mill" in link["ends"]) for link in links)


@SHAPES
def test_an_attack_too_late_for_a_verdict_does_not_void_the_market(tmp_path, shape):
    result = attack(tmp_path, market(**shape), "mill,mode=late")
    assert cleared(result, expelled=result.summary["expelled"], absent=result.summary["absent"])
    assert {*result.summary["expelled"], *result.summary["absent"]} <= {"mill"}
    assert not [row for row in result.rows("trades") if "mill" in (row["seller"], row["buyer"])]


@SHAPES
def test_a_false_share_neither_closes_the_market_early_nor_counts_as_proof(tmp_path, shape):
    result = attack(tmp_path, market(**shape), "mill,mode=false_share")
    assert cleared(result) and result.summary["proven_gap"] is None
    assert "the shares claim more gain than the bills show" in result.summary["warnings"][0]


def test_a_complaint_that_is_made_again_does_not_hold_the_market_open(tmp_path, monkeypatch):
    def complain(self, plan):
        self._closer.unsigned = ("shop", "nobody")
        return swap(self, plan)

    swap = RogueAgent._swap
    monkeypatch.setattr(RogueAgent, "_swap", complain)
    assert cleared(attack(tmp_path, market(feeder=True), "mill,mode=noise,size=0"))


def test_only_its_own_partners_complaints_exclude_an_agent():
    brief = ManagerBrief.model_validate(
        next(p.data for p in cast(market(ring=True, feeder=True)) if p.role == "network_manager")
    )
    accused, complaints = brief.agents[0], Complaints(brief)
    strangers = [one.id for one in brief.agents if one.id not in (accused.id, *accused.partners)]
    complaint = SimpleNamespace(unsigned=(accused.id,))
    assert strangers and complaints.hear(dict.fromkeys([*strangers, *accused.partners[1:]], complaint))
    assert not complaints.by_all_partners(accused.id)
    assert complaints.hear({accused.partners[0]: complaint}) and complaints.by_all_partners(accused.id)


@JUDGES
def test_one_that_is_cut_off_and_never_settles_does_not_undo_the_rest(tmp_path, supervisor):
    scenario = market(ring=True, supervisor=supervisor, rounds=150)
    result = attack(tmp_path, scenario, "mill,mode=stall,books=cooked,round=5")
    assert cleared(result, absent=["mill"])
    assert decided(result)[-1] == ("exclude", "stranded", "mill")


@slow
@pytest.mark.parametrize("size", [1e2, 1e4, 1e12])
def test_absurd_numbers_do_not_wreck_the_rest(tmp_path, size):
    result = attack(tmp_path, market(feeder=True), f"mill,mode=noise,round=5,size={size}")
    assert cleared(result, expelled=result.summary["expelled"])
    assert all("mill" in one["parties"] for one in result.summary["decisions"])
    assert not [row for row in result.rows("trades") if "mill" in (row["seller"], row["buyer"])]


def test_a_consistent_markup_cannot_be_told_from_higher_costs(tmp_path):
    result = attack(tmp_path, market(), "mill,mode=bias,round=8,size=2")
    assert (result.status, decided(result)) == ("converged", [])
    assert not peerwatt.verify(result).ok


@slow
def test_a_markup_that_makes_resale_pay_does_not_keep_the_market_swinging(tmp_path):
    assert cleared(attack(tmp_path, ordinary_market(2001), "h2,mode=bias,round=17,size=0.0218"))


@slow
def test_loss_and_real_processes_change_no_decision(tmp_path):
    scenario, noise = market(ring=True), "mill,mode=noise,round=5,size=0.1"
    plain, *others = [
        attack(tmp_path, scenario, noise),
        attack(tmp_path, scenario, noise, "loss:rate=0.2"),
        attack(tmp_path, scenario, noise, simulate=False),
    ]
    assert cleared(plain, expelled=["mill"])
    assert all(other.summary["decisions"] == plain.summary["decisions"] for other in others)


@slow
def test_units_change_no_decision(tmp_path):
    noise = "mill,mode=noise,round=5,size=0.05"
    small, large = (attack(tmp_path, market(kw=kw, price=1 / kw), noise) for kw in (1e-3, 1e3))
    assert decided(small) == decided(large) == [("expel", "monotony", "mill")]
    assert small.summary["decisions"][0]["round"] == large.summary["decisions"][0]["round"]


@slow
def test_relaying_objections_that_nobody_made_is_stalling(tmp_path, monkeypatch):
    def forge(self, context):
        start(self, context)
        announce = self._agreement.announce
        self._agreement.announce = lambda round: (
            bytes([(said := announce(round))[0][0] | 2]) + said[0][1:],
            said[1],
        )

    start = RogueAgent.__init__
    monkeypatch.setattr(RogueAgent, "__init__", forge)
    scenario = market(ring=True)
    by_objections = scenario.market.model_copy(update={"stopping": "residuals"})
    result = attack(tmp_path, scenario.model_copy(update={"market": by_objections}), "mill,mode=noise,size=0")
    assert decided(result) == [("exclude", "stall", "mill")]
    assert cleared(result, absent=["mill"])


@slow
def test_closing_early_costs_only_the_closers_own_links(tmp_path, monkeypatch):
    """It proposes the latest round in which it was settled itself, before anyone can know of the others."""

    def close_early(self, plan):
        agreement: Agreement = self._agreement
        if not agreement.objecting:
            yield Exchange(
                self._round, dict.fromkeys(self._links.partners, Close(self._round - 1, b"").body())
            )
            raise RuntimeError("it leaves")
        return (yield from swap(self, plan))

    swap = RogueAgent._swap
    monkeypatch.setattr(RogueAgent, "_swap", close_early)
    assert cleared(attack(tmp_path, market(ring=True), "mill,mode=noise,size=0"), absent=["mill"])


@slow
@pytest.mark.parametrize(("size", "absent"), [(0, []), (1, ["mill"])])
def test_one_that_sends_no_reports_is_judged_by_its_partners_but_never_blamed(tmp_path, size, absent):
    faults = "mill,mode=stall,target=supervisor", f"mill,mode=noise,round=9,size={size}"
    assert cleared(attack(tmp_path, market(), *faults), absent=absent)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("mode=nois", "unknown mode 'nois'"),
        ("mode=noise,size=nan", "size is 'nan'"),
        ("mode=noise,lag=2", "unknown option 'lag'"),
        ("mode=noise,books=shut", "books is 'shut'"),
        ("mode=noise,round=9,until=3", "until is '3'"),
    ],
)
def test_a_bad_order_is_bad_input(tmp_path, fault, message):
    with pytest.raises(peerwatt.InputError, match=message):
        attack(tmp_path, market(), f"mill,{fault}")
