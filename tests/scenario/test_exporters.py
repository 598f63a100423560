"""Each portal's layout gives the same household, and no fact about a file is guessed in silence."""

import json
import shutil
from datetime import timedelta

import fuzz
import numpy as np
import pytest
from export_samples import DAY, DESCRIBED, DRAWN, FED, UNDESCRIBED, Layout
from meter_files import judge
from pytest import approx
from result_samples import REGRESSIONS
from scenario_samples import only_problem, series_from, timed_rows

import peerwatt
from peerwatt._cli import main
from peerwatt.readers._tables.exporter import built_in

TABLES = REGRESSIONS / "tables"
HOURS = [DAY + timedelta(hours=hour) for hour in range(24)]


def command(capsys, *words):
    capsys.readouterr()
    status = main([*map(str, words), "--json"])
    return status, json.loads(capsys.readouterr().out)


def initialised(folder, capsys, text, *words, name="home.csv"):
    """What `init` says, the home's net draw by the hour, and the exporters that `check` names."""
    (folder / "exports").mkdir(exist_ok=True)
    (folder / "exports" / name).write_text(text)
    status, said = command(capsys, "init", folder / "s", "--meters", folder / "exports", "--force", *words)
    assert status == 0, said
    (home,) = peerwatt.load(folder / "s").agent
    net = sum(np.array(one.kw) for one in home.load) - sum(np.array(one.kw) for one in home.pv)
    exporters = {one["exporter"] for one in command(capsys, "check", folder / "s")[1]["series"]}
    return " ".join(said["notes"]), net.reshape(24, -1).mean(axis=1), exporters


@pytest.mark.parametrize("name", DESCRIBED | UNDESCRIBED)
def test_a_portals_export(tmp_path, capsys, name):
    layout = (DESCRIBED | UNDESCRIBED)[name]
    _, net, exporters = initialised(tmp_path, capsys, layout.text(), "--timezone", layout.zone)
    assert net == approx(layout.net_kw, abs=1e-3)
    assert exporters == {built_in()[name].title if name in DESCRIBED else None}


def _rows(head, row):
    cells = ({"a": a, "b": a + timedelta(hours=1), "x": x} for a, x in zip(HOURS, DRAWN, strict=True))
    return "\n".join([head, *(row.format(**own) for own in cells), ""])


_READINGS = "".join(
    f"<IntervalReading><timePeriod><duration>3600</duration><start>{1715644800 + 3600 * hour}</start>"
    f"</timePeriod><value>{kwh * 100:.0f}</value></IntervalReading>"
    for hour, kwh in enumerate(DRAWN)
)
_SPAN = "{a:%d.%m.%Y %H:%M:%S}%s{b:%d.%m.%Y %H:%M:%S}"
_AUSGRID = "Customer,Generator Capacity,Postcode,Consumption Category,date," + ",".join(
    f"{end // 60 % 24}:{end % 60:02}" for end in range(30, 1441, 30)
)
_AUSGRID += "".join(
    f"\n1,3.78,2076,{kind},14/05/2024," + ",".join(f"{kwh / 2:.1f}" for kwh in values for _ in range(2))
    for kind, values in (("GC", DRAWN), ("GG", FED))
)
BY_SERIES = {
    "ausgrid": (_AUSGRID, "GC", "Australia/Sydney"),
    "entso-e": (
        _rows("MTU (CET/CEST),Day-ahead Price,Currency", _SPAN.replace("%s", " - ") + ",{x:.1f}e3,EUR"),
        "Day-ahead Price",
        "Europe/Berlin",
    ),
    "nord-pool": (
        _rows(
            "Delivery Start (CET);Delivery End (CET);DK1 Price (EUR)", _SPAN.replace("%s", ";") + ";{x:.1f}e3"
        ),
        "DK1 Price (EUR)",
        "Europe/Oslo",
    ),
    "nord-pool-elspot": (
        _rows("Elspot Prices\n;Hours;SYS;DK1", "{a:%d-%m-%Y};{a:%H} - {b:%H};1;{x:.1f}e3"),
        "DK1",
        "Europe/Oslo",
    ),
    "pvgis": (_rows("time,P,G(i),H_sun", "{a:%Y%m%d:%H}10,{x:.1f}e3,0,0"), "P", "UTC"),
    "home-assistant": (
        _rows("entity_id,state,last_changed", "sensor.grid,{x:.1f},{a:%Y-%m-%dT%H:%M:%S}.000Z"),
        "sensor.grid",
        "UTC",
    ),
    "home-assistant-energy": (
        "entity_id,type,unit,"
        + ",".join(f"{hour:%Y-%m-%dT%H:%M:%S}.000Z" for hour in HOURS)
        + "\nsensor.in,grid_consumption,kWh,"
        + ",".join(f"{kwh:.1f}" for kwh in DRAWN),
        "grid_consumption",
        "UTC",
    ),
    "nem12": (
        "100,NEM12,202405160000,A,B\n200,NMI1,E1,1,E1,N1,M1,KWH,60,\n300,20240514,"
        + ",".join(f"{kwh:.1f}" for kwh in DRAWN)
        + ",A,,,\n900\n",
        "E1",
        "Australia/Brisbane",
    ),
    "green-button": (
        "<?xml version='1.0'?><feed><entry><ReadingType><uom>72</uom><powerOfTenMultiplier>1"
        f"</powerOfTenMultiplier></ReadingType></entry><entry>{_READINGS}</entry></feed>",
        "delivered",
        "UTC",
    ),
}


@pytest.mark.parametrize("name", BY_SERIES)
def test_a_series_of_a_known_exporter(tmp_path, name):
    text, series, zone = BY_SERIES[name]
    (tmp_path / "t.csv").write_text(text)
    reference, price = {"series": series, "file": "t.csv"}, name.startswith(("entso", "nord"))
    data = {
        "horizon": {"intervals": 24, "start": "2024-05-14", "timezone": zone},
        "grid": {"buy_price": reference if price else 9, "sell_price": 0},
        "agent": [{"id": "a", "load": [{"kw": 1 if price else reference}]}],
    }
    scenario = peerwatt.build(data, tmp_path)
    assert (scenario.grid.buy_price if price else scenario.agent[0].load[0].kw) == approx(DRAWN)


def test_every_description_has_a_sample():
    assert {*DESCRIBED, *BY_SERIES} == {*built_in()}


ODD = Layout("Europe/Vienna", "Zeit;A;B", "{b:%d.%m.%Y %H:%M};{kwh:k};{fed:k}")


def test_a_user_describes_an_exporter(tmp_path, capsys):
    description = tmp_path / "mine.toml"
    facts = (
        'stamps = "end"\ntimezones = ["Europe/Vienna"]\nunits = { "*" = "Wh" }\ndrawn = ["A"]\nfed = ["B"]'
    )
    description.write_text(f'format_version = 1\ntitle = "Ours"\n{facts}')
    words = "--timezone", ODD.zone, "--set", f"exporter={description}"
    notes, net, exporters = initialised(tmp_path, capsys, ODD.text(), *words)
    assert (notes, exporters, net) == ("", {"Ours"}, approx(ODD.net_kw))
    description.unlink()
    assert peerwatt.load(tmp_path / "s").agent[0].load


KEYS = "--set", "home:drawn=A", "--set", "home:fed=B", "--set", "unit=Wh", "--set", "stamps=end"


@pytest.mark.parametrize("meters", ["exports", "exports/home.csv"])
def test_init_and_settle_take_the_keys_of_a_series(tmp_path, capsys, meters):
    assert initialised(tmp_path, capsys, ODD.text(), *KEYS)[1] == approx(ODD.net_kw)
    settings = {"sharing": None, "market.trade_fee": 0}
    result = peerwatt.run(peerwatt.load(tmp_path / "s", settings), out=tmp_path / "out", central=True)
    status, said = command(capsys, "settle", result.folder, "--meters", tmp_path / meters, *KEYS)
    assert (status, said["statements"][0]["imbalance"]) == (0, 0)


def test_replay_and_settle_show_what_was_assumed_and_a_settlement_keeps_it(tmp_path, capsys):
    layout = UNDESCRIBED["PG&E"]
    initialised(tmp_path, capsys, layout.text(), "--timezone", layout.zone)
    result = peerwatt.run(tmp_path / "s", out=tmp_path / "out", central=True)
    assert main(["settle", str(result.folder), "--meters", str(tmp_path / "exports")]) == 0
    assert "set timezone" in capsys.readouterr().err
    assert "set timezone" in (result.folder / "settlement-1/settlement.json").read_text()
    assert main(["replay", str(tmp_path / "s"), "--out", str(tmp_path / "replay")]) == 0
    assert "set timezone" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("setting", "said"),
    [("stamp=end", "stamps"), ("stamps=late", "cannot be"), ("hme:unit=Wh", '"home"'), ("end", "KEY=VALUE")],
)
def test_a_key_that_cannot_be(tmp_path, capsys, setting, said):
    (tmp_path / "home.csv").write_text(ODD.text())
    assert main(["init", str(tmp_path / "s"), "--meters", str(tmp_path), "--set", setting]) == 2
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [
        ("date-beside-range", {}, [2.2, 0.5, 1.2]),
        ("date-beside-range", {"horizon.start": "2024-05-14 10:00"}, [2.31, 0.61, 1.31]),
        ("eda-period-end-shifts", {}, [0.4, 0.8, 1.2, 1.6]),
        ("eda-several-members", {}, [0.4, 0.8, 1.2, 1.6]),
        ("green-button-xml", {}, [0.7, 0.4]),
        ("hours-00-01", {}, [0.27, 0.28, 0.29]),
        ("nem12-mixed-interval-lengths", {}, [1] * 24),
        ("spaced-kwh", {}, [0.7, 0.4]),
        ("stray-null-and-twin-row", {}, [0.5] * 4),
        ("total-restarts-daily", {}, [0.5] * 23 + [0]),
        ("unix-milliseconds", {}, [0.2, 0.21]),
        ("zone-labels/etc", {}, [12, 13]),
        ("zone-labels/us", {}, [13, 14]),
    ],
)
def test_files_that_are_easily_misread(name, settings, expected):
    scenario = peerwatt.load(TABLES / name, settings)
    values = scenario.grid.buy_price if name.startswith(("hours", "unix")) else scenario.agent[0].load[0].kw
    assert values == approx(expected)


def test_a_unit_is_the_exporters_or_else_assumed_and_noted(tmp_path, capsys):
    folder = shutil.copytree(TABLES / "no-unit-taken-for-kw", tmp_path / "case")
    known = command(capsys, "check", folder)[1]["series"][0]
    assert known["energy_kwh"] == approx(12) and known["sources"]["unit"] == "exporter"
    file = folder / "scenario.toml"
    file.write_text(file.read_text().replace("where =", 'exporter = "none", where ='))
    said = command(capsys, "check", folder)[1]
    assert "set unit" in said["notes"][0] and said["series"][0]["sources"]["unit"] == "assumed"


@pytest.mark.parametrize(
    ("name", "kwh"), [("init-adds-part-to-total", [24, 24]), ("init-cannot-be-told", [12, 12, 2.4, 12])]
)
def test_init_counts_each_kwh_once(tmp_path, capsys, name, kwh):
    words = "init", tmp_path / "s", "--meters", TABLES / name / "exports", "--timezone", "Europe/Vienna"
    assert command(capsys, *words)[0] == 0
    assert [one["energy_kwh"] for one in command(capsys, "check", tmp_path / "s")[1]["series"]] == approx(kwh)


def settled(tmp_path, capsys, name, meters):
    result = peerwatt.run(TABLES / name, out=tmp_path / "out", simulate=True)
    status, said = command(capsys, "settle", result.folder, "--meters", TABLES / name / meters)
    return status, json.loads((result.folder / "settlement-1/settlement.json").read_text()) | said


def test_a_part_of_a_reading_is_not_billed_again(tmp_path, capsys):
    status, said = settled(tmp_path, capsys, "init-adds-part-to-total", "exports")
    home = said["statements"][0]
    assert (status, home["to_pay"], home["imbalance"], bool(home["flag"])) == (
        0,
        approx(4.2, abs=0.01),
        0,
        False,
    )


def test_a_filler_that_is_marked_as_no_reading_is_not_billed(tmp_path, capsys):
    status, said = settled(tmp_path, capsys, "nem12-null-intervals", "meters")
    assert (status, [*said["missing"]], said["statements"][1]["imbalance"]) == (1, ["roof"], 0)


@pytest.mark.parametrize(
    ("owner", "grid", "values", "said"),
    [
        ({"pv": [{"kw": "x"}]}, 0.3, [1] * 24, "produces at night"),
        ({}, "x", [0.3] * 23 + [31], "has 31 in row 25"),
        ({}, "x", [30] * 24, "over 50 times a sell_price"),
    ],
)
def test_values_are_checked_against_the_world(tmp_path, owner, grid, values, said):
    (tmp_path / "t.csv").write_text(timed_rows(values))
    data = {
        "horizon": {"intervals": 24},
        "series": {"file": "t.csv"},
        "grid": {"buy_price": grid, "sell_price": 0.05},
        "agent": [{"id": "a", **owner}],
    }
    scenario = peerwatt.build(json.loads(json.dumps(data).replace('"x"', '{"series": "x"}')), tmp_path)
    assert said in " ".join(scenario.notes)


@pytest.mark.parametrize(
    ("cell", "status", "said"), [("1.5 kWh", 2, "is not a number"), ("", 0, "no readings")]
)
def test_a_column_with_no_numbers_is_not_dropped_in_silence(tmp_path, capsys, cell, status, said):
    (tmp_path / "home.csv").write_text(_rows("Start,Import (kWh),Export (kWh)", f"{{a}},{cell},{{x}}"))
    found = command(capsys, "init", tmp_path / "s", "--meters", tmp_path)
    assert found[0] == status and said in str(found[1])


@pytest.mark.parametrize("unit", ["", " (kWhs)"])
def test_a_file_that_gives_only_feed_in_names_its_other_columns(tmp_path, capsys, unit):
    text = _rows(f"Start,Mains_A{unit},Solar inverter{unit}", "{a},{x},0.5")
    assert f'"Mains_A{unit}" says no direction' in initialised(tmp_path, capsys, text)[0]


def test_picking_one_register_of_a_row_a_day_reads_its_values_and_names_the_others(tmp_path, capsys):
    words = "--set", "exporter=none", "--set", 'where={ "Consumption Category" = "GC" }'
    notes, net, _ = initialised(tmp_path, capsys, _AUSGRID, *words)
    assert net == approx(DRAWN) and 'the rows with "GG"' in notes


def test_a_power_with_no_unit_is_not_taken_for_energy(tmp_path, capsys):
    text = Layout("UTC", "Start,Global_active_power", "{a:%Y-%m-%d %H:%M},{kw}", minutes=1).text()
    notes, net, _ = initialised(tmp_path, capsys, text)
    assert net == approx(DRAWN) and "in kW. Check" in notes


def test_a_row_of_units_over_compact_dates(tmp_path):
    rows = "".join(f"20240330,{number},0.5\n" for number in range(1, 49))
    assert series_from(tmp_path, f"Date,Period,x\n,,kWh\n{rows}") == [1, 1]


def test_xml_that_expands_without_end_is_refused(tmp_path):
    text = '<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><a>&c;</a>'
    assert "entities" in only_problem(series_from, tmp_path, text)


def test_known_values_in_any_form_read_back_and_no_remedy_is_a_trap(tmp_path):
    verdicts = {seed: judge(seed, tmp_path) for seed in (*range(200), 500108, 500205, 500404, 501018)}
    assert {seed: one for seed, one in verdicts.items() if one in ("silent", "stuck")} == {}


@pytest.mark.parametrize("target", [name for name in fuzz.TARGETS if name != "opendss"])
def test_damaged_input_gives_an_answer_or_an_input_error(target):
    assert [find for seed in range(30) if (find := fuzz.attempt(target, seed))] == []


def test_a_mistyped_year_does_not_become_centuries_of_missing_rows(tmp_path):
    rows = ["time,use (kW)", "0024-05-14 00:00,7", *(f"2024-05-14 01:{minute:02},2" for minute in range(60))]
    (tmp_path / "t.csv").write_text("\n".join(rows))
    load = [{"kw": {"series": "use (kW)", "file": "t.csv", "fill": "zero"}}]
    horizon = {"intervals": 2, "start": "2024-05-14 00:00"}
    scenario = peerwatt.build({"horizon": horizon, "agent": [{"id": "a", "load": load}]}, tmp_path)
    assert scenario.agent[0].load[0].kw == approx([0, 2])
