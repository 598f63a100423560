"""Exact AC derivatives of chosen voltages, currents and the loss with respect to every injection.

At every bus but the slack, Y·V = conj(S / V). Its differential is

    Y·dV + (Y·V / conj V)·conj(dV) = conj(dS / V),

a real linear system J in the real and imaginary parts of dV. For a quantity with df = Re(conj(c)·dV), one
solve of Jᵀλ = c gives df = Re(λ·dS / V) for all buses at once. All quantities share one factorisation.

The slack holds its voltage, so J has a block for each lateral that leaves it. Only those are solved that
have a chosen bus or line.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg.lapack import dgesv
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from peerwatt.feeder._branches import Branches
from peerwatt.feeder._model import Feeder
from peerwatt.protocol._program import Complexes, Floats, Indices

# Up to this size a dense factorisation beats the sparse one's overhead.
_DENSE_BUSES = 48


@dataclass(frozen=True)
class Gradients:
    """Derivatives end in the axes [2, buses]: per kW, then per kvar, injected at each bus."""

    voltage: Floats
    """[chosen buses, 2, buses]: of the voltage's size, per unit."""
    current: Complexes
    """[chosen lines, 2, buses]: of `current_now`."""
    current_now: Complexes
    """[chosen lines]: the series current over the rating. Its size is the loading."""
    loss: Floats
    """[2, buses]: of the total loss, in kW."""


class Sensitivity:
    """One feeder's Jacobian pattern, prepared once."""

    def __init__(self, feeder: Feeder) -> None:
        self._branches = branches = Branches(feeder)
        self._free = np.ones(branches.bus_count)
        self._free[branches.slack] = 0
        self._loss_matrix = sparse.csr_array(branches.current_matrix.conj().T * branches.impedance.real)
        self._fixed, self._diagonal = _transposed_jacobian(branches)
        self._matrix = self._fixed.copy()
        self._laterals = _small_laterals(branches, self._fixed)

    def at(
        self, voltage: Complexes, buses: ArrayLike = (), lines: ArrayLike = (), *, loss: bool = True
    ) -> Gradients:
        """Derivatives at one interval's solved voltages.

        `buses` are positions in `feeder.buses`, and `lines` those of rated lines in `feeder.closed_lines`.
        Without `loss`, that derivative is left at zero.
        """
        branches = self._branches
        at, on = np.asarray(buses, dtype=np.intp), np.asarray(lines, dtype=np.intp)
        rating = branches.rating[on]
        if np.isnan(rating).any():
            raise ValueError("an unrated line has no loading")
        current = branches.current(voltage)

        seeds = np.zeros((len(at) + 2 * len(on) + 1, branches.bus_count), dtype=complex)
        seeds[np.arange(len(at)), at] = voltage[at] / np.abs(voltage[at])
        real = len(at) + np.arange(len(on))
        imaginary = real + len(on)
        weight = 1 / (branches.impedance[on] * rating)
        seeds[real, branches.from_bus[on]] = (weight / branches.ratio[on]).conj()
        seeds[real, branches.to_bus[on]] = -weight.conj()
        seeds[imaginary] = 1j * seeds[real]
        if loss:
            half_loss = self._loss_matrix @ current + branches.bus_charging.real * voltage
            seeds[-1] = 2 * branches.base_kva * half_loss

        scaled = self._adjoint(voltage, seeds) * (self._free / (voltage * branches.base_kva))
        slopes = np.stack([scaled.real, -scaled.imag], axis=1)
        of_current = slopes[real] + 1j * slopes[imaginary]
        return Gradients(slopes[: len(at)], of_current, current[on] / rating, slopes[-1])

    def _adjoint(self, voltage: Complexes, seeds: Complexes) -> Complexes:
        drawn = self._free * (self._branches.admittance @ voltage) / voltage.conj()
        own = np.array([drawn.real, drawn.imag, drawn.imag, -drawn.real])
        if self._laterals:
            solution, seeded = np.zeros_like(seeds), np.asarray(seeds.any(axis=0))
            for buses, fixed, diagonal in self._laterals:
                if seeded[buses].any():
                    rows, block = np.flatnonzero(seeds[:, buses].any(axis=1))[:, None], fixed.copy()
                    block.flat[diagonal] += own[:, buses].ravel()
                    solution[rows, buses] = _solve(block, seeds[rows, buses])
            return solution
        self._matrix.data[:] = self._fixed.data
        self._matrix.data[self._diagonal] += own.ravel()
        return _solve(self._matrix.toarray() if len(voltage) <= _DENSE_BUSES else self._matrix, seeds)


def _solve(matrix: Floats | sparse.csc_array, seeds: Complexes) -> Complexes:
    right = np.ascontiguousarray(seeds).view(np.float64).T
    if isinstance(matrix, np.ndarray):
        *_, solution, singular = dgesv(matrix, right, overwrite_a=True)
        if singular:
            raise RuntimeError("the power flow's Jacobian is singular")
    else:
        solution = splu(matrix).solve(right)
    return np.ascontiguousarray(solution.T).view(np.complex128)


def _small_laterals(branches: Branches, fixed: sparse.csc_array) -> list[tuple[Indices, Floats, Indices]]:
    """Each one's buses, its dense block of `fixed`, and where its buses' own entries lie in that.

    There are none unless the feeder is large and every lateral is small.
    """
    free = np.flatnonzero(np.arange(branches.bus_count) != branches.slack)
    lateral = connected_components(abs(branches.admittance[free][:, free]), directed=False)[1]
    if branches.bus_count <= _DENSE_BUSES or np.bincount(lateral).max() > _DENSE_BUSES:
        return []
    found = []
    for number in range(lateral.max() + 1):
        buses = free[lateral == number]
        at, size = (2 * buses[:, None] + [0, 1]).ravel(), 2 * len(buses)
        own = np.arange(0, size, 2) * (size + 1)
        found.append((buses, fixed[at][:, at].toarray(), np.r_[own, own + size, own + 1, own + size + 1]))
    return found


def _transposed_jacobian(branches: Branches) -> tuple[sparse.csc_array, Indices]:
    """The constant part of Jᵀ, and where in its data the four entries of each bus's own 2 × 2 block lie.

    Real and imaginary parts alternate, as in a complex array's memory. The slack's block is the identity.
    """
    entries = branches.admittance.tocoo()
    keep = (entries.row != branches.slack) & (entries.col != branches.slack)
    buses = np.arange(branches.bus_count)
    row = 2 * np.concatenate([entries.row[keep], buses])
    column = 2 * np.concatenate([entries.col[keep], buses])
    y = np.concatenate([entries.data[keep], buses == branches.slack])

    size = 2 * branches.bus_count
    corners = ((0, 0), (0, 1), (1, 0), (1, 1))
    places = np.concatenate([(row + i) * size + column + j for i, j in corners])
    stored, position = np.unique(places, return_inverse=True)
    data = np.bincount(position, np.concatenate([y.real, -y.imag, y.imag, y.real]))
    starts = np.searchsorted(stored, np.arange(size + 1) * size)
    matrix = sparse.csc_array((data, (stored % size).astype(np.intc), starts.astype(np.intc)), (size, size))
    return matrix, position.reshape(4, -1)[:, -len(buses) :].ravel()
