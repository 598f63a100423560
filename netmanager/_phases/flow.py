"""The three-phase power flow, by power-grid-model: unbalance at the coupling point, and phase voltages.

The grid is an ideal source behind its short-circuit impedance, regulated so that the coupling point's
positive-sequence voltage stays at the feeder's. Devices are constant powers between phase and neutral.
"""

from dataclasses import dataclass

import numpy as np

from peerwatt.feeder._model import Bus, Feeder
from peerwatt.feeder._phase_branches import PhaseBranches
from peerwatt.netmanager._three_phase import ThreePhaseModel
from peerwatt.protocol._program import Complexes, Floats
from peerwatt.scenario._phases.schema import Coupling, PhaseScenario

_REGULATOR_STEPS = 6  # Each is a power flow, and brings the coupling point nearer its set voltage.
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
    grid_kva: Complexes
    """[intervals, phases]: what the grid supplies."""


def feeder_of(scenario: PhaseScenario) -> Feeder:
    """Without a feeder, everybody is wired to the coupling point."""
    if scenario.feeder:
        return scenario.feeder.network
    return Feeder(buses=(Bus(id="coupling", kv=scenario.coupling.kv),), lines=(), slack="coupling")


def background_injections(scenario: PhaseScenario) -> Complexes:
    """[intervals, buses, phases] in kVA: the feeder's own loads and generation."""
    if scenario.feeder is None:
        return np.zeros((scenario.horizon.intervals, 1, 3), dtype=complex)
    return PhaseBranches(scenario.feeder.network).nominal(
        *scenario.feeder.background(scenario.horizon.intervals)
    )


def background_requests(scenario: PhaseScenario) -> Floats:
    """[intervals, phases]"""
    return np.asarray(-background_injections(scenario).real.sum(axis=1))


def with_stars_only(feeder: Feeder, coupling: Coupling) -> Feeder:
    """As a ledger of version 1 was judged: a tap makes two earthed stars, and all else acts as a line."""
    lines = []
    for line in feeder.lines:
        ratio = coupling.line_zero_sequence_ratio if line.tap == 1 else 1
        zero = {"r0_ohm": ratio * line.r_ohm, "x0_ohm": ratio * line.x_ohm}
        lines.append(line.model_copy(update={"shift_deg": 0, "vector_group": "YNyn0", **zero}))
    return Feeder(buses=feeder.buses, lines=tuple(lines), slack=feeder.slack, slack_pu=feeder.slack_pu)


class ThreePhaseFlow:
    def __init__(self, feeder: Feeder, coupling: Coupling, short_circuit_kva: float) -> None:
        self._feeder, self._branches = feeder, PhaseBranches(feeder, coupling.line_zero_sequence_ratio)
        grid = {"rx_ratio": coupling.r_over_x, "z01_ratio": coupling.zero_sequence_ratio}
        self._model = ThreePhaseModel(self._branches, {"sk": 1e3 * short_circuit_kva, **grid})

    def solve(self, injections_kva: Complexes) -> PhaseFlow:
        """Injections are [intervals, buses, phases], generation positive. Raises `PowerFlowError`."""
        feeder, branches, count = self._feeder, self._branches, len(injections_kva)
        source_pu, slack = np.full(count, feeder.slack_pu), branches.balanced.slack
        for _ in range(_REGULATOR_STEPS):
            voltage, grid_kva = self._model.solve(injections_kva, source_pu)
            coupling = voltage[:, slack]
            source_pu = source_pu * feeder.slack_pu / np.abs(coupling @ _ROTATION / 3)
        current = np.conj(grid_kva / (coupling * feeder.buses[slack].kv / np.sqrt(3)))
        wires = np.abs(branches.current_matrix @ voltage.reshape(count, -1).T).T
        loading = wires.reshape(count, len(branches.rating), 3) / branches.rating[:, None]
        neutral = np.abs(current.sum(axis=1))
        return PhaseFlow(
            np.abs(voltage), loading, _unbalance(current), _unbalance(coupling), neutral, grid_kva
        )


def _unbalance(phasors: Complexes) -> Floats:
    """Negative over positive sequence. NaN where there is next to no positive sequence."""
    positive, negative = np.abs(phasors @ _ROTATION), np.abs(phasors @ _ROTATION.conj())
    return np.asarray(negative / np.where(positive > 1e-6 * max(positive.max(), 1.0), positive, np.nan))
