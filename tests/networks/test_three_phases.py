"""The three-phase model and the ratings, against OpenDSS and pandapower."""

import numpy as np
import pandapower as pp
import pytest
from dss import DSS
from feeder_samples import nominal_flow
from pytest import approx
from result_samples import REGRESSIONS
from street_samples import LATERALS, NEUTRAL, SINGLES, in_phases, phase_voltages, saved, street, village

from peerwatt.feeder._phase_branches import PhaseBranches
from peerwatt.feeder._wiring import PHASE_DOUBT, Wiring
from peerwatt.netmanager._phases.flow import ThreePhaseFlow, with_stars_only
from peerwatt.readers._networks import read_feeder
from peerwatt.readers._networks.opendss_equivalent import equivalent
from peerwatt.readers._networks.pair import write_feeder
from peerwatt.scenario._phases.schema import Coupling

NETWORKS = REGRESSIONS / "networks"


def opendss(path):
    engine = DSS.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Commands(path.read_text())
    return engine.ActiveCircuit


@pytest.mark.parametrize(
    ("windings", "more", "group"),
    [
        ("conns=[delta wye]", SINGLES, "Dyn1"),
        ("conns=[delta wye] leadlag=euro taps=[1.025 1]", LATERALS, "Dyn11"),
        ("conns=[wye wye]", LATERALS, "YNyn0"),
        ("conns=[wye wye] taps=[1 1.05]", NEUTRAL, "YNyn0"),
    ],
)
def test_every_phase_is_as_in_opendss(tmp_path, windings, more, group):
    feeder, circuit = equivalent(path := street(tmp_path, windings, more)).feeder, opendss(path)
    assert [line.vector_group for line in feeder.lines if line.vector_group] == [group]
    ours = phase_voltages(feeder)
    for bus in circuit.ActiveBus:
        theirs = dict(zip(bus.Nodes, np.array(bus.puVoltages).view(complex), strict=True))
        for node in theirs.keys() - {4}:
            assert ours[bus.Name][node - 1] == approx(abs(theirs[node] - theirs.get(4, 0)), abs=0.002)
    assert np.ptp(ours["x"]) > 0.03
    assert not any(note.startswith(PHASE_DOUBT) for note in feeder.notes)
    write_feeder(feeder, tmp_path / "copy")
    assert read_feeder(tmp_path / "copy") == feeder


def test_a_lateral_is_loaded_as_in_opendss(tmp_path):
    feeder, circuit = equivalent(path := street(tmp_path, more=LATERALS)).feeder, opendss(path)
    judge = in_phases(feeder)[0]
    loading = judge.solve(*judge.background(1)).loading.reshape(-1, 3).max(axis=1)
    ours = {line.to_bus: own for line, own in zip(feeder.lines, loading, strict=True)}
    for name, bus in (("main", "x"), ("two", "y"), ("one", "z")):
        circuit.SetActiveElement(f"line.{name}")
        element = circuit.ActiveCktElement
        assert ours[bus] == approx(max(element.CurrentsMagAng[::2]) / element.NormalAmps, rel=0.01)
    assert [Wiring(feeder).phases[bus] for bus in "xyz"] == ["abc", "ac", "c"]


@pytest.mark.parametrize(("group", "shift"), [("Dyn", 150), ("YNyn", 0)])
def test_every_phase_is_as_in_pandapower(tmp_path, group, shift):
    ours = phase_voltages(saved(net := village(group, shift), tmp_path))
    pp.runpp_3ph(net, numba=False)
    theirs = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()
    assert np.array(list(ours.values())) == approx(theirs, abs=0.002)


@pytest.mark.parametrize("dense_ports", [0, 200])
def test_the_derivatives_are_those_of_the_power_flow(tmp_path, monkeypatch, dense_ports):
    monkeypatch.setattr("peerwatt.feeder._phase_ports._DENSE_PORTS", dense_ports)
    feeder = equivalent(street(tmp_path, more=LATERALS)).feeder
    judge, quick = in_phases(feeder, max_unbalance=0.02)
    before = judge.solve(*(injections := judge.background(1)))
    assert quick.solve(*injections).voltage == approx(before.voltage, abs=1e-6)
    points, bounded = np.flatnonzero(judge.limited), np.flatnonzero(judge.bounded(before)[0])
    slopes = quick.at(before.voltage[0], points, bounded)
    for axis, point in ((0, 4 * feeder.index["x"] + 1), (1, 4 * feeder.index["y"] + 3)):
        moved = injections.copy()
        moved[axis, 0, point] += 1e-3
        after = judge.solve(*moved)
        sizes = (abs(after.voltage) - abs(before.voltage))[0, points]
        assert 1e3 * sizes == approx(slopes.voltage[:, axis, point], abs=1e-6)
        change = (judge.bounded(after) - judge.bounded(before))[0, bounded]
        assert 1e3 * change == approx(slopes.current[:, axis, point], abs=2e-5)


def test_a_delta_star_transformer_is_no_cable():
    feeder, coupling = equivalent(NETWORKS / "delta-wye.dss").feeder, Coupling()
    injections = PhaseBranches(feeder).nominal(np.ones(1), np.ones(1))
    unstated = tuple(
        x.model_copy(update=dict.fromkeys(("vector_group", "r0_ohm", "x0_ohm"))) for x in feeder.lines
    )
    for own in (feeder, type(feeder)(buses=feeder.buses, lines=unstated, slack=feeder.slack)):
        flow = ThreePhaseFlow(own, coupling, 1e8).solve(injections)
        assert flow.voltage_pu[0, 1, 2] == approx(0.9884, abs=1e-4)
        assert flow.neutral_a[0] == approx(0, abs=1e-6)
    assert ThreePhaseFlow(feeder, coupling, 1e8).solve(injections).grid_kva[0].real == approx(
        [0, 52, 49], abs=0.6
    )
    stored = ThreePhaseFlow(with_stars_only(feeder, coupling), coupling, 1e8).solve(injections)
    assert stored.neutral_a[0] == approx(8.8, abs=0.05)


@pytest.mark.parametrize(
    ("name", "loading"),
    [("two-wire-lateral", 1.09), ("open-delta", 1.10), ("normhkva", 1.34), ("choke", 87 / 50)],
)
def test_no_rating_is_dropped_or_overstated(name, loading):
    flow = nominal_flow(equivalent(NETWORKS / f"{name}.dss").feeder)
    assert np.nanmax(flow.loading) == approx(loading, abs=0.006)


def test_loads_grow_with_the_year():
    assert sum(bus.p_kw for bus in equivalent(NETWORKS / "growth.dss").feeder.buses) == approx(
        1551.3, abs=0.1
    )


def test_pandapowers_switches_and_allowed_loadings_are_ratings(tmp_path):
    net = village()
    net.line["max_loading_percent"] = 50.0
    pp.create_switch(net, 0, 0, "t", in_ka=0.002)
    pp.create_switch(net, 2, end := pp.create_bus(net, 0.4), "b", in_ka=0.01)
    pp.create_load(net, end, 0.012)
    feeder = saved(net, tmp_path)
    assert {line.to_bus: line.rating_a for line in feeder.lines} == approx({"1": 100, "2": 100, "3": 10})
    pp.runpp(net, numba=False)
    amperes = 12 / (3**0.5 * 0.4 * net.res_bus.vm_pu[end])
    assert nominal_flow(feeder).loading.max() == approx(amperes / 10, rel=1e-4)


def test_what_cannot_be_represented_is_named():
    wiring = Wiring(equivalent(NETWORKS / "open-delta.dss").feeder)
    assert list(wiring.obstacles()) == ["branch b-c (unequal on its phases)"]
