"""What outages do to a market's result, on the simulator."""

import pytest
from result_samples import REGRESSIONS

from peerwatt._run import RunOptions, run_scenario
from peerwatt.scenario._load import load_scenario
from peerwatt.verification._verify import verify_result

SMALL = load_scenario(REGRESSIONS / "four-on-a-feeder")
NOISE = ("delay:ms=20,jitter_ms=10", "duplicate:rate=0.05", "corrupt:rate=0.01")


def clear(folder, *faults, scenario=SMALL):
    return run_scenario(scenario, RunOptions(out=folder, faults=faults, simulate=True))


def traders(result):
    return {frozenset((row["seller"], row["buyer"])) for row in result.rows("trades.csv")}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    result = clear(tmp_path_factory.mktemp("clean"))
    assert any("a1" in pair for pair in traders(result))
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    "faults",
    [
        ("loss:rate=0.5", *NOISE, "partition:agents=a0+a1,round=4,seconds=15"),
        [
            f"crash:agent={id},round={n},restart_s=9"
            for n, id in enumerate(["a1", "network-manager", "supervisor"], 3)
        ],
        ("crash:agent=supervisor,round=5",),
    ],
    ids=["loss and a partition", "restarts", "dead supervisor"],
)
def test_the_trades_are_those_of_the_clean_run(clean, tmp_path, faults):
    result = clear(tmp_path, *faults)
    assert (result.summary["status"], result.summary["cut_links"]) == ("converged", [])
    assert result.rows("trades.csv") == clean.rows("trades.csv")


@pytest.mark.parametrize("round", [0, 6])
def test_the_others_clear_without_a_dead_agent_whose_load_still_counts(tmp_path, round):
    result = clear(tmp_path, f"crash:agent=a1,round={round}", "loss:rate=0.2")
    assert result.summary["absent"] == ["a1"]
    assert not any("a1" in pair for pair in traders(result))
    assert any(float(row["p_kw"]) for row in result.rows("schedule.csv") if row["agent"] == "a1")
    assert verify_result(result).failures == []


def test_a_dead_network_manager_leaves_no_cleared_result(tmp_path):
    result = clear(tmp_path, "crash:agent=network-manager,round=6")
    assert result.summary["status"] != "converged"
    assert not verify_result(result).ok


@pytest.mark.slow
def test_a_lasting_partition_near_the_end_leaves_no_trade_that_one_end_did_not_sign(clean, tmp_path):
    last = clean.summary["rounds"]
    for round in (3, *range(last - 2, last + 3)):
        result = clear(tmp_path / str(round), f"partition:agents=a1,round={round}")
        failures = verify_result(result).failures
        assert not [failure for failure in failures if "sign" in failure and "did not clear" not in failure]
        assert result.summary["status"] != "converged" or not failures, round
        assert round > 3 or not any("a1" in pair for pair in traders(result))


@pytest.mark.slow
def test_ieee37_comes_through_loss_a_restart_and_a_partition_unchanged(tmp_path):
    """The rounds after the last outage would add only time."""
    case = load_scenario("ieee37", ["market.max_rounds=34"])
    outages = ("crash:agent=7,round=30,restart_s=2", "partition:agents=3+4+5,round=20,seconds=5")
    rough = clear(tmp_path / "rough", "loss:rate=0.2", *NOISE, *outages, scenario=case)
    assert (rough.summary["rounds"], rough.summary["absent"], rough.summary["cut_links"]) == (34, [], [])
    assert rough.rows("schedule.csv") == clear(tmp_path / "clean", scenario=case).rows("schedule.csv") != []
