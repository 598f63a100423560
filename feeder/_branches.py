"""A feeder's closed lines in per unit, and the sparse matrices made from them.

A line from bus f to bus t is an ideal ratio n = tap·exp(j·shift), then a π section. Its series current,
positive towards t, is (V_f / n − V_t) / z.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from peerwatt.feeder._model import Feeder
from peerwatt.protocol._program import Complexes, Flags, Floats

# A line with less impedance than this share of the median line's is given that much, as a reactance. The
# voltage across it stays far below any tolerance, and still far enough above rounding to yield its current.
_LEAST_IMPEDANCE = 1e-5


class Branches:
    """Arrays over `feeder.closed_lines` and `feeder.buses`, on `base_kva` and each bus's nominal voltage."""

    def __init__(self, feeder: Feeder, base_kva: float = 1000.0) -> None:
        lines = feeder.closed_lines
        self.base_kva = base_kva
        self.bus_count = len(feeder.buses)
        self.slack = feeder.index[feeder.slack]
        self.from_bus = np.array([feeder.index[line.from_bus] for line in lines], dtype=np.intp)
        self.to_bus = np.array([feeder.index[line.to_bus] for line in lines], dtype=np.intp)

        kv = np.array([bus.kv for bus in feeder.buses])[self.to_bus]
        base_ohm = 1000 * kv**2 / base_kva
        self.base_a: Floats = base_kva / (np.sqrt(3) * kv)

        ohm = np.array([complex(line.r_ohm, line.x_ohm) for line in lines], dtype=complex)
        least = _LEAST_IMPEDANCE * (np.median(np.abs(ohm[ohm != 0])) if ohm.any() else 0.01)
        self.ideal: Flags = np.abs(ohm) < least
        """Lines of next to no impedance, such as switches."""
        self.impedance: Complexes = np.where(self.ideal, ohm.real + 1j * least, ohm) / base_ohm
        self.charging: Complexes = np.array([complex(x.g_us, x.b_us) for x in lines]) * 1e-6 * base_ohm
        """The admittance to earth of each whole π section."""
        self.tap: Floats = np.array([line.tap for line in lines], dtype=float)
        self.shift: Floats = np.radians([line.shift_deg for line in lines])
        self.rating: Floats = np.array([line.rating_a or np.nan for line in lines]) / self.base_a
        """NaN where a line is unrated."""
        self.shunt: Complexes = (
            np.array([complex(b.shunt_kw, -b.shunt_kvar) for b in feeder.buses]) / base_kva
        )
        """The admittance to earth of each bus's own shunt."""

    @cached_property
    def ratio(self) -> Complexes:
        return np.asarray(self.tap * np.exp(1j * self.shift))

    @cached_property
    def bus_charging(self) -> Complexes:
        """The admittance to earth that the π sections put at each bus."""
        total = np.zeros(self.bus_count, dtype=complex)
        np.add.at(total, self.from_bus, self.charging / (2 * self.tap**2))
        np.add.at(total, self.to_bus, self.charging / 2)
        return total

    def ends(self, at_from: Any, at_to: Any) -> sparse.csr_array:
        """The [lines, buses] matrix with these weights at each line's two ends."""
        count = len(self.from_bus)
        weights = np.concatenate([np.broadcast_to(at_from, count), np.broadcast_to(at_to, count)])
        places = np.tile(np.arange(count), 2), np.concatenate([self.from_bus, self.to_bus])
        matrix = sparse.csr_array((weights, places), shape=(count, self.bus_count))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def current_matrix(self) -> sparse.csr_array:
        """[lines, buses]: times the voltages, it gives the series currents."""
        return self.ends(1 / (self.ratio * self.impedance), -1 / self.impedance)

    @cached_property
    def admittance(self) -> sparse.csr_array:
        """[buses, buses]: times the voltages, it gives the injected currents."""
        series = self.ends(1 / self.ratio.conj(), -1.0).T @ self.current_matrix
        return sparse.csr_array(series + sparse.diags_array(self.bus_charging + self.shunt))

    def current(self, voltage: Complexes) -> Complexes:
        """Series currents [..., lines] from voltages [..., buses]."""
        return (voltage[..., self.from_bus] / self.ratio - voltage[..., self.to_bus]) / self.impedance

    def loss(self, voltage: Complexes, current: Complexes) -> Floats:
        """Active power lost in lines and transformers, iron loss included. A bus's shunt is a load."""
        copper = np.abs(current) ** 2 @ self.impedance.real
        return np.asarray(copper + np.abs(voltage) ** 2 @ self.bus_charging.real)
