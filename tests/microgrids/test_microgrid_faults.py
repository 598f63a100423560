"""Lost messages, crashes and false offers."""

import numpy as np
import pytest
from microgrid_samples import column, decisions, microgrid, run, scenario, town, verified
from pytest import approx

from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._microgrids.messages import MessageReader, offer_statement
from peerwatt.protocol._program import Violation
from peerwatt.schema._errors import InputError


@pytest.fixture(scope="module")
def calm(tmp_path_factory):
    return run(town(), tmp_path_factory.mktemp("calm"))


@pytest.mark.parametrize(
    "faults",
    [
        ("loss:rate=0.2", "duplicate:rate=0.1", "corrupt:rate=0.05"),
        ("crash:agent=north,round=15,restart_s=2",),
    ],
)
def test_lost_messages_and_a_restart_change_nothing(tmp_path, calm, faults):
    result = run(town(), tmp_path, *faults, seed=3)
    assert result.summary["messages"]["resent"] > 0
    assert result.summary["rounds"] == calm.summary["rounds"]
    assert result.rows("ties.csv") == calm.rows("ties.csv")
    assert result.rows("devices.csv") == calm.rows("devices.csv")


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["noise", "plausible_noise"])
def test_passing_noise_leaves_the_result_within_the_gap(tmp_path, calm, mode):
    faults = [f"rogue:agent={name},mode={mode},round=8,until=13" for name in ("north", "south")]
    result = run(town(), tmp_path, *faults)
    assert result.summary["cut_links"] == []
    assert result.summary["rounds"] > calm.summary["rounds"]
    assert verified(result)["gap"] < 3e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "test", "algorithm"),
    [("noise", "line_equations", "hierarchical"), ("plausible_noise", "falling_marginal_cost", "parallel")],
)
def test_lasting_noise_ends_in_a_named_cut_and_an_island(tmp_path, mode, test, algorithm):
    result = run(town(cascade={"algorithm": algorithm}), tmp_path, f"rogue:agent=south,mode={mode},round=5")
    assert (result.summary["cut_links"], result.summary["islanded"]) == ([["operator", "south"]], ["south"])
    assert column(result, "parties.csv", "tie_kw", agent="south") == [0, 0, 0]
    assert verified(result)["gap"] < 3e-4

    (evidence,) = (cut["evidence"] for cut in decisions(result, "cut") if "blamed" in cut["evidence"])
    assert evidence["blamed"] == "south"
    assert {offer["test"] for offer in evidence["false_offers"]} == {test}
    last = evidence["last_offer"]
    statement = offer_statement("operator", last["round"], np.array(last["values"]))
    assert verify_signature(
        result.run_id, result.verify_keys["south"], statement, bytes.fromhex(last["signature"])
    )


def test_a_cut_microgrid_that_cannot_stand_alone_makes_the_run_infeasible(tmp_path):
    summary = run(
        scenario([microgrid("mg", [100, 300])]), tmp_path, "rogue:agent=mg,mode=noise,round=2"
    ).summary
    assert (summary["status"], summary["cut_links"]) == ("infeasible", [["operator", "mg"]])
    assert (
        summary["reason"]
        == "mg, cut off from operator, cannot meet its demand in interval 1: it is 100 kW off"
    )


@pytest.mark.slow
def test_a_noisy_operator_loses_only_its_target(tmp_path):
    case = scenario([microgrid("a"), microgrid("b")])
    result = run(case, tmp_path, "rogue:agent=operator,mode=noise,round=2,target=b")
    assert result.summary["islanded"] == ["b"]
    assert verified(result)["central_cost"] == approx(2 * (17.5 + 20), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["parallel", "hierarchical"])
def test_a_crash_even_while_the_others_sign_leaves_them_a_schedule(tmp_path, algorithm):
    case = scenario([microgrid("a"), microgrid("b", 30)], price=(0.2,), cascade={"algorithm": algorithm})
    last = max(event["round"] for event in run(case, tmp_path).events() if event["event"] == "finished")
    for round in (1, last - 2, last - 1, last):
        result = run(case, tmp_path / str(round), f"crash:agent=b,round={round}")
        assert (result.summary["status"], result.summary["absent"]) == ("converged", ["b"])
        assert result.summary["total_cost"] == approx(17.5, abs=0.01)
    verified(result)


def test_without_the_operator_nothing_has_cleared(tmp_path):
    summary = run(scenario([microgrid("mg")]), tmp_path, "crash:agent=operator,round=3").summary
    assert (summary["status"], summary["absent"]) == ("not_converged", ["operator"])
    assert "did not finish" in summary["reason"]


@pytest.mark.parametrize(
    "options", ["mode=lie", "mode=noise,size=big", "mode=noise,until=1", "mode=noise,sise=1"]
)
def test_a_bad_rogue_order_is_refused(tmp_path, options):
    with pytest.raises(InputError):
        run(scenario([microgrid("mg")]), tmp_path, f"rogue:agent=mg,round=5,{options}")


class Trusting:
    def verify(self, signer, statement, signature):
        return signature == b"good"


@pytest.mark.parametrize(
    "change",
    [
        {"values": b"short"},
        {"values": np.full(5, np.nan).tobytes()},
        {"signature": b"bad"},
        {"cuts": -1},
        {"sign": b""},
    ],
)
def test_a_malformed_body_is_a_violation(change):
    body = {
        "commit": b"\0",
        "sign": b"\0",
        "cuts": 0,
        "values": bytes(40),
        "changed": False,
        "signature": b"good",
    }
    read = MessageReader(Trusting(), "a", "b", round=1, intervals=1, reach=2)
    assert read(body).offer.values.shape == (5, 1)
    with pytest.raises(Violation):
        read(body | change)
