"""The market's power flow and its derivatives, for limits that hold on each phase.

Each bus has four *points*: its three phases, and then all of them together, where an agent with no phase of
its own is wired. That one's voltage is the positive sequence. The quantities whose size is bounded are each
line's three currents and then, if there is a limit on it, each bus's negative over its positive sequence.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from peerwatt.feeder._phase_branches import SEQUENCES, PhaseBranches
from peerwatt.feeder._phase_ports import Ports
from peerwatt.netmanager._powerflow import Flow, PowerFlow, PowerFlowError
from peerwatt.netmanager._sensitivity import Gradients
from peerwatt.netmanager._three_phase import ThreePhaseModel
from peerwatt.protocol._program import Complexes, Floats, Indices
from peerwatt.scenario._market.schema import MarketFeeder


class PhasePowerFlow(PowerFlow):
    """Arrays have points in place of buses, and wires in place of lines. power-grid-model solves it."""

    def __init__(self, section: MarketFeeder, phases: PhaseBranches | None = None) -> None:
        self._section = section
        self.phases = phases = phases or PhaseBranches(section.network, section.line_zero_sequence_ratio)
        self.branches, self._rating = phases.balanced, np.repeat(phases.rating, 3)
        self.limited = _points(phases.live & phases.free.reshape(-1, 3), False)

    def background(self, intervals: int) -> Floats:
        kva = _points(self.phases.nominal(*self._section.background(intervals)), 0)
        return np.stack([kva.real, kva.imag])

    def bounded(self, flow: Flow) -> Complexes:
        return self._bounded(_nodes(flow.voltage))

    def excess(self, flow: Flow, section: MarketFeeder) -> Floats:  # type: ignore[override]
        excess = super().excess(flow, section)
        if section.max_unbalance and flow.unbalance is not None:
            return np.hstack([excess, flow.unbalance / section.max_unbalance - 1])
        return excess

    def _flow(self, p_kw: Floats, q_kvar: Floats) -> Flow:
        phases, kva = self.phases, np.asarray(p_kw + 1j * q_kvar, complex).reshape(len(p_kw), -1, 4)
        voltage = self._phase_voltages(kva[..., :3] + kva[..., 3:] * phases.even)
        size = np.abs(phases.current_matrix @ voltage.T).T
        by_bus = voltage.reshape(len(voltage), -1, 3)
        return Flow(
            _points(by_bus, by_bus @ SEQUENCES[1].conj() / 3),
            size * np.repeat(self.branches.base_a, 3),
            size / self._rating,
            phases.loss_kw(voltage),
            np.abs(self._unbalance(voltage)),
        )

    @cached_property
    def _model_of_phases(self) -> ThreePhaseModel:
        return ThreePhaseModel(self.phases)

    def _phase_voltages(self, kva: Complexes) -> Complexes:
        source_pu = np.full(len(kva), self._section.network.slack_pu)
        return self._model_of_phases.solve(kva, source_pu)[0].reshape(len(kva), -1)

    def _unbalance(self, voltage: Complexes) -> Complexes:
        """[intervals, buses], and zero where a bus lacks a phase."""
        sequences = voltage.reshape(len(voltage), -1, 3) @ SEQUENCES[1:].T.conj()
        return np.asarray(sequences[..., 1] / sequences[..., 0] * self.phases.live.all(axis=1))

    def _bounded(self, voltage: Complexes) -> Complexes:
        currents = (self.phases.current_matrix @ voltage.T).T * np.nan_to_num(1 / self._rating)
        limit = self._section.max_unbalance
        return np.hstack([currents, self._unbalance(voltage) / limit]) if limit else currents


class PhaseSteering(PhasePowerFlow):
    """The same equations, solved from their last solution, where only some points have an injection."""

    def __init__(self, section: MarketFeeder, phases: PhaseBranches, points: Indices) -> None:
        super().__init__(section, phases)
        buses = len(phases.even)
        each = sparse.kron(sparse.eye_array(buses), np.eye(4, 3))
        together = sparse.kron(sparse.eye_array(buses), np.outer([0, 0, 0, 1], np.ones(3)))
        shares = sparse.csr_array(each + together * phases.even.ravel())[points]
        self._ports = Ports(phases, shares.sum(axis=0) > 0)
        self._shares = shares[:, self._ports.nodes]
        self._last: Complexes | None = None

    def at(self, voltage: Complexes, buses: ArrayLike = (), lines: ArrayLike = ()) -> Gradients:
        """As `Sensitivity.at`, for points and bounded quantities, by the injections at its own points."""
        ports, voltage = self._ports, _nodes(voltage)
        points, on = np.asarray(buses, dtype=np.intp), np.asarray(lines, dtype=np.intp)
        at, rows = points - points // 4, self._rows(voltage, on).conj()
        sizes = np.zeros((len(at), len(voltage)), dtype=complex)
        sizes[np.arange(len(at)), at] = voltage[at] / np.abs(voltage[at])
        by_port = ports.adjoint(voltage, np.vstack([sizes, rows, 1j * rows])) / voltage[ports.nodes]
        scaled = 3 * (self._shares @ by_port.T).T / self.branches.base_kva
        slopes = np.stack([scaled.real, -scaled.imag], axis=1)
        of_size, real, imaginary = np.split(slopes, [len(at), len(at) + len(on)])
        now = self._bounded(voltage[None])[0, on] if on.size else np.zeros(0, dtype=complex)
        return Gradients(of_size, real + 1j * imaginary, now, np.zeros(slopes.shape[1:]))

    def _phase_voltages(self, kva: Complexes) -> Complexes:
        voltage = self._ports.voltage(kva.reshape(len(kva), -1), self._last)
        if (failed := np.flatnonzero(np.isnan(voltage).any(axis=1))).size:
            self._last = None
            raise PowerFlowError(tuple(failed.tolist()))
        self._last = voltage
        return voltage

    def _rows(self, voltage: Complexes, chosen: np.ndarray) -> Complexes:
        """[chosen, nodes]: how those bounded quantities change with the voltages."""
        rows, matrix = np.zeros((len(chosen), len(voltage)), dtype=complex), self.phases.current_matrix
        if (wire := chosen < len(self._rating)).any():
            rows[wire] = matrix[chosen[wire]].toarray() / self._rating[chosen[wire], None]
        for row in np.flatnonzero(~wire):
            nodes = 3 * (chosen[row] - len(self._rating)) + np.arange(3)
            positive, negative = SEQUENCES[1:].conj() @ voltage[nodes]
            slope = (SEQUENCES[2].conj() - negative / positive * SEQUENCES[1].conj()) / positive
            rows[row, nodes] = slope / (self._section.max_unbalance or 1.0)
        return rows


def _points(phases: np.ndarray, together: ArrayLike) -> np.ndarray:
    """[..., points] from [..., buses, phases] and [..., buses]."""
    points = np.empty((*phases.shape[:-1], 4), dtype=phases.dtype)
    points[..., :3], points[..., 3] = phases, together
    return points.reshape(*phases.shape[:-2], 4 * phases.shape[-2])


def _nodes(points: Complexes) -> Complexes:
    return points.reshape(*points.shape[:-1], -1, 4)[..., :3].reshape(*points.shape[:-1], -1)
