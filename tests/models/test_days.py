import json
import shutil
import subprocess
import sys

import pytest
from model_samples import cleared, four_traders, market, sold, trader
from scenario_samples import only_problem, timed_rows

import peerwatt
from peerwatt.outcome._market.days import Ledger

SCENARIO = """
format_version = 1
horizon = { intervals = 1, minutes = 1440 }
series = { file = "utility.csv" }
market = { reputation_benefit = 3.0, reputation_step = 0.1 }

[[agent]]
id = "p"
role = "producer"
trader = { cost_quadratic = 0.5, cost_linear = 4.0, max_kw = 30 }

[[agent]]
id = "c"
role = "consumer"
trader = { cost_quadratic = 1.0, cost_linear = { series = "x" }, max_kw = 30 }
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "utility.csv").write_text(timed_rows([16, 19, 13], minutes=1440))
    (tmp_path / "case.toml").write_text(SCENARIO)
    return tmp_path / "case.toml"


def runs(folder):
    return json.loads((folder / "ledger.json").read_text())["runs"]


def indices(result):
    return {(row["agent"], row["partner"]): row["index"] for row in result.rows("reputation")}


def test_each_day_starts_from_the_index_that_the_last_left(case, tmp_path):
    result = cleared(case, tmp_path / "out", days=3)
    index = paid = 0
    for day, utility in enumerate([16, 19, 13]):
        kw = (utility - 4 + 2 * 3.0 * index) / 3
        assert sold(peerwatt.open_result(result.folder / f"day-00{day}"), "p", "c") == pytest.approx(
            kw, rel=3e-3
        )
        payment = kw * (4 + kw - 3.0 * index)
        paid += payment
        index += 0.1 * payment / paid
    assert indices(result) == {("c", "p"): pytest.approx(index, rel=3e-3)}
    assert "3 of 3" in peerwatt.report(result).read_text()
    assert peerwatt.verify(shutil.move(result.folder / "day-002", tmp_path / "alone")).ok


@pytest.mark.parametrize("moment", ["in a day", "before the ledger"])
def test_an_interrupted_run_goes_on_where_it_stopped(case, tmp_path, monkeypatch, moment):
    out, write = tmp_path / "out", Ledger.write

    def in_a_day(event):
        if (out / "day-001").exists() and moment == "in a day":
            raise KeyboardInterrupt

    def before_the_ledger(ledger, *args):
        if len(ledger.cleared) == 2:
            raise KeyboardInterrupt
        return write(ledger, *args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Ledger, "write", before_the_ledger)
        peerwatt.run(case, out=out, days=3, simulate=True, on_event=in_a_day)
    assert len(runs(out)) == 1
    assert peerwatt.open_result(out).status == "interrupted" and not peerwatt.verify(out).ok
    done = [out / f"day-00{day}" / "summary.json" for day in range(1 if moment == "in a day" else 2)]
    stamps = [path.stat().st_mtime_ns for path in done]

    resumed, whole = cleared(case, out, days=3), cleared(case, tmp_path / "whole", days=3)
    assert [path.stat().st_mtime_ns for path in done] == stamps
    assert resumed.rows("reputation") == whole.rows("reputation")
    assert resumed.rows("days") == whole.rows("days")


def test_a_day_that_fails_stops_the_run_and_is_tried_again(case, tmp_path):
    def limited(day):
        return peerwatt.load(case, {"market.max_rounds": 2 if day else 500}, day=day)

    failed = peerwatt.run(limited, out=tmp_path / "out", days=3, simulate=True)
    assert (failed.status, failed.summary["days_cleared"]) == ("not_converged", 1)
    assert failed.summary["total_cost"] is None and failed.summary["reason"].startswith("day 1")
    assert cleared(case, tmp_path / "out", days=2).summary["days_cleared"] == 2


def test_days_of_another_scenario_are_not_taken_up(case, tmp_path):
    out = cleared(case, tmp_path / "out", days=1).folder
    before = (out / "summary.json").read_bytes()
    case.write_text(SCENARIO.replace("4.0", "5.0"))
    assert "another scenario" in only_problem(peerwatt.run, case, out=out, days=2, simulate=True)
    assert (out / "summary.json").read_bytes() == before
    cleared(case, out, days=2, force=True)
    shutil.rmtree(out / "day-000")
    assert "the ledger counts" in only_problem(peerwatt.run, case, out=out, days=3, simulate=True)


@pytest.mark.parametrize(("days", "words"), [(0, "1 or more"), (4, "day 3 cannot be loaded")])
def test_bad_days_are_refused_before_anything_runs(case, tmp_path, days, words):
    with pytest.raises(peerwatt.InputError, match=words):
        peerwatt.run(case, out=tmp_path / "out", days=days, simulate=True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("ledger.json", '"index": 0.1', '"index": 0.9'),
        ("reputation.csv", ",0.1", ",0.9"),
        ("day-001/scenario/scenario.toml", "index = 0.1", "index = 0.10000001"),
    ],
)
def test_verify_sees_an_edited_index(case, tmp_path, name, old, new):
    path = cleared(case, tmp_path / "out", days=2).folder / name
    path.write_text(path.read_text().replace(old, new))
    assert any("not follow from" in failure for failure in peerwatt.verify(tmp_path / "out").failures)


def test_a_ledger_of_a_later_version_is_refused(case, tmp_path):
    path = cleared(case, tmp_path / "out", days=1).folder / "ledger.json"
    path.write_text('{"format_version": 2}')
    assert "Upgrade" in only_problem(peerwatt.run, case, out=path.parent, days=2, simulate=True)


@pytest.mark.parametrize(
    ("fault", "lost"),
    [("rogue:agent=p1,mode=noise,round=2,target=c1", True), ("crash:agent=p1,round=2", False)],
)
def test_misbehaviour_costs_reputation_and_a_crash_does_not(tmp_path, fault, lost):
    known = [{"between": ["p1", "c1"], "index": 0.5}]
    found = indices(cleared(four_traders(market={"reputation": known}), tmp_path, days=1, faults=[fault]))
    assert found["c1", "p1"] == (0 if lost else 0.5)
    assert found["c2", "p2"] == pytest.approx(0.1)


def test_a_pair_that_does_not_trade_earns_nothing(tmp_path):
    agents = [trader("p", "producer", 0.5, 20.0), trader("c", "consumer", 1.0, 16.0)]
    assert indices(cleared(market(agents), tmp_path, days=1)) == {}


@pytest.mark.slow
def test_the_command_resumes_after_it_is_killed(case, tmp_path):
    out = tmp_path / "out"
    command = [sys.executable, "-m", "peerwatt", "run", str(case), "--days", "3", "--out", str(out), "--json"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "day-001" in line)
        process.kill()
    kept = runs(out)
    summary = json.loads(subprocess.run(command, capture_output=True, check=True, timeout=300).stdout)
    assert summary["days_cleared"] == 3 and runs(out)[: len(kept)] == kept
    assert peerwatt.verify(out).ok
