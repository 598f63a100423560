"""A three-phase feeder as seen from its *ports*, the nodes at which power enters or leaves.

All else is linear, so the power flow and its derivatives are iterated on the ports alone. A low-voltage
feeder often has a node every few metres, and fifty times fewer ports.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from peerwatt.feeder._phase_branches import SEQUENCES, PhaseBranches
from peerwatt.protocol._program import Complexes, Flags

_LAST_STEP_PU, _LAST_SLOPE_STEP, _MOST_STEPS = 1e-8, 1e-6, 80  # Finer is more exact, and slower.
_DENSE_PORTS, _DENSE_ENTRIES = 200, 4_000_000
"""Up to this size the impedances from the ports are kept as a matrix, which is faster and takes memory."""


class Ports:
    def __init__(self, phases: PhaseBranches, powered: Flags) -> None:
        self._phases, free = phases, phases.free
        self.nodes = np.flatnonzero(powered & free)
        """The slack holds its voltage, so it has no ports."""
        held = sparse.diags_array(free * 1.0) @ phases.admittance + sparse.diags_array(~free * 1.0)
        self._factors = splu(sparse.csc_array(held, dtype=complex), permc_spec="MMD_AT_PLUS_A")
        source = np.tile(phases.feeder.slack_pu * SEQUENCES[1], phases.balanced.bus_count) * ~free
        self._no_load: Complexes = self._factors.solve(source)
        self._to_all: Complexes | None = None
        if len(self.nodes) <= min(_DENSE_PORTS, _DENSE_ENTRIES / len(free)):
            self._to_all = self._rise(np.eye(len(self.nodes), dtype=complex))
            self._between = self._to_all[:, self.nodes]

    def voltage(self, kva: Complexes, start: Complexes | None = None) -> Complexes:
        """[intervals, nodes], for such injections. NaN where the iteration fails."""
        no_load, power = self._no_load, 3 * kva[:, self.nodes] / self._phases.balanced.base_kva
        now = np.array(np.broadcast_to(no_load if start is None else start, kva.shape)[:, self.nodes])
        moving = np.arange(len(kva))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                last = now[moving]
                now[moving] = no_load[self.nodes] + self._own_rise((power[moving] / last).conj())
                moving = moving[~(np.abs(now[moving] - last).max(axis=1, initial=0) < _LAST_STEP_PU)]
                if not moving.size:
                    break
            now[moving] = np.nan
            return no_load + self._rise((power / now).conj())

    def adjoint(self, voltage: Complexes, seeds: Complexes) -> Complexes:
        """[seeds, ports]: the λ with Yᴴλ + (Y·V / conj V)·conj λ = seeds. The second term is small."""
        drawn = ((self._phases.admittance @ voltage) / voltage.conj())[self.nodes]
        found = first = self._back(seeds)
        for _ in range(_MOST_STEPS):
            last, found = found, first - self._own_back(drawn * found.conj())
            step, size = (np.abs(one).max(axis=1, initial=0) for one in (found - last, found))
            if (step <= _LAST_SLOPE_STEP * size).all():
                break
        return found

    def _rise(self, current: Complexes) -> Complexes:
        """What currents [cases, ports] add to the voltages [cases, nodes]."""
        if self._to_all is not None:
            return current @ self._to_all
        return np.asarray(self._factors.solve(self._at_nodes(current).T).T)

    def _own_rise(self, current: Complexes) -> Complexes:
        return self._rise(current)[:, self.nodes] if self._to_all is None else current @ self._between

    def _back(self, seeds: Complexes) -> Complexes:
        """The adjoint of `_rise`."""
        if self._to_all is None:
            return np.asarray(self._factors.solve(seeds.T, trans="H").T[:, self.nodes])
        used = np.flatnonzero(seeds.any(axis=0))
        return seeds[:, used] @ self._to_all[:, used].T.conj()

    def _own_back(self, seeds: Complexes) -> Complexes:
        return self._back(self._at_nodes(seeds)) if self._to_all is None else seeds @ self._between.T.conj()

    def _at_nodes(self, values: Complexes) -> Complexes:
        spread = np.zeros((len(values), len(self._no_load)), dtype=complex)
        spread[:, self.nodes] = values
        return spread
