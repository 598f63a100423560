import pickle

import numpy as np
import pytest
from feeder_samples import awkward_feeder, nominal_flow

from peerwatt.feeder._model import Bus, Feeder, Line
from peerwatt.netmanager._powerflow import PowerFlow, PowerFlowError, background, nominal
from peerwatt.netmanager._sensitivity import Sensitivity
from peerwatt.scenario._common import FeederSection


def two_buses(**line):
    buses = (Bus(id="a", kv=10), Bus(id="b", kv=10, p_kw=900, gen_kw=100))
    return Feeder(buses=buses, lines=(Line(from_bus="a", to_bus="b", **line),), slack="a")


def test_two_buses_match_the_quadratic_formula():
    flow = PowerFlow(two_buses(r_ohm=10, x_ohm=0, rating_a=100)).solve([[0, -900]], [[0, 0]])
    # v (1 - v) / 0.1 = 0.9, so v = 0.9 and the current is 1 pu of 57.7 A.
    assert flow.voltage[0] == pytest.approx([1, 0.9])
    assert flow.loss_kw == pytest.approx([100])
    assert flow.loading[0] == pytest.approx([1 / np.sqrt(3)])


def test_a_line_of_zero_impedance_drops_nothing_and_carries_the_load():
    flow = nominal_flow(two_buses(r_ohm=0, x_ohm=0, tap=1.25))
    assert abs(flow.voltage[0, 1]) == pytest.approx(0.8, abs=1e-8)
    assert flow.current_a[0, 0] == pytest.approx(800 / (np.sqrt(3) * 8), rel=1e-6)
    assert np.isnan(flow.loading[0, 0])


def test_a_lone_bus_is_a_feeder():
    flow = nominal_flow(Feeder(buses=(Bus(id="a", kv=1, p_kw=5),), lines=(), slack="a", slack_pu=1.03))
    assert flow.voltage[0] == pytest.approx([1.03])
    assert flow.loss_kw == [0]


@pytest.mark.parametrize("loops", [0, 3])
def test_the_solution_satisfies_our_own_admittance_matrix(loops):
    feeder = awkward_feeder(loops=loops)
    p, q = nominal(feeder, [1, 0.2, 0], [0, 1, 3])
    model = PowerFlow(feeder)
    flow = model.solve(np.asfortranarray(p), q)
    injected = 1000 * flow.voltage * (model.branches.admittance @ flow.voltage.T).T.conj()
    free = np.arange(len(feeder.buses)) != model.branches.slack
    assert injected[:, free] == pytest.approx((p + 1j * q)[:, free], abs=1e-3)
    shunts = abs(flow.voltage) ** 2 @ [bus.shunt_kw for bus in feeder.buses]
    assert flow.loss_kw == pytest.approx(injected.real.sum(axis=1) - shunts, abs=1e-3)
    currents = abs(model.branches.current_matrix @ flow.voltage[0]) * model.branches.base_a
    assert currents == pytest.approx(flow.current_a[0], abs=1e-4)


@pytest.mark.parametrize("bad", [-1e5, np.nan])
def test_an_interval_with_no_solution_is_named_and_the_model_survives(bad):
    model = PowerFlow(two_buses(r_ohm=10, x_ohm=0))
    with pytest.raises(PowerFlowError, match="interval 1") as caught:
        model.solve([[0, -900], [0, bad]], 0)
    assert pickle.loads(pickle.dumps(caught.value)).intervals == (1,)
    assert model.solve([[0, -900]], 0).loss_kw == pytest.approx([100])


def test_background_scales_load_and_generation_apart():
    section = FeederSection(
        network=two_buses(r_ohm=1, x_ohm=1), background_load=(1, 0.5), background_generation=2
    )
    assert background(section, 2)[0].tolist() == [[0, -700], [0, -250]]


@pytest.mark.parametrize(("count", "loops"), [(14, 0), (14, 3), (80, 2)])
def test_gradients_match_finite_differences(count, loops):
    feeder = awkward_feeder(count, loops=loops)
    model = PowerFlow(feeder)
    point = np.concatenate(nominal(feeder))
    buses, lines = [1, 5, count - 1], np.flatnonzero(~np.isnan(model.branches.rating))[:6]
    voltage = model.solve(*point).voltage[0]
    sensitivity = Sensitivity(feeder)
    sensitivity.at(voltage * 1.01)
    gradients = sensitivity.at(voltage, buses, lines)

    steps = 2.0 * np.eye(2 * count).reshape(-1, 2, count)
    up, down = (model.solve(*(point + sign * steps).transpose(1, 0, 2)) for sign in (1, -1))

    def slope(quantity):
        return ((quantity(up) - quantity(down)) / 4).T.reshape(-1, 2, count)

    def current(flow):
        return model.branches.current(flow.voltage)[:, lines] / model.branches.rating[lines]

    assert gradients.current == pytest.approx(slope(current), abs=2e-8)
    assert gradients.voltage == pytest.approx(slope(lambda flow: abs(flow.voltage[:, buses])), abs=1e-9)
    assert gradients.loss == pytest.approx(slope(lambda flow: flow.loss_kw)[0], abs=1e-5)
    assert abs(gradients.current_now) == pytest.approx(model.solve(*point).loading[0, lines])


def test_a_feeder_of_many_laterals_has_the_slopes_of_its_power_flow():
    lines = [
        {
            "from_bus": str(to - 1 if to % 20 != 1 else 0),
            "to_bus": str(to),
            "r_ohm": 0.01,
            "x_ohm": 0.004,
            "rating_a": 99,
        }
        for to in range(1, 61)
    ]
    feeder = Feeder(buses=[{"id": str(at), "kv": 0.4} for at in range(61)], lines=lines, slack="0")
    flow, injections = PowerFlow(feeder), np.random.default_rng(0).uniform(-4, 2, (2, 61))
    found = Sensitivity(feeder).at(flow.solve(*injections).voltage[0], [7, 55], loss=False).voltage
    for kind, bus in [(0, 3), (1, 12), (0, 30), (1, 60)]:
        step = np.zeros((2, 61))
        step[kind, bus] = 0.01
        up, down = (np.abs(flow.solve(*(injections + side * step)).voltage[0, [7, 55]]) for side in (1, -1))
        assert found[:, kind, bus] == pytest.approx((up - down) / 0.02, abs=1e-8)
