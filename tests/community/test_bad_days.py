"""Days on which somebody is late, holds another file, is killed or misbehaves."""

import shutil

import pytest
from community_runs import Day, split, village
from deployed_runs import ROOT, logged, until

import peerwatt

pytestmark = pytest.mark.slow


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
