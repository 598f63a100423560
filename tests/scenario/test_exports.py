"""Meter and price exports as utilities write them. Each is read rightly, or refused with a remedy."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from result_samples import REGRESSIONS
from scenario_samples import market_data, only_problem, series_from, timed_rows

import peerwatt
from peerwatt._cli import main
from peerwatt.scenario._load import parse_scenario

TABLES = REGRESSIONS / "tables"
HOME, ROOF = "agent.home.load.0.kw", "agent.roof.pv.0.kw"
BERLIN = {"timezone": "Europe/Berlin"}


def values(scenario, key):
    if key == "grid.buy_price":
        return scenario.grid.buy_price
    return scenario.agent[0].load[0].kw if key == HOME else scenario.agent[1].pv[0].kw


@pytest.mark.parametrize(
    ("name", "settings", "key", "expected"),
    [
        ("cumulative-register", {f"{HOME}.cumulative": True}, HOME, [0.4, 1.0, 0.2, 1.2]),
        ("end-time-header", {}, HOME, [1, 2, 3, 4]),
        ("long-format", {f"{HOME}.where": {"Register": "Offtake"}}, HOME, [0.4, 0.8, 1.2, 1.6]),
        ("missing-readings", {f"{HOME}.fill": "zero"}, HOME, [1, 2, 0, 4]),
        ("missing-readings", {f"{HOME}.fill": "linear"}, HOME, [1, 2, 3, 4]),
        ("missing-readings", {f"{HOME}.fill": "zero"}, ROOF, [0, 1, 2, 0]),
        ("net-meter", {f"{HOME}.at_least": 0}, HOME, [0.3, 0, 0, 0]),
        ("net-meter", {f"{HOME}.at_least": 0, f"{HOME}.scale": -1}, HOME, [0, 0.2, 0.6, 1.5]),
        ("one-day-a-row", {}, HOME, [0.4, 0.6, 0.8, 1.0]),
        ("price-spring-blank-row", {}, "grid.buy_price", [0.124, 0.125, 0.126, 0.127]),
        (
            "price-spring-blank-row",
            {"horizon.start": "2022-03-27 00:00"},
            "grid.buy_price",
            [0.1, 0.101, 0.103, 0.104],
        ),
        ("pvgis-stamps", {}, ROOF, [0.35, 0.5, 0.65, 0.7]),
        ("pvgis-stamps", {f"{ROOF}.scale": None}, ROOF, [0.35, 0.5, 0.65, 0.7]),
        ("step-changes", {}, HOME, [0.35, 0.55, 1.10, 1.26]),
        ("step-changes", {f"{HOME}.scale": None}, HOME, [0.35, 0.55, 1.10, 1.26]),
        ("utc-header", {}, HOME, [3, 4, 5, 6]),
        ("utc-header", {f"{HOME}.timezone": "Europe/Amsterdam"}, HOME, [5, 6, 7, 8]),
        ("watt-hours-header", {}, HOME, [0.7, 1.1, 0.5, 0.4]),
        ("watt-hours-header", {f"{HOME}.scale": 0.001}, HOME, [0.7, 1.1, 0.5, 0.4]),
        ("watt-hours-header", {f"{HOME}.unit": "kW"}, HOME, [700, 1100, 500, 400]),
    ],
)
def test_each_layout_gives_its_values(name, settings, key, expected):
    assert values(peerwatt.load(TABLES / name, settings), key) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("cumulative-register", "cumulative = true"),
        ("long-format", 'where = { "Register" = "Offtake Day" }'),
        ("missing-readings", 'fill = "zero"'),
        ("net-meter", "scale = -1"),
    ],
)
def test_what_a_file_leaves_open_is_asked(name, key):
    assert key in only_problem(peerwatt.load, TABLES / name)


def test_what_is_filled_is_counted():
    notes = peerwatt.load(TABLES / "missing-readings", {f"{HOME}.fill": "linear"}).notes
    assert [note.partition(" values")[0] for note in notes if "filled" in note] == ["1 of 4", "2 of 4"]


def test_check_shows_how_each_series_was_read(capsys):
    assert main(["check", str(TABLES / "utc-header"), "--json"]) == 0
    (series,) = json.loads(capsys.readouterr().out)["series"]
    assert [series[key] for key in ("unit", "zone", "least", "most", "energy_kwh")] == [
        "kWh",
        "UTC",
        3,
        6,
        18,
    ]


def test_days_keep_to_the_clock_when_it_changes():
    for day in range(5):
        scenario = peerwatt.load(TABLES / "days-drift", day=day)
        hours = [hour for hour in range(24) if (day, hour) != (2, 2)]
        assert scenario.agent[0].load[0].kw == tuple(hours)
        assert scenario.grid.buy_price == tuple(0.4 if hour == 18 else 0.2 for hour in hours)
        assert datetime.fromisoformat(scenario.horizon.start).hour == 0


def test_on_a_day_of_25_hours_lists_and_a_car_s_stay_keep_their_times():
    car = {"capacity_kwh": 9, "charge_kw": 3, "arrival": 18, "departure": 24, "soc_required": 0.6}
    agent = {"id": "a", "load": [{"kw": list(range(24))}], "vehicle": [car]}
    data = market_data(agent, horizon={"intervals": 24, "start": "2024-10-26", **BERLIN})
    long, after = (parse_scenario(data, day=day) for day in (1, 2))
    assert long.agent[0].load[0].kw == (0, 1, 2, 2, *range(3, 24))
    assert (long.agent[0].vehicle[0].arrival, long.agent[0].vehicle[0].departure) == (19, 25)
    assert (after.horizon.start, after.horizon.intervals) == ("2024-10-28T00:00:00+01:00", 24)


def half_hours(header, *more, cells=""):
    rows = (f"2024-03-04 {time},{value}{cells}" for time, value in (("00:00", 500), ("00:30", 300)))
    return "\n".join([*more, header, *rows])


@pytest.mark.parametrize(
    ("content", "name", "kw"),
    [
        (half_hours("time,Power [W]"), "Power [W]", 0.4),
        (half_hours("time,load_mw"), "load_mw", 4e5),
        (half_hours("time,energyWh"), "energyWh", 0.8),
        (half_hours("time,x\n,Wh"), "x", 0.8),
        (half_hours("time,x,Einheit", cells=",MWh"), "x", 8e5),
        (half_hours("time,x,Type", cells=",Active Import (W)"), "x", 0.4),
        (half_hours("time,x", "Unit: Wh"), "x", 0.8),
        (half_hours("time,x", "All values in W"), "x", 0.4),
        (half_hours("time,x", "Plant of 5 kW", "Mill Street"), "x", 400),
        (half_hours("time,window"), "window", 400),
    ],
)
def test_a_stated_unit_is_used(tmp_path, content, name, kw):
    assert series_from(tmp_path, content, intervals=1, reference={"series": name}) == pytest.approx([kw])


@pytest.mark.parametrize(
    ("name", "price"), [("ct/kWh", 4), ("Rate (p/kWh)", 4), ("EUR_MWh", 0.4), ("per kWh", 400), ("x", 400)]
)
def test_a_price_has_units_of_its_own(tmp_path, name, price):
    (tmp_path / "t.csv").write_text(half_hours(f"time,{name}", "Energy in kWh"))
    data = market_data(intervals=1, grid={"buy_price": {"series": name, "file": "t.csv"}, "sell_price": 0})
    assert parse_scenario(data, tmp_path).grid.buy_price == pytest.approx([price])


@pytest.mark.parametrize(
    ("content", "name", "key"),
    [
        (half_hours("time,roof_w"), "roof_w", "unit ="),
        (half_hours("time,x", "Total: 0.8 kWh"), "x", "unit ="),
        (
            half_hours("time,x,sent", cells=",2024-03-04 05:00").replace(
                "300,2024-03-04 05:00", "300,2024-03-04 05:30"
            ),
            "x",
            "time =",
        ),
        (half_hours("time (CET),x").replace("-03-", "-07-"), "x", "timezone ="),
        (timed_rows([1, 2] * 12, start="2024-03-04 01:00"), "x", "stamps ="),
    ],
)
def test_a_hint_stops_the_reading_and_names_the_key(tmp_path, content, name, key):
    assert key in only_problem(series_from, tmp_path, content, intervals=1, reference={"series": name})


def berlin(first, count, spell, minutes=60):
    start = datetime.fromisoformat(first).replace(tzinfo=ZoneInfo("Europe/Berlin"))
    times = [
        (start.astimezone(UTC) + timedelta(minutes=minutes * at)).astimezone(start.tzinfo)
        for at in range(count + 1)
    ]
    return "".join(f"{spell(times[at], times[at + 1])},{at % 50}\n" for at in range(count))


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("MTU (CET/CEST)", lambda a, b: f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}"),
        (
            "MTU (CET/CEST)",
            lambda a, b: f"{a:%d/%m/%Y %H:%M:%S}{f' ({a:%Z})' * (a.hour == 2)} - {b:%d/%m/%Y %H:%M:%S}",
        ),
        ("Time UTC", lambda a, b: f"{a.astimezone(UTC):%Y-%m-%d %H:%M}"),
        ("Interval end", lambda a, b: f"{b:%Y-%m-%d %H:%M}"),
        ("Interval end", lambda a, b: f"{a.replace(tzinfo=None) + timedelta(hours=1):%Y-%m-%d %H:%M}"),
        ("End,Start", lambda a, b: f"{b:%Y-%m-%d %H:%M},{a:%Y-%m-%d %H:%M}"),
        (
            "Date,Hour",
            lambda a, b: (
                f"{a:%Y-%m-%d},{round((a.timestamp() - a.replace(hour=0, fold=0).timestamp()) / 3600) + 1}"
            ),
        ),
    ],
)
def test_the_days_on_which_the_clocks_change(tmp_path, day, header, spell):
    content = f"{header},x\n" + berlin(day, 50, spell)
    assert series_from(tmp_path, content, intervals=30, horizon={"start": day, **BERLIN}) == list(range(30))


def test_a_reading_at_a_time_that_does_not_exist_asks_for_the_table_s_zone(tmp_path):
    content, horizon = timed_rows([1, 2] * 30, start="2024-03-31"), {"start": "2024-04-01", **BERLIN}
    assert "timezone =" in only_problem(series_from, tmp_path, content, horizon=horizon)
    assert series_from(tmp_path, content, horizon=horizon, table={"timezone": "Etc/GMT-1"}) == [2, 1]


@pytest.mark.parametrize(
    "labels",
    [
        [f"{hour:02}:00" for hour in range(24)],
        [f"{hour:02}:00" for hour in range(1, 25)],
        [f"H{n}" for n in range(1, 25)],
    ],
)
def test_one_row_a_day_for_each_register_through_a_short_day(tmp_path, labels):
    lines = [",".join(["Date", "Flow", *labels])]
    for day, first, count in (("2024-03-31", 0, 23), ("2024-04-01", 23, 24)):
        lines += [
            f"{day},{flow},{','.join(str(sign * at) for at in range(first, first + count))}"
            for flow, sign in (("In", 1), ("Out", -1))
        ]
    keys = {"series": "value", "where": {"flow": "out"}}
    found = series_from(
        tmp_path,
        "\n".join(lines),
        intervals=47,
        horizon=BERLIN,
        table={"where": {"flow": "out"}},
        reference=keys,
    )
    assert found == [-at for at in range(47)]


NEM12 = "\n".join(
    [
        "100,NEM12,202403060000,MDP,RETAILER",
        "200,NMI0000001,E1B1,1,E1,N1,METER,WH,30,",
        *(f"300,2024030{day},{','.join([str(100 * day), '50'] * 24)},A,,,20240306000000," for day in (4, 5)),
        "200,NMI0000001,E1B1,2,B1,N1,METER,kWh,30,",
        *(
            f"300,2024030{day},{','.join(['0.25', '0'] * 24)},V,,,20240306000000,\n400,1,48,A,,"
            for day in (4, 5)
        ),
        "900",
    ]
)


def test_nem12(tmp_path):
    sydney = {"start": "2024-03-05 00:00", "timezone": "Australia/Sydney"}  # an hour ahead of the market
    assert series_from(tmp_path, NEM12, horizon=sydney, reference={"series": "E1"}) == pytest.approx(
        [0.45, 0.55]
    )
    assert series_from(tmp_path, NEM12, horizon=sydney, reference={"series": "B1"}) == pytest.approx(
        [0.25, 0.25]
    )
    assert "row 3" in only_problem(
        series_from, tmp_path, NEM12.replace("400,50,", "", 1), reference={"series": "E1"}
    )


def test_a_running_total_across_a_gap_and_a_new_meter(tmp_path):
    lines = timed_rows([100, 101, 102, 105, 0, 1]).splitlines()
    content, total = "\n".join([*lines[:3], *lines[4:]]), {"cumulative": True}
    assert "fill =" in only_problem(series_from, tmp_path, content, intervals=3, reference=total)
    assert series_from(tmp_path, content, intervals=3, reference=total | {"fill": "linear"}) == [1, 2, 2]
    assert "falls" in only_problem(series_from, tmp_path, "\n".join(lines), intervals=4, reference=total)


@pytest.mark.parametrize(
    "fault", ["soon,7", "2024-03-04 05:00,7,8,9", "2024-03-04 04:00,7", "2024-03-04 05:00,"]
)
def test_a_fault_in_rows_that_are_not_used_is_no_reason_to_refuse(tmp_path, fault):
    assert series_from(tmp_path, timed_rows([2, 1, 3, 1, 2]) + f"{fault}\n2024-03-04 06:00,1\n") == [2, 1]


def test_tables_in_two_zones_need_the_horizon_s(tmp_path):
    for name, zone in (("a", "UTC"), ("b", "UTC+1")):
        (tmp_path / f"{name}.csv").write_text(timed_rows([2, 1, 3]).replace("time", f"time {zone}"))
    agent = {"id": "a", "load": [{"kw": {"series": "x", "file": f"{name}.csv"}} for name in "ab"]}
    data = market_data(agent, horizon={"intervals": 1, "start": "2024-03-04 01:00"})
    assert "horizon.timezone" in only_problem(parse_scenario, data, tmp_path)


def write_exports(folder):
    folder.mkdir()
    day = [datetime(2024, 3, 4) + timedelta(minutes=30 * at) for at in range(97)]
    sunny = [10 <= time.hour < 14 for time in day]
    files = {
        "totals": [
            "time,Import T1 kWh,Export T1 kWh",
            *(f"{t},{7000 + 0.25 * at},{900 + sum(sunny[:at])}" for at, t in enumerate(day)),
        ],
        "net": [
            "Meter Number;Date;Consumed",
            *(
                f"7;{t:%d.%m.%Y %H:%M};{'-0,5' if sun else '0,3'}"
                for t, sun in zip(day[:-1], sunny, strict=False)
            ),
        ],
        "long": [
            "From,Register,Volume,Unit",
            *(
                f"{t},{r} {'Day' if sun else 'Night'},{v},Wh"
                for t, sun in zip(day[:-1], sunny, strict=False)
                for r, v in (("Offtake", 200), ("Injection", 0))
            ),
        ],
        "wide": [
            "Day," + ",".join(f"{t:%H:%M}" for t in day[1:49]),
            *(f"2024-03-0{d}," + ",".join(["0.1"] * 48) for d in (4, 5)),
        ],
        "ends": ["Customer 12", "Time,kW", *(f"{t},{1 + at % 2}" for at, t in enumerate(day[1:]))],
    }
    for name, lines in files.items():
        (folder / f"{name}.csv").write_text("\n".join(lines))


@pytest.mark.parametrize("feeder", [[], ["--feeder", str(REGRESSIONS / "infeasible-feeder" / "feeder")]])
def test_init_makes_a_market_of_a_folder_of_exports(tmp_path, feeder):
    write_exports(tmp_path / "meters")
    assert main(["init", str(tmp_path / "case"), "--meters", str(tmp_path / "meters"), *feeder]) == 0
    scenario = peerwatt.load(tmp_path / "case")
    kwh = {a.id: [0.5 * sum(sum(one.kw) for one in kind) for kind in (a.load, a.pv)] for a in scenario.agent}
    expected = {"ends": [36, 0], "long": [9.6, 0], "net": [12, 4], "totals": [12, 8], "wide": [4.8, 0]}
    assert kwh == {name: pytest.approx(both) for name, both in expected.items()}
    assert scenario.market.carry_over
    assert peerwatt.run(scenario, out=tmp_path / "out", simulate=True).status == "converged"


def test_init_names_every_export_that_it_cannot_read(tmp_path, capsys):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(half_hours("time,one,two", cells=",1"))
    assert main(["init", str(tmp_path / "case"), "--meters", str(tmp_path)]) == 2
    assert capsys.readouterr().err.count("which column") == 2 and not (tmp_path / "case").exists()


@pytest.mark.parametrize("text", [NEM12.replace(",", ", "), f"sep=,\n{NEM12}"], ids=["spaces", "hint"])
def test_nem12_as_an_editor_leaves_it(tmp_path, text):
    keys = {"horizon": {"start": "2024-03-04 23:00+10:00"}, "reference": {"series": "E1"}}
    assert series_from(tmp_path, text, **keys) == pytest.approx([0.45, 0.55])


def test_one_row_a_day_with_its_columns_backwards(tmp_path):
    hours = range(24, 0, -1)
    text = f"Date,{','.join(map('{:02}:00'.format, hours))}\n2024-03-04,{','.join(map(str, hours))}"
    assert series_from(tmp_path, text, reference={"series": "value"}) == [1, 2]
