from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from scenario_samples import ROOT, market_data, only_problem, problems_of, series_from, timed_rows

from peerwatt.scenario._load import load_scenario, parse_scenario

PROFILES = ROOT.parent / "shared" / "data" / "profiles"
needs_shared = pytest.mark.skipif(not PROFILES.is_dir(), reason="the shared data folder is absent")


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S +0100",
        "%Y-%m-%d %H:%M UTC",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H:%M Uhr",
        "%d/%m/%Y %H:%M",
        "%d-%m-%Y %H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%Y %H:%M",
        "%a, %d %B %Y %H:%M",
        "%B %d, %Y %I %p",
        "%Y%m%d%H%M",
        "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H:%M - %d.%m.%Y %H:59",
    ],
)
def test_the_start_picks_the_rows_however_dates_are_spelled(tmp_path, spelling):
    content = timed_rows(range(48), spelling=spelling)
    assert series_from(tmp_path, content, horizon={"start": "2024-03-05 12:00"}) == [36, 37]


@pytest.mark.parametrize(
    "content",
    [
        "Date;Time;x\n04.03.2024;23:00;1\n04.03.2024;24:00;2\n05.03.2024;01:00;3\n",
        ",x\n2024-03-05 01:00,3\n2024-03-05,2\n2024-03-04 23:00,1\n",
        "time,x\n45354.958333333,0\n45356,2\n45356.041666667,3\n",
        "timestamp,x\n1709593200,1\n1709596800,2\n1709600400,3\n",
        "x,when\nkW,\n2,2024-03-05 00:00\n3,2024-03-05 01:00\n5,Total\n",
        "Date;04.03.2024\nWhen;x\n05.03.2024 00:00;2\n05.03.2024 01:00;3\n",
        "x;kW\n# time;x\n05.03.2024 00:00;2\n05.03.2024 01:00;3\n",
        "meter;time;x\n1,012.50;05.03.2024 00:00;2\n1,012.75;05.03.2024 01:00;3\n",
        "clock,x\n00:00,2\n01:00,3\n02:00,4\n",
    ],
)
def test_layouts_of_the_time_column(tmp_path, content):
    assert series_from(tmp_path, content, horizon={"start": "2024-03-05"}) == [2, 3]


def test_one_day_of_slashed_dates_needs_a_start_or_an_order(tmp_path):
    content = timed_rows([1, 2], spelling="%d/%m/%Y %H:%M")
    assert "04 March 2024 or 03 April 2024" in only_problem(series_from, tmp_path, content)
    assert series_from(tmp_path, content, table={"day_first": True}) == [1, 2]
    assert series_from(tmp_path, content, horizon={"start": "2024-04-03"}) == [1, 2]


@pytest.mark.parametrize(
    ("row_minutes", "minutes", "expected"),
    [(15, 60, [2.5, 6.5]), (60, 30, [1, 1]), (40, 60, [4 / 3, 8 / 3])],
)
def test_rows_are_averaged_over_each_interval(tmp_path, row_minutes, minutes, expected):
    content = timed_rows(range(1, 9), minutes=row_minutes)
    assert series_from(tmp_path, content, horizon={"minutes": minutes}) == pytest.approx(expected)


def test_meter_readings_in_kwh_stamped_at_their_end(tmp_path):
    content = timed_rows([1] * 4 + [2] * 4, start="2024-03-04 00:15", minutes=15)
    options = {"horizon": {"start": "2024-03-04"}, "table": {"stamps": "end"}, "reference": {"unit": "kWh"}}
    assert series_from(tmp_path, content, **options) == [4, 8]


def berlin_hours(first_day, spelling):
    start = datetime.fromisoformat(first_day).replace(tzinfo=ZoneInfo("Europe/Berlin"))
    hours = ((start.astimezone(UTC) + timedelta(hours=at)).astimezone(start.tzinfo) for at in range(240))
    return "time,x\n" + "".join(f"{hour:{spelling}},{at}\n" for at, hour in enumerate(hours))


@pytest.mark.parametrize(
    ("before", "day", "after", "hours"), [("03-29", "03-31", "04-01", 23), ("10-25", "10-27", "10-28", 25)]
)
@pytest.mark.parametrize("zone", [{}, {"timezone": "Europe/Berlin"}])
def test_days_of_23_and_25_hours(tmp_path, before, day, after, hours, zone):
    content = berlin_hours(f"2024-{before}", "%d.%m.%Y %H:%M" if zone else "%Y-%m-%dT%H:%M%z")
    values = series_from(tmp_path, content, intervals=hours, horizon={"start": f"2024-{day}", **zone})
    assert values == list(range(48, 48 + hours))
    assert series_from(tmp_path, content, horizon={"start": f"2024-{after}", **zone})[0] == 48 + hours


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_a_clock_change_with_no_zone_asks_for_one(tmp_path, day):
    assert "horizon.timezone" in only_problem(
        series_from, tmp_path, berlin_hours(day, "%Y-%m-%d %H:%M"), intervals=24
    )


@pytest.mark.parametrize(
    ("row", "replacement", "words"),
    [
        (3, None, 'row 4, column "time": a gap: there is no row from 2024-03-04 02:00'),
        (
            3,
            "2024-03-04 02:00,7\n2024-03-04 02:00,8",
            'row 5, column "time": the time 2024-03-04 02:00 repeats',
        ),
        (3, "2024-03-04 02:00,7\n2024-03-04 02:10,8", 'row 5, column "time": comes 10 minutes after row 4'),
        (3, "2024-02-30 02:00,7", 'row 4, column "time": "2024-02-30 02:00" is not a time'),
        (3, "2024-03-04 02:00,seven", 'row 4, column "x": "seven" is not a number'),
        (6, "2024-03-04 05:00", 'row 7, column "x": the cell is empty'),
        (6, None, 'row 6, column "time": the table runs from 2024-03-04 00:00 until 2024-03-04 05:00'),
    ],
)
def test_a_fault_in_the_rows_gets_file_row_and_column(tmp_path, row, replacement, words):
    lines = timed_rows(range(6)).splitlines()
    lines[row : row + 1] = [replacement] if replacement else []
    problem = problems_of(series_from, tmp_path, "\n".join(lines), intervals=6)[0]
    assert str(problem).startswith(f"{tmp_path / 't.csv'}: {words}")


def test_faults_outside_the_horizon_do_no_harm(tmp_path):
    assert series_from(tmp_path, timed_rows([1, 2, "n/a", 4]) + "2024-03-09 00:00,5\n") == [1, 2]


def test_blanks_and_negatives_change_only_when_asked(tmp_path):
    assert series_from(tmp_path, timed_rows(["", -1]), reference={"blank": 5, "at_least": 0}) == [5, 0]


def test_a_table_with_no_times_is_read_in_order(tmp_path):
    content = "hour,x\n" + "".join(f"{at},{at}\n" for at in range(8))
    assert series_from(tmp_path, content, day=1) == [2, 3]
    assert series_from(tmp_path, content, table={"first_row": 3, "row_minutes": 30}) == [2.5, 4.5]
    assert "ends after 8 rows, but 10 are needed" in only_problem(series_from, tmp_path, content, day=4)


def test_a_day_shifts_the_series_and_the_start():
    today, later = load_scenario("ieee37", day=3), load_scenario("ieee37")
    start = datetime.fromisoformat(later.horizon.start) + timedelta(days=3)
    assert today == load_scenario("ieee37", [f"horizon.start={start.isoformat()}"])
    assert today.agent != later.agent


def samples_from(folder, content, days, start):
    (folder / "t.csv").write_text(content)
    uncertainty = {"penalty": 1, "samples": {"series": "x", "scale": 2, "days": days}}
    agent = {"id": "a", "pv": [{"kw": 1, "uncertainty": uncertainty}]}
    data = market_data(agent, horizon={"intervals": 2, "start": start}, series={"file": "t.csv"})
    return parse_scenario(data, folder).agent[0].pv[0].uncertainty.samples


def test_samples_are_the_same_hours_of_the_days_before(tmp_path):
    content = berlin_hours("2024-03-29", "%Y-%m-%dT%H:%M%z")
    noons = [12, 36, 59, 83, 107]
    assert samples_from(tmp_path, content, 5, "2024-04-03 12:00") == tuple(
        (2 * at, 2 * at + 2) for at in noons
    )
    message = only_problem(samples_from, tmp_path, content, 6, "2024-04-03 12:00")
    assert "too few samples: 6 days are asked for, but t.csv holds 5" in message


def test_prices_per_mwh_from_a_table_of_another_year(tmp_path):
    (tmp_path / "p.csv").write_text(timed_rows([80, -20], start="2023-07-02").replace(",x", ",EUR/MWh"))
    price = {"series": "eur/mwh", "file": "p.csv", "start": "2023-07-02"}

    def grid(**keys):
        prices = {"buy_price": price | keys | {"offset": 0.1}, "sell_price": price | keys}
        return parse_scenario(
            market_data(horizon={"intervals": 2, "start": "2016-01-01"}, grid=prices), tmp_path
        ).grid

    assert grid(unit="per_MWh").buy_price == pytest.approx((0.18, 0.08))
    assert grid(unit="per_MWh").sell_price == pytest.approx((0.08, -0.02))
    assert grid() == grid(unit="per_MWh")


@needs_shared
def test_quarter_hours_average_to_the_published_hours():
    start = "horizon.start=2016-07-20"
    bare = [start, "agent.*.pv=null", "agent.*.wind=null"]
    hourly = load_scenario("ieee37", bare)
    fine = load_scenario("ieee37", [*bare, f"series.file={PROFILES / 'quarter_hourly_7d.csv'}"])
    assert fine.agent[1].load[0].kw == pytest.approx(hourly.agent[1].load[0].kw, abs=0.1)
