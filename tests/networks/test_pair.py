import csv

import numpy as np
import openpyxl
import pytest
from feeder_samples import awkward_feeder, nominal_flow

from peerwatt.feeder._model import Feeder
from peerwatt.readers._networks import read_feeder
from peerwatt.readers._networks.pair import write_feeder
from peerwatt.scenario._cases import FEEDERS
from peerwatt.schema._errors import InputError

BUSES = "bus,kv,p_kw,q_kvar,is_slack\nsub,11,0,0,true\na,11,100.5,20,false\n"
LINES = "from_bus,to_bus,r_ohm,x_ohm\nsub,a,0.5,0.25\n"


def pair(folder, buses=BUSES, lines=LINES):
    (folder / "buses.csv").write_text(buses)
    (folder / "lines.csv").write_text(lines)
    return folder


def complaints(path):
    with pytest.raises(InputError) as caught:
        read_feeder(path)
    return [str(problem) for problem in caught.value.problems]


@pytest.mark.parametrize(
    ("name", "meshed", "loss_kw"),
    [
        ("das15", False, 61.794),
        ("baran33", False, 202.677),
        ("baran33", True, 123.291),
        ("ieee37", False, 58.859),
        ("baran69", False, 224.992),
        ("das85", False, 299.307),
        ("khodr141", False, 632.696),
    ],
)
def test_published_feeders_match_their_reference_power_flows(name, meshed, loss_kw):
    feeder = read_feeder(FEEDERS / name)
    if meshed:
        lines = tuple(line.model_copy(update={"closed": True}) for line in feeder.lines)
        feeder = Feeder(buses=feeder.buses, lines=lines, slack=feeder.slack)
    with (FEEDERS / name / f"powerflow{'_meshed' * meshed}.csv").open() as file:
        expected = {row["bus"]: float(row["vm_pu"]) for row in csv.DictReader(file)}
    flow = nominal_flow(feeder)
    assert flow.loss_kw[0] == pytest.approx(loss_kw, abs=1e-3)
    assert np.abs(flow.voltage[0]) == pytest.approx([expected[bus.id] for bus in feeder.buses], abs=1e-7)


@pytest.mark.parametrize(
    "names", [("007", "1.50", "1e3"), ('a,"b"; c', "Süd 母线", "#x"), ("NA", "true", "-")]
)
def test_any_feeder_survives_writing_and_reading(tmp_path, names):
    text = awkward_feeder(loops=1).model_dump_json()
    for old, new in zip(("hv", "mv", "n 3"), names, strict=True):
        text = text.replace(f'"{old}"', '"' + new.replace('"', '\\"') + '"')
    text = text.replace('"notes":[]', '"notes":["One.","Two, ½."]')
    feeder = Feeder.model_validate_json(text.replace('"repair_hours":null', '"repair_hours":1.234e-7', 1))
    write_feeder(feeder, tmp_path)
    assert read_feeder(tmp_path) == feeder


def test_writing_over_a_feeder_leaves_none_of_its_notes(tmp_path):
    write_feeder(awkward_feeder().model_copy(update={"notes": ("Old.",)}), tmp_path)
    write_feeder(awkward_feeder(), tmp_path)
    assert read_feeder(tmp_path).notes == ()


def test_all_faults_come_at_once(tmp_path):
    buses = BUSES + "a,11,1,1,false\nb,0,many,0,false\nc,11,0,0,false\n"
    lines = "from_bus,to_bus,r_ohm,x_ohm,rating_a\nsub,a,1,,\na,z,1,1,0\nb,c,1,1,\nb,b,1,1,\n"
    found = "\n".join(complaints(pair(tmp_path, buses, lines)))
    for part in ("twice", "many", "voltage of bus b", "x_ohm", "no bus 'z'", "rating", "(b, c)", "same bus"):
        assert part in found


@pytest.mark.parametrize(
    ("buses", "message"),
    [
        (BUSES.replace("true", "false"), "no bus is the slack"),
        (BUSES.replace("false", "true"), "second slack"),
        (BUSES.replace("p_kw", "p_mw"), "If you mean p_kw"),
        (BUSES.replace("p_kw", "load"), "p_kw"),
        (BUSES.replace("q_kvar", "slack_pu").replace("0,true", "11,true"), "per unit"),
    ],
)
def test_a_bad_table_of_buses_is_refused(tmp_path, buses, message):
    assert message in complaints(pair(tmp_path, buses))[0]


def test_a_foreign_column_is_noted(tmp_path):
    feeder = read_feeder(pair(tmp_path, lines="from_bus,to_bus,r_ohm,x_ohm,owner\nsub,a,1,1,town\n"))
    assert feeder.notes == ("Ignored column owner of the lines.",)


def test_spreadsheet_forms_give_the_same_feeder(tmp_path):
    clean = read_feeder(pair(tmp_path))
    assert read_feeder(tmp_path / "lines.csv") == clean
    (tmp_path / "buses.csv").unlink()
    messy = "My feeder\r\n\r\n" + BUSES.replace(",", ";").replace(".", ",").replace("p_kw", " P_kW ")
    (tmp_path / "Buses.CSV").write_text(messy, encoding="utf-16")
    assert read_feeder(tmp_path) == clean

    book = openpyxl.Workbook()
    for name, text in (("Lines", LINES), ("Buses", BUSES)):
        sheet = book.create_sheet(name)
        for row in text.splitlines():
            sheet.append(row.split(","))
    book.save(tmp_path / "network.xlsx")
    assert read_feeder(tmp_path / "network.xlsx") == clean


def test_what_is_not_a_network_is_named(tmp_path):
    assert "no such file" in complaints(tmp_path / "gone")[0]
    (tmp_path / "Master.dss").touch()
    assert "Master.dss" in complaints(tmp_path)[0]
    (tmp_path / "grid.raw").touch()
    assert "MATPOWER" in complaints(tmp_path / "grid.raw")[0]
    (tmp_path / "buses.csv").touch()
    assert "lines.csv is missing" in complaints(tmp_path)[0]


def test_a_bus_saved_as_a_float_is_the_same_bus(tmp_path):
    feeder = read_feeder(pair(tmp_path, BUSES.replace("\na,", "\n7,"), LINES.replace(",a,", ",7.0,")))
    assert feeder.lines[0].to_bus == "7"
