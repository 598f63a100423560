"""The three-phase power flow, by power-grid-model: unbalance at the coupling point, and phase voltages.

The grid is an ideal source behind its short-circuit impedance, regulated so that the coupling point's
positive-sequence voltage stays at the feeder's. Devices are constant powers between phase and neutral.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from power_grid_model import (
    BranchSide,
    ComponentType,
    PowerGridModel,
    WindingType,
)
from power_grid_model.errors import PowerGridBatchError  # type: ignore[attr-defined]

from peerwatt.netmanager._powerflow import (
    BASE_KVA,
    VOLTS,
    PowerFlowError,
    background,
    injection_at,
    model_input,
)
from peerwatt.protocol._program import Complexes, Floats
from peerwatt.scenario._branches import Branches
from peerwatt.scenario._feeder import Bus, Feeder
from peerwatt.scenario._phases.schema import Coupling, PhaseScenario

_REGULATOR_STEPS = 6
_ROTATION = np.exp(2j * np.pi / 3) ** np.arange(3)


@dataclass(frozen=True)
class PhaseFlow:
    voltage_pu: Floats
    """[intervals, buses, phases], from phase to neutral."""
    loading: Floats
    """[intervals, closed lines, phases]: current over rating, NaN where a line is unrated."""
    current_unbalance: Floats
    """[intervals]: negative over positive sequence at the coupling point."""
    voltage_unbalance: Floats
    neutral_a: Floats


def feeder_of(scenario: PhaseScenario) -> Feeder:
    """Without a feeder, everybody is wired to the coupling point."""
    if scenario.feeder:
        return scenario.feeder.network
    return Feeder(buses=(Bus(id="coupling", kv=scenario.coupling.kv),), lines=(), slack="coupling")


def background_injections(scenario: PhaseScenario) -> Complexes:
    """[intervals, buses, phases] in kVA: the feeder's own loads and generation, equal on all phases."""
    if scenario.feeder is None:
        return np.zeros((scenario.horizon.intervals, 1, 3), dtype=complex)
    p_kw, q_kvar = background(scenario.feeder, scenario.horizon.intervals)
    return np.repeat((p_kw + 1j * q_kvar)[..., None] / 3, 3, axis=2)


def background_requests(scenario: PhaseScenario) -> Floats:
    """[intervals, phases]"""
    return np.asarray(-background_injections(scenario).real.sum(axis=1))


class ThreePhaseFlow:
    def __init__(self, feeder: Feeder, coupling: Coupling, short_circuit_kva: float) -> None:
        self._feeder, self._branches = feeder, Branches(feeder, BASE_KVA)
        self._model = PowerGridModel(_components(self._branches, coupling, short_circuit_kva))

    def solve(self, injections_kva: Complexes) -> PhaseFlow:
        """Injections are [intervals, buses, phases], generation positive. Raises `PowerFlowError`."""
        feeder, branches = self._feeder, self._branches
        source_pu = np.full(len(injections_kva), feeder.slack_pu)
        for _ in range(_REGULATOR_STEPS):
            result = self._run(injections_kva, source_pu)
            voltage = result[ComponentType.node]["u_pu"] * np.exp(1j * result[ComponentType.node]["u_angle"])
            coupling = voltage[:, branches.slack]
            source_pu = source_pu * feeder.slack_pu / np.abs(coupling @ _ROTATION / 3)
        source = result[ComponentType.source]
        kv = feeder.buses[branches.slack].kv
        current = np.conj((source["p"] + 1j * source["q"])[:, 0] / (coupling * 1000 * kv / np.sqrt(3)))
        amperes = np.zeros((len(voltage), len(branches.tap), 3))
        for kind, own in (
            (ComponentType.line, branches.tap == 1),
            (ComponentType.transformer, branches.tap != 1),
        ):
            if own.any():
                amperes[:, own] = result[kind]["i_to"]
        loading = amperes * np.sqrt(3) / BASE_KVA / branches.rating[:, None]
        neutral = np.abs(current.sum(axis=1))
        return PhaseFlow(np.abs(voltage), loading, _unbalance(current), _unbalance(coupling), neutral)

    def _run(self, injections_kva: Complexes, source_pu: Floats) -> Any:
        watts = {"p_specified": injections_kva.real, "q_specified": injections_kva.imag}
        update: Any = {
            ComponentType.asym_gen: {name: np.multiply(kw, 1e3, order="C") for name, kw in watts.items()},
            ComponentType.source: {"u_ref": source_pu[:, None].copy()},
        }
        try:
            return self._model.calculate_power_flow(
                symmetric=False, update_data=update, error_tolerance=1e-7, max_iterations=40
            )
        except PowerGridBatchError as error:
            failed = tuple(map(int, error.failed_scenarios))
            raise PowerFlowError(failed, "the feeder cannot carry these injections") from error


def _unbalance(phasors: Complexes) -> Floats:
    """Negative over positive sequence. NaN where there is next to no positive sequence."""
    positive, negative = np.abs(phasors @ _ROTATION), np.abs(phasors @ _ROTATION.conj())
    return np.asarray(negative / np.where(positive > 1e-6 * max(positive.max(), 1.0), positive, np.nan))


def _components(branches: Branches, coupling: Coupling, short_circuit_kva: float) -> Any:
    """A branch with an off-nominal tap is a transformer with both stars earthed. Phase shifts are dropped."""
    buses, plain = np.arange(branches.bus_count), branches.tap == 1
    z, z0 = branches.impedance, branches.impedance * coupling.line_zero_sequence_ratio
    earth = branches.shunt + branches.bus_charging
    ends = {"from_node": branches.from_bus, "to_node": branches.to_bus, "from_status": 1, "to_status": 1}
    line = {"r1": z.real, "x1": z.imag, "r0": z0.real, "x0": z0.imag, "c1": 0, "c0": 0, "tan1": 0, "tan0": 0}
    rated_va = 0.1 * 1e3 * BASE_KVA / np.abs(z)  # the size at which its impedance is 10 %
    transformer = {"u1": VOLTS * branches.tap, "u2": VOLTS, "sn": rated_va, "uk": 0.1}
    transformer |= {"pk": 0.1 * rated_va * z.real / np.abs(z), "tap_side": BranchSide.from_side}
    transformer |= dict.fromkeys(("winding_from", "winding_to"), WindingType.wye_n)
    transformer |= dict.fromkeys(("i0", "p0", "clock", "tap_pos", "tap_min", "tap_max", "tap_size"), 0)
    source = {"node": branches.slack, "status": 1, "u_ref": 1, "sk": 1e3 * short_circuit_kva}
    source |= {"rx_ratio": coupling.r_over_x, "z01_ratio": coupling.zero_sequence_ratio}
    shunt = {"node": buses, "status": 1, "g1": earth.real, "b1": earth.imag}
    shunt |= {"g0": earth.real, "b0": earth.imag}
    tables: Any = {
        ComponentType.node: (buses >= 0, {"u_rated": VOLTS}),
        ComponentType.source: (np.array([True]), source),
        ComponentType.asym_gen: (buses >= 0, injection_at(buses)),
        ComponentType.shunt: (earth != 0, shunt),
        ComponentType.line: (plain, ends | line),
        ComponentType.transformer: (~plain, ends | transformer),
    }
    return model_input(tables)
