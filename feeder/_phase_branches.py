"""A feeder on three phases, in per unit, from the three sequences of its branches.

Arrays over *nodes* have the phases a, b and c of each bus in turn, and those over *wires* of each line.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from peerwatt.feeder._branches import Branches
from peerwatt.feeder._model import PHASES, Feeder
from peerwatt.feeder._wiring import ZERO_SEQUENCE_RATIO, Windings, Wiring
from peerwatt.protocol._program import Complexes, Flags, Floats

SEQUENCES = np.exp(-2j * np.pi / 3) ** np.outer(np.arange(3), np.arange(3))
"""The phasors of the zero, the positive and the negative sequence."""


class PhaseBranches:
    def __init__(self, feeder: Feeder, zero_ratio: float = ZERO_SEQUENCE_RATIO) -> None:
        self.feeder, self.balanced, wiring = feeder, Branches(feeder), Wiring(feeder)
        lines, balanced = feeder.closed_lines, self.balanced
        wound = [one or Windings(True, True, 0, zero_ratio) for one in wiring.windings]
        self.is_transformer: Flags = np.array([one is not None for one in wiring.windings], dtype=bool)
        self.passes_zero: Flags = np.array([one.passes_zero for one in wound], dtype=bool)
        self.clock = np.array([one.clock for one in wound], dtype=int)
        self.live: Flags = np.array([[one in own for one in PHASES] for own in wiring.phases.values()])
        """[buses, phases]. The others are modelled, but carry nothing."""

        # The balanced equivalent of n wires has 3/n times a wire's impedance, and n/3 times its rating.
        wires = np.array(wiring.wires, dtype=int)
        own, self.rating = balanced.impedance * wires / 3, balanced.rating * 3 / wires
        siemens = 1 / np.array([bus.kv for bus in feeder.buses]) ** 2 * balanced.base_kva / 1000
        stated = np.array([complex(line.r0_ohm or 0, line.x0_ohm or 0) for line in lines], dtype=complex)
        usual = own * [one.zero_ratio for one in wound]
        zero = np.where((stated == 0) | balanced.ideal, usual, stated * siemens[balanced.to_bus])
        self.zero_impedance: Complexes = np.where(wires == 1, own, zero)
        self.impedance: Complexes = np.where(wires == 2, own - (zero - own) / 5, own)

        # A part with no neutral is given one, since the solvers need a reference.
        earths = np.array(
            [
                (
                    one.earths_from or line.from_bus in wiring.unearthed,
                    one.earths_to or line.to_bus in wiring.unearthed,
                )
                for line, one in zip(lines, wound, strict=True)
            ]
        ).reshape(-1, 2)
        from_earth, self._to_earth = (earths * (~self.passes_zero / self.zero_impedance)[:, None]).T
        self.shunt: Complexes = balanced.shunt + balanced.bus_charging
        extra = np.array([complex(bus.g0_us or 0, bus.b0_us or 0) for bus in feeder.buses])
        self.zero_shunt: Complexes = self.shunt + 1e-6 * extra / siemens
        np.add.at(self.zero_shunt, balanced.from_bus, from_earth / balanced.tap**2)
        np.add.at(self.zero_shunt, balanced.to_bus, self._to_earth)
        self.free: Flags = np.repeat(np.arange(balanced.bus_count) != balanced.slack, 3)

    @cached_property
    def _sequences(self) -> list[tuple[Complexes, Complexes]]:
        """Each one's ratios and series admittances."""
        tap, turn = self.balanced.tap, np.exp(1j * np.pi / 6 * self.clock)
        zero = tap * (-1 + 0j) ** (self.clock % 4 == 2), self.passes_zero / self.zero_impedance
        return [zero, (tap * turn, 1 / self.impedance), (tap * turn.conj(), 1 / self.impedance)]

    @cached_property
    def admittance(self) -> sparse.csr_array:
        """[nodes, nodes]"""
        ends, shunts = self.balanced.ends, (self.zero_shunt, self.shunt, self.shunt)
        return _by_phase(
            ends(1 / ratio.conj(), -1.0).T @ ends(y / ratio, -y) + sparse.diags_array(shunt)
            for (ratio, y), shunt in zip(self._sequences, shunts, strict=True)
        )

    @cached_property
    def current_matrix(self) -> sparse.csr_array:
        """[wires, nodes]: times the voltages, it gives the currents that reach the to ends."""
        return _by_phase(
            self.balanced.ends(y / ratio, -y - earth)
            for (ratio, y), earth in zip(self._sequences, (self._to_earth, 0, 0), strict=True)
        )

    def loss_kw(self, voltage: Complexes) -> Floats:
        taken = (voltage * (self.admittance @ voltage.T).T.conj()).real.sum(axis=1)
        in_shunts = np.abs(voltage) ** 2 @ np.repeat(self.balanced.shunt.real, 3)
        return np.asarray((taken - in_shunts) * self.balanced.base_kva / 3)

    @cached_property
    def even(self) -> Floats:
        """[buses, phases]: equal shares on those that reach each bus."""
        return np.asarray(self.live / self.live.sum(axis=1, keepdims=True))

    def nominal(self, load: Floats, generation: Floats) -> Complexes:
        """[intervals, buses, phases]: injections from these shares, one an interval, of the feeder's own."""
        pairs = list(zip(self.feeder.buses, self.even, strict=True))
        drawn = [bus.on_phases("load", even) for bus, even in pairs]
        fed = [bus.on_phases("gen", even) for bus, even in pairs]
        return np.multiply.outer(generation, fed) - np.multiply.outer(load, drawn)


def _by_phase(sequences: Any) -> sparse.csr_array:
    parts = (
        sparse.kron(matrix, np.outer(phasors, phasors.conj()) / 3, format="csr")
        for matrix, phasors in zip(sequences, SEQUENCES, strict=True)
    )
    return sparse.csr_array(sum(parts))
