import json
import sys
from pathlib import Path

import pandapower as pp
import pytest
from feeder_samples import complaint, nominal_flow, voltages
from pandapower import networks

from peerwatt.readers._networks import read_feeder, read_network

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"


def awkward():
    """Taps, twin and three-winding transformers, every kind of switch, and elements out of service."""
    net = pp.create_empty_network(sn_mva=7)
    hv, a, b, c, d, off, cut = (pp.create_bus(net, 20, index=10 * n + 3, name=f"B{n}") for n in range(7))
    net.bus.loc[hv, "vn_kv"] = 110
    net.bus.loc[off, "in_service"] = False
    mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_ext_grid(net, hv, vm_pu=1.03, va_degree=20)
    for bus in (a, b, c):
        pp.create_transformer(net, hv, bus, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    for start, end in ((a, c), (c, d), (d, b), (d, off), (d, cut), (a, d)):
        pp.create_line(net, start, end, 3, CABLE, parallel=1 + (end == c), df=0.8, in_service=end != cut)
    net.line.loc[5, "in_service"] = False
    pp.create_switch(net, a, b, "b")
    pp.create_switch(net, c, d, "b", closed=False)
    pp.create_switch(net, b, 2, "l", closed=False)
    pp.create_switch(net, c, 2, "t", closed=False)
    for bus in (b, d, mv, lv, cut, off):
        pp.create_load(net, bus, 4, 1, scaling=0.5, const_z_p_percent=40 * (bus == d))
    pp.create_load(net, c, 9, in_service=False)
    pp.create_sgen(net, d, 0.7, -0.1)
    pp.create_gen(net, lv, 1, vm_pu=1.01)
    pp.create_storage(net, c, 0.3, 1)
    pp.create_shunt(net, d, -0.4, 0.01, step=2, max_step=3)
    pp.create_motor(net, c, 0.2, 0.9)
    pp.create_asymmetric_load(net, c, 0.1, 0.2, 0.05)
    return net


@pytest.fixture(scope="module")
def saved():
    return pp.to_json(awkward())


def write(folder, text):
    (folder / "net.json").write_text(text if isinstance(text, str) else json.dumps(text))
    return folder / "net.json"


def uneven_leakage():
    net = awkward()
    net.trafo["leakage_resistance_ratio_hv"] = net.trafo["leakage_reactance_ratio_hv"] = 0.2
    pp.create_switch(net, 13, 33, "b", z_ohm=0.3)
    return net


SLOW = ("example_multivoltage", "mv_oberrhein", "create_cigre_network_lv", "create_kerber_dorfnetz", "case14")


@pytest.mark.parametrize(
    "make",
    [
        awkward,
        pytest.param(uneven_leakage, marks=pytest.mark.slow),
        *(pytest.param(getattr(networks, name), marks=pytest.mark.slow) for name in SLOW),
    ],
)
def test_networks_match_pandapower(tmp_path, make):
    net = make()
    feeder = read_feeder(write(tmp_path, pp.to_json(net)))
    pp.runpp(net, numba=False)
    ours = voltages(feeder)
    expected = net.res_bus.vm_pu.dropna()
    assert [ours[str(bus)] for bus in expected.index] == pytest.approx(expected.tolist(), abs=1e-6)
    loss_mw = sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w", "impedance"))
    loss_mw += (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.et == "b"].sum()
    assert nominal_flow(feeder).loss_kw[0] == pytest.approx(1000 * loss_mw, rel=1e-3)


def test_ratings_ties_names_and_notes(tmp_path, saved):
    reading = read_network(write(tmp_path, saved))
    feeder, net = reading.feeder, awkward()
    pp.runpp(net, numba=False)
    ends = [(line.from_bus, line.to_bus) for line in feeder.closed_lines]
    loading = dict(zip(ends, 100 * nominal_flow(feeder).loading[0], strict=True))
    assert loading["13", "33"] == pytest.approx(net.res_line.loading_percent[0], rel=0.03)
    assert loading["3", "13"] == pytest.approx(net.res_trafo.loading_percent[0], rel=0.04)
    assert feeder.is_radial
    assert len(feeder.lines) - len(feeder.closed_lines) == 3
    assert reading.names["43"] == "B4"
    notes = " ".join(feeder.notes)
    for part in (
        "bus 63, which no source feeds, with 2000 kW",
        "load 6: out",
        "gen 0",
        "unbalanced",
        "Checked",
    ):
        assert part in notes


def test_objects_in_the_file_are_never_loaded(tmp_path, saved, monkeypatch):
    (tmp_path / "planted.py").write_text("open(__file__ + '.ran', 'w')\nclass Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    planted = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    document = json.loads(saved)
    net = document["_object"]
    net["extra"] = net["name"] = planted
    net["user_pf_options"] = {"trafo_model": planted}
    table = json.loads(net["bus"]["_object"])
    table["data"][0][0] = planted
    net["bus"]["_object"] = json.dumps(table)
    controllers = {"columns": ["object"], "index": [0], "data": [[planted]]}
    net["controller"]["_object"] = json.dumps(controllers)
    feeder = read_feeder(write(tmp_path, document))
    assert "planted" not in sys.modules
    assert sorted(path.name for path in tmp_path.iterdir()) == ["net.json", "planted.py"]
    assert any("controllers" in note for note in feeder.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda net: pp.create_impedance(net, 13, 33, 0.1, 0.1, 1, rtf_pu=0.2), "impedance 0 differs"),
        (lambda net: pp.create_tcsc(net, 13, 33, 1, -10, 1, 140), "tcsc 0 cannot be represented"),
        (lambda net: pp.create_load(net, 43, 1e4), "does not converge"),
        (lambda net: net.bus.drop(43, inplace=True), "there is no such bus"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "reference bus"),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(tmp_path, spoil, message):
    net = awkward()
    spoil(net)
    assert message in complaint(write(tmp_path, pp.to_json(net)))


def test_damaged_files_are_refused(tmp_path, saved):
    assert "not JSON" in complaint(write(tmp_path, saved[:500]))
    assert "not a pandapower network" in complaint(write(tmp_path, "[1]"))
    document = json.loads(saved)
    document["_object"]["line"]["_object"] = str(tmp_path / "elsewhere.json")
    assert "line: the table is damaged" in complaint(write(tmp_path, document))


def test_a_missing_extra_gets_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    assert 'pip install "peerwatt[pandapower]"' in complaint(write(tmp_path, "{}"))


@pytest.mark.slow
def test_a_file_in_an_older_format_is_converted():
    path = Path(networks.__file__).parent / "power_system_test_case_jsons/case33bw.json"
    assert nominal_flow(read_feeder(path)).loss_kw[0] == pytest.approx(202.677, abs=1e-3)
