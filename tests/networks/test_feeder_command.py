import json

import pytest
from feeder_samples import awkward_feeder

from peerwatt._cli import main
from peerwatt.readers._networks import read_feeder
from peerwatt.readers._networks.pair import write_feeder
from peerwatt.scenario._cases import FEEDERS


def answer(capfd, *words, status=0):
    assert main(["feeder", *map(str, words), "--json"]) == status
    return json.loads(capfd.readouterr().out)


def test_json_holds_the_published_figures(capfd):
    found = answer(capfd, FEEDERS / "baran33")
    assert (found["buses"], found["load_kw"], found["open_lines"]) == (33, 3715, 5)
    assert found["loss_kw"] == pytest.approx(202.677, abs=1e-3)
    assert found["min_voltage_pu"] == found["voltages_pu"]["18"] == pytest.approx(0.91309, abs=1e-5)
    assert found["max_loading"] is None


def test_people_get_voltages_loadings_and_notes(capfd, tmp_path):
    write_feeder(awkward_feeder().model_copy(update={"notes": ("Left out {x}.",)}), tmp_path)
    assert main(["feeder", str(tmp_path), "--all"]) == 0
    text = capfd.readouterr().out
    for part in (
        "n 11",
        "current_a",
        "slack hv at 1.0200 pu",
        "generation",
        "% on line",
        "note: Left out {x}.",
    ):
        assert part in text


def test_out_writes_the_pair_but_never_over_other_files(capfd, tmp_path):
    answer(capfd, FEEDERS / "das15", "--out", tmp_path)
    assert "in use" in answer(capfd, FEEDERS / "ieee37", "--out", tmp_path, status=2)["error"]
    assert read_feeder(tmp_path) == read_feeder(FEEDERS / "das15")


def test_a_feeder_with_no_power_flow_exits_1(capfd, tmp_path):
    (tmp_path / "buses.csv").write_text("bus,kv,p_kw,is_slack\na,0.4,0,true\nb,0.4,5000,false\n")
    (tmp_path / "lines.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\na,b,1,1\n")
    found = answer(capfd, tmp_path, status=1)
    assert (found["ok"], found["loss_kw"], found["load_kw"]) == (False, None, 5000)
