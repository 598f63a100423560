"""Markets follow each other with no gap, whatever the clocks do."""

from datetime import date, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from service_runs import FastClock, Lane, at

from peerwatt.community._service.clock import ERROR, HOUR, Calendar, Clock
from peerwatt.community._service.host import roster
from peerwatt.schema._errors import InputError


@pytest.mark.parametrize("every", [15, 60, 120, 360, 1440])
@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "America/Havana", "America/Santiago", "Asia/Kathmandu", "Australia/Lord_Howe"]
)
def test_a_year_of_markets_holds_each_interval_once(zone, every):
    calendar, first = Calendar(ZoneInfo(zone), 900, every), date(2026, 1, 1)
    periods = [one for number in range(365) for one in calendar.periods(first + timedelta(number))]
    assert all(one.end == other.start for one, other in pairwise(periods))
    assert sum(one.count for one in periods) == 365 * 96
    assert len({one.key for one in periods}) == len(periods)


def test_a_day_with_a_clock_change_is_shorter_or_longer():
    calendar = Calendar(ZoneInfo("Europe/Berlin"), 900, 1440)
    days = date(2026, 3, 29), date(2026, 6, 1), date(2026, 10, 25)
    assert [calendar.periods(day)[0].count for day in days] == [92, 96, 100]


def test_a_members_clock_follows_the_hosts_and_not_its_own(tmp_path, monkeypatch):
    FastClock(tmp_path, monkeypatch, "2026-06-01 12:00")
    monkeypatch.setenv(ERROR, str(5 * HOUR))
    clock = Clock()
    assert clock.now() == pytest.approx(at("2026-06-01 17:00"), abs=60)
    clock.set(at("2026-06-01 12:00"), clock.steady())
    clock.set(at("2026-06-01 11:00"), clock.steady() - HOUR)  # The machine slept before it read this one.
    assert clock.now() == pytest.approx(at("2026-06-01 12:00"), abs=60)
    assert Clock(clock.offset_s).now() == pytest.approx(clock.now(), abs=60)


def test_markets_that_the_host_slept_through_are_recorded_and_the_next_is_held(lane):
    lane.admit("ann")
    lane.pass_to("2026-06-02 12:00")
    lane.clock.go("2026-06-04 12:00")
    lane.start_host()
    lane.pass_to("2026-06-05 12:00")
    assert list(lane.outcomes().values()) == ["idle", "missed", "missed", "idle"]


def test_hourly_markets_go_through_the_night_of_25_hours(tmp_path, monkeypatch):
    with Lane(tmp_path, monkeypatch, "2026-10-24 23:30", ["community.clear_every_minutes=60"]) as lane:
        lane.admit("ann")
        lane.pass_to("2026-10-25 23:30")
        assert list(lane.outcomes().values()) == ["idle"] * 25


def test_a_market_whose_prices_have_not_come_fails_by_name_and_the_next_is_held(tmp_path, monkeypatch):
    (tmp_path / "host").mkdir()
    (prices := tmp_path / "host/prices.csv").write_text(
        "time,price\n2026-06-01 00:00,0.3\n2026-06-01 01:00,0.3\n"
    )
    series = 'grid.buy_price={ series = "price", file = "prices.csv", unit = "per_kWh" }'
    with Lane(tmp_path, monkeypatch, "2026-06-01 12:00", [series]) as lane:
        lane.admit("ann")
        lane.pass_to("2026-06-02 12:00")
        (outcome,) = lane.history.every("outcome")
        assert outcome.body["status"] == "failed"
        assert "prices.csv" in outcome.body["reason"]
        rows = (f"2026-06-{day:02} {hour:02}:00,0.3\n" for day in range(1, 6) for hour in range(24))
        prices.write_text("time,price\n" + "".join(rows))
        lane.pass_to("2026-06-03 12:00")
        assert list(lane.outcomes().values()) == ["failed", "idle"]


@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("community.clear_every_minutes=100", "clear_every_minutes"),
        ("community.clear_every_minutes=5", "clear_every_minutes"),
        ("horizon.minutes=45", "horizon.minutes"),
        ("horizon.timezone=Europe/Berlim", "timezone"),
        ("grid=null", "grid"),
    ],
)
def test_rules_that_no_service_can_keep_found_nothing(setting, key, tmp_path):
    tariff = ["grid.buy_price=0.3", "grid.sell_price=0.1"]
    with pytest.raises(InputError, match=key):
        roster.found(tmp_path / "host", "127.0.0.1:7400", "Europe/Berlin", [*tariff, setting])
    assert not (tmp_path / "host").exists()
