"""Days on which somebody is late, holds another file, is killed or misbehaves."""

import os
import shutil

import pytest
from community_runs import Day, split, village
from deployed_runs import ROOT, logged, until
from deployed_runs import peerwatt as command
from result_samples import REGRESSIONS

import peerwatt

pytestmark = pytest.mark.slow

DIES_WITH_ITS_RESULT = """
import os, sys

def die(event, words):
    if event == "os.remove" and str(words[0]).endswith("host/unfinished.json"):
        os.kill(os.getpid(), 9)

sys.addaudithook(die)
"""


@pytest.fixture
def day(tmp_path):
    with Day(split(village(tmp_path), tmp_path / "files"), tmp_path / "out") as day:
        yield day


def test_a_member_with_another_copy_is_told_and_the_manager_counts_what_the_file_says(day):
    copy = day.folder / "agents/bob/market.toml"
    copy.write_text(copy.read_text().replace("trade_fee = 0.002", "trade_fee = 0.001"))
    day.start("ann"), day.start("cy"), day.start("bob")
    until(lambda: all("dialling" in day.log(name) for name in day.running))
    day.start("host", "--wait", 8)
    assert day.ended("bob", "ann", "cy", "host") == [2, 0, 0, 0]
    assert "the copy that bob holds differs from the host's in market.trade_fee" in day.log("bob")
    host = peerwatt.open_result(day.out / "host")
    assert host.summary["absent"] == day.summary("ann")["absent"] == ["bob"]
    assert "bob is absent: its copy of market.toml differs from the host's." in host.summary["warnings"]
    assert [row["p_kw"] for row in host.rows("schedule") if row["agent"] == "bob"] == [-9] * 3
    assert host.summary["total_cost"] is None
    assert peerwatt.verify(host).ok and peerwatt.verify(day.out / "ann").ok


def test_an_owner_and_the_host_are_killed_and_the_next_day_has_the_same_trades(day, tmp_path):
    lossy = ("--fault", "loss:rate=0.2")
    for name in ("host", "ann", "bob", "cy"):
        day.start(name, *lossy)
    for name, round in (("bob", 5), ("host", 20)):
        until(lambda round=round: logged(day.out / "ann/participants/ann", "round", round=round))
        day.running[name].kill()
        day.running[name].wait()
        day.start(name, *lossy)
    assert not any(day.ended())
    assert "restarted=True" in day.log("bob")
    with Day(day.folder, tmp_path / "next") as again:
        assert again.clear("ann", "bob", "cy")["run_id"] != day.summary("host")["run_id"]
    assert (day.out / "host/trades.csv").read_text() == (again.out / "host/trades.csv").read_text()
    assert peerwatt.verify(day.out / "host").ok and peerwatt.verify(day.out / "bob").ok


def test_a_rogue_is_expelled_on_evidence_and_its_own_result_does_not_look_cleared(day):
    for name in ("host", "ann", "bob", "cy"):
        day.start(name, "--fault", "rogue:agent=cy,mode=noise,round=5,target=bob")
    assert day.ended() == [0, 0, 0, 1]
    assert day.summary("host")["expelled"] == ["cy"]
    assert day.summary("cy")["reason"] == "the market cleared, but cy was expelled"
    assert peerwatt.verify(day.out / "host").ok
    shutil.copy(day.out / "host/proof.json", day.out / "host/evidence.json")
    assert not peerwatt.verify(day.out / "host").ok


def test_with_no_retailer_and_no_feeder_the_answer_is_the_one_on_paper(tmp_path):
    folder = split(
        ROOT / "tests/examples/two-agents", tmp_path / "files", "--set", "detection.supervisor=false"
    )
    with Day(folder, tmp_path / "out") as day:
        assert day.clear("seller", "buyer")["total_cost"] == pytest.approx(-5, abs=0.005)
    (trade,) = peerwatt.open_result(day.out / "buyer").rows("trades")
    assert (trade["kw"], trade["price"]) == pytest.approx((50, 0.2), rel=0.03)


def test_with_nobody_else_there_neither_side_looks_cleared(day):
    assert day.start("ann", "--wait", 1).wait(120) == 1
    assert "did not answer" in day.summary("ann")["reason"]
    assert day.start("host", "--wait", 0.5).wait(120) == 1
    assert day.summary("host")["absent"][:3] == ["ann", "bob", "cy"]


def test_a_host_that_is_killed_before_the_receipts_hands_them_out_when_it_is_back(day, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(DIES_WITH_ITS_RESULT)
    day.start("ann"), day.start("bob"), day.start("cy")
    assert day.start("host", env=os.environ | {"PYTHONPATH": str(tmp_path)}).wait(600) == -9
    settling = "settle", day.out / "host", "--meters", day.out / "host/schedule.csv"
    assert day.summary("host")["status"] == "converged" and command(*settling) == 2
    day.start("host")
    assert day.ended() == [0, 0, 0, 0]
    assert peerwatt.verify(day.out / "bob").ok and command(*settling) == 0


def test_days_with_no_market_are_named_and_keep_nobody_out(tmp_path, capsys):
    case = REGRESSIONS / "community/missed-days-pass-unnoticed"
    folder = split(case, tmp_path / "files")
    with Day(folder, tmp_path / "a") as first, Day(folder, tmp_path / "b") as later:
        first.clear("roof", "flat")
        later.start("roof", "--after", first.out / "yesterday"), later.start("flat")
        later.start("host", "--day", "2026-06-20")
        assert later.ended() == [0, 0, 0]
    gap = "from 2026-06-02 00:00+02:00 until 2026-06-20 00:00+02:00"
    assert f"{first.out / 'roof'} left them, though nothing is known of them {gap}" in later.log("roof")
    assert command("settle", first.out / "host", later.out / "host", "--meters", case / "meters.csv") == 0
    assert f"no market is given for the time {gap}" in capsys.readouterr().err
