"""Readings become statements by themselves. The amounts are worked out on paper, at the mid price of 0.20."""

import json

import pytest
from deployed_runs import peerwatt
from service_runs import OPTIONS, Lane, day_of_readings

from peerwatt.community._service.host import roster
from peerwatt.community._service.member import post
from peerwatt.community._service.member.accounts import doubts

TIMED = 'stale_minutes = 90\ninput.meter = { time = "time" }\n'
ROOF, FLAT = [0] * 10 + [-3] * 4 + [0] * 10, [2] * 24
"""Of the 12 kWh that the roof feeds in, the flat draws 8."""


def to_pay(month):
    return {one["agent"]: one["to_pay"] for one in month["statements"]}


def live(lane, day, next_day, readings):
    lane.pass_to(f"{next_day} 00:30")
    for side, kw in readings.items():
        side.send("in/meter", day_of_readings(day, kw))
        side.report()


def operators_file(lane, name, day, **kwh):
    head = "time," + ",".join(f"{id} import (kWh)" for id in kwh)
    rows = (f"{day} {hour:02}:00," + ",".join(map(str, kwh.values())) for hour in range(24))
    (lane.host / "meters" / name).write_text("\n".join([head, *rows]) + "\n")


@pytest.fixture
def pair(tmp_path, monkeypatch):
    with Lane(tmp_path, monkeypatch, "2026-06-29 12:00") as lane:
        yield lane, lane.admit("ann", home=TIMED), lane.admit("bob", home=TIMED)


def test_a_month_is_a_draft_until_it_is_over_and_read(pair):
    lane, ann, bob = pair
    live(lane, "2026-06-30", "2026-07-01", {ann: ROOF})
    june = lane.bill()["2026-06"]
    assert (june["final"], list(june["missing"])) == (False, ["bob"])
    live(lane, "2026-06-30", "2026-07-01", {bob: FLAT})
    june = lane.bill()["2026-06"]
    assert (june["final"], june["missing"], to_pay(june)) == (True, {}, {"ann": -1.6, "bob": 1.6})
    assert peerwatt("verify", lane.host / june["folder"]) == 0
    bob.report()
    assert bob.history.get("statement", "2026-06")["entry"]["saving"] == pytest.approx(0.8)
    assert not (lane.host / "statements/so-far/2026-06").exists()


def test_a_correction_is_settled_again_and_bills_only_the_difference(pair):
    lane, ann, bob = pair
    live(lane, "2026-06-30", "2026-07-01", {ann: ROOF, bob: FLAT})
    first = lane.host / lane.bill()["2026-06"]["folder"]
    before = (first / "statements.csv").read_text()
    assert lane.bill()["2026-06"]["number"] == 1
    operators_file(lane, "june.csv", "2026-06-30", bob=1)
    june = lane.bill()["2026-06"]
    assert (june["number"], to_pay(june)) == (2, {"ann": -0.8, "bob": 0.8})
    assert [one["difference"] for one in june["statements"]] == [0.8, -0.8]
    assert (first / "statements.csv").read_text() == before
    bob.report()
    assert list(doubts(bob.history, bob.owner.calendar, bob.history.get("statement", "2026-06"))) == [
        "2026-06-30"
    ]


def test_a_billing_that_was_killed_before_its_last_write_bills_nothing_twice(pair):
    lane, ann, bob = pair
    live(lane, "2026-06-30", "2026-07-01", {ann: ROOF, bob: FLAT})
    lane.bill()
    lane.history.drop("month", "2026-06")
    assert lane.bill()["2026-06"]["number"] == 1


def test_readings_wait_for_a_host_that_is_away_and_for_one_restored_from_a_backup(pair):
    lane, ann, bob = pair
    lane.is_up = False
    live(lane, "2026-06-30", "2026-07-01", {ann: ROOF, bob: FLAT})
    lane.is_up = True
    assert ann.report() == bob.report() == ""
    lane.history._db.execute("DELETE FROM readings WHERE name = 'meter/bob'")
    lane.history.drop("taken", member="bob")
    bob.report()
    assert to_pay(lane.bill()["2026-06"]) == {"ann": -1.6, "bob": 1.6}


def test_a_member_with_only_a_meter_is_billed_from_the_operators_file(pair):
    lane, ann, bob = pair
    roster.add_meter(lane.host, "cy", [])
    live(lane, "2026-06-30", "2026-07-01", {ann: ROOF, bob: FLAT})
    operators_file(lane, "june.csv", "2026-06-30", cy=4)
    assert to_pay(lane.bill()["2026-06"]) == {"ann": -2.4, "bob": 0.8, "cy": 1.6}


def test_a_file_that_cannot_be_read_is_named_and_holds_up_nothing(pair):
    lane, ann, bob = pair
    live(lane, "2026-06-30", "2026-07-01", {ann: ROOF, bob: FLAT})
    (lane.host / "meters/broken.csv").write_text("what,is\nthis,here\n")
    assert to_pay(lane.bill()["2026-06"]) == {"ann": -1.6, "bob": 1.6}
    assert "broken.csv" in json.dumps(lane.history.get("export", "broken.csv")["error"])


def test_one_who_leaves_at_noon_is_billed_until_noon(pair):
    lane, ann, bob = pair
    lane.pass_to("2026-06-30 12:05")
    bob.send("in/meter", day_of_readings("2026-06-30", FLAT[:12]))
    assert post.leave(bob.folder, OPTIONS) == ""
    live(lane, "2026-06-30", "2026-07-01", {ann: ROOF})
    june = lane.bill()["2026-06"]
    assert (june["final"], to_pay(june)) == (True, {"ann": -0.8, "bob": 0.8})


def test_the_meters_are_shared_on_a_day_whose_market_was_missed(pair):
    lane, ann, bob = pair
    lane.tend()
    lane.clock.go("2026-07-01 00:10")
    live(lane, "2026-06-30", "2026-07-01", {ann: ROOF, bob: FLAT})
    lane.tend()
    assert set(lane.outcomes().values()) == {"missed"}
    assert to_pay(lane.bill()["2026-06"]) == {"ann": -1.6, "bob": 1.6}


def test_a_member_with_a_cheaper_tariff_pays_no_more_than_that(tmp_path, monkeypatch):
    with Lane(tmp_path, monkeypatch, "2026-06-29 12:00") as lane:
        ann, bob = lane.admit("ann", home=TIMED), lane.admit("bob", "buy_price = 0.15", TIMED)
        bob.report(limits=bob.owner.limits(bob.owner.calendar.day_of(lane.clock.now())))
        live(lane, "2026-06-30", "2026-07-01", {ann: ROOF, bob: FLAT})
        assert to_pay(lane.bill()["2026-06"]) == {"ann": -1.2, "bob": 1.2}
        bob.report(limits={})
        live(lane, "2026-07-01", "2026-07-02", {ann: ROOF, bob: FLAT})
        live(lane, "2026-07-02", "2026-07-03", {ann: ROOF, bob: FLAT})
        assert to_pay(lane.bill()["2026-07"]) == {"ann": -1.2 - 1.6, "bob": 1.2 + 1.6}
