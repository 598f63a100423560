"""`peerwatt soak`: a short seeded slice, and that its checks can fail."""

import json
import shlex

import pytest
from deployed_runs import CASE, peerwatt

from peerwatt import _run
from peerwatt.deploy._soak import Soak
from peerwatt.scenario._load import load_scenario


def soak(capfd, *words):
    status = peerwatt("soak", *words, "--json")
    return status, json.loads(capfd.readouterr().out)


def test_a_slice_under_random_faults_passes_and_leaves_nothing(tmp_path, capfd):
    status, answer = soak(capfd, CASE, "--simulate", "--runs=3", "--out", tmp_path)
    assert (status, answer["passed"]) == (0, 3)
    assert len({tuple(run["faults"]) for run in answer["runs"]}) == 3
    assert all(run["dropped"] > 0 and run["gap"] < 1e-3 and run["memory_mb"] > 0 for run in answer["runs"])
    assert list(tmp_path.iterdir()) == []


def test_a_failure_is_kept_and_its_command_replays_it(tmp_path, capfd):
    status, answer = soak(
        capfd, CASE, "--simulate", "--runs=1", "--set=market.max_rounds=3", "--out", tmp_path
    )
    (run,) = answer["runs"]
    assert (status, run["status"]) == (1, "not_converged")
    assert list(tmp_path.glob("soak-*/seed-0/faulty/summary.json"))
    (again,) = soak(capfd, *shlex.split(run["replay"])[2:], "--out", tmp_path)[1]["runs"]
    assert (again["failures"], again["dropped"]) == (run["failures"], run["dropped"])


@pytest.mark.slow
def test_random_markets_keep_to_the_size_given_and_so_does_their_replay(tmp_path, capfd):
    status, answer = soak(capfd, "random", "--simulate", "--runs=2", "--agents=3", "--out", tmp_path)
    assert status == 0
    assert max(run["participants"] for run in answer["runs"]) <= 3 + 2
    last = answer["runs"][-1]
    (again,) = soak(capfd, *shlex.split(last["replay"])[2:], "--out", tmp_path)[1]["runs"]
    assert (again["rounds"], again["dropped"]) == (last["rounds"], last["dropped"])


def test_a_market_of_one_agent_is_refused(capfd):
    assert peerwatt("soak", "random", "--agents=1") == 2
    assert "--agents" in capfd.readouterr().err


def test_later_trials_reuse_the_clean_run_and_are_still_held_to_it(tmp_path):
    scenario = load_scenario(CASE)
    other = load_scenario(CASE, ["market.trade_fee=0.001"])
    calls = []

    def run(folder, faults, simulate, on_event):
        calls.append(folder.name)
        options = _run.RunOptions(out=folder, faults=faults, simulate=simulate)
        return _run.run_scenario(other if len(calls) > 2 else scenario, options)

    first, second = (
        Soak(scenario, run, tmp_path / str(seed), True, 600, tmp_path / "copy").trial(seed, ["loss:rate=0.1"])
        for seed in range(2)
    )
    assert calls == ["clean", "faulty", "faulty"]
    assert first.failures == []
    assert "bills.csv differs from the run without faults" in second.failures
    assert (tmp_path / "1/clean/trades.csv").exists()


def test_a_result_that_differs_from_the_clean_run_fails(tmp_path):
    scenario = load_scenario(CASE)
    other = load_scenario(CASE, ["market.trade_fee=0.001"])

    def run(folder, faults, simulate, on_event):
        options = _run.RunOptions(out=folder, faults=faults, simulate=simulate)
        return _run.run_scenario(other if faults else scenario, options)

    trial = Soak(scenario, run, tmp_path, simulate=True, timeout_s=600).trial(0, ["loss:rate=0.1"])
    assert "bills.csv differs from the run without faults" in trial.failures


def test_a_run_that_does_not_end_is_a_hang(tmp_path):
    def run(folder, faults, simulate, on_event):
        while True:
            pass

    trial = Soak(load_scenario(CASE), run, tmp_path, simulate=True, timeout_s=0.01).trial(0, [])
    assert "had not ended" in trial.failures[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ("random", "--simulate", "--runs=4", "--agents=16"),
        ("ordinary", "--simulate", "--runs=2"),
        (CASE, "--runs=2"),
    ],
)
def test_slices_of_mixed_markets_and_of_real_processes(tmp_path, capfd, words):
    status, answer = soak(capfd, *words, "--out", tmp_path)
    assert status == 0, [run for run in answer["runs"] if run["failures"]]
