"""The three-phase power flow, against symmetrical components on paper and the balanced power flow."""

import numpy as np
import pytest
from feeder_samples import awkward_feeder

from peerwatt.feeder._model import Bus, Feeder
from peerwatt.netmanager._phases.flow import ThreePhaseFlow
from peerwatt.netmanager._powerflow import PowerFlow, nominal
from peerwatt.scenario._phases.schema import Coupling


def test_one_loaded_phase_draws_equal_sequence_currents():
    feeder = Feeder(buses=(Bus(id="0", kv=0.4),), lines=(), slack="0")
    flow = ThreePhaseFlow(feeder, Coupling(), 5000).solve(np.array([[[-10, 0, 0]]], dtype=complex))
    assert flow.current_unbalance == pytest.approx([1], abs=1e-6)
    assert flow.voltage_unbalance == pytest.approx([10 / 5000], rel=0.01)
    assert flow.neutral_a == pytest.approx([10 / (0.4 / np.sqrt(3))], rel=0.01)


def test_balanced_injections_give_the_balanced_power_flow():
    feeder = awkward_feeder(25)
    p_kw, q_kvar = nominal(feeder)
    expected = PowerFlow(feeder).solve(p_kw, q_kvar)
    injections = np.repeat((p_kw + 1j * q_kvar)[..., None] / 3, 3, axis=2)
    flow = ThreePhaseFlow(feeder, Coupling(), 20 * np.abs(p_kw).sum()).solve(injections)
    assert flow.voltage_pu[..., 1] == pytest.approx(np.abs(expected.voltage), abs=1e-5)
    assert flow.loading[..., 2] == pytest.approx(expected.loading, abs=1e-4, nan_ok=True)
    assert flow.current_unbalance[0] < 1e-6 and flow.voltage_unbalance[0] < 1e-6
