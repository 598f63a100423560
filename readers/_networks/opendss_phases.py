"""What tells an OpenDSS circuit's phases apart, from the engine's admittance matrices.

The nodes 1, 2 and 3 of a bus are its phases a, b and c. Any other is a neutral.
"""

import cmath
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from peerwatt.feeder._model import PHASES
from peerwatt.feeder._phase_branches import SEQUENCES
from peerwatt.readers._networks.opendss_balance import admittance
from peerwatt.readers._networks.opendss_circuit import Active, Circuit, Passive

_NODES = (1, 2, 3)
_NEGLIGIBLE = 1e-3


class Phases:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._touching = Counter(node for element in circuit.passive for node in set(element.nodes))

    def shares(self, unit: Active) -> list[complex]:
        """Of its power, on each phase. What is between two phases has a complex share on each."""
        circuit, on = self._circuit, [node in unit.amperes for node in _NODES]
        if not circuit.has_phases or all(on) or not any(on):
            return [1 / 3] * 3
        kva = [
            circuit.to_neutral(unit.bus, node) * unit.amperes[node].conjugate() if is_on else 0j
            for node, is_on in zip(_NODES, on, strict=True)
        ]
        return [own / sum(kva) for own in kva] if sum(kva) else [own / sum(on) for own in on]

    def keys(self, elements: Sequence[Passive], start: str, end: str) -> dict[str, Any]:
        """Of the `Line` that stands for all the elements between two buses."""
        if not self._circuit.has_phases:
            return {}
        wound = any(element.winding_kva for element in elements)
        return self._transformer(elements, start, end) if wound else _line(elements, start, end)

    def usable_share(self, elements: Sequence[Passive], start: str) -> float:
        """Of the rating of two wires or two units. With a load between phases, each carries over half."""
        own = [
            {node: kva for (bus, node), kva in one.kva.items() if bus == start and node} for one in elements
        ]
        nodes = sorted(
            {node for one in elements for bus, node in one.nodes if bus == start and node in _NODES}
        )
        if any(element.winding_kva for element in elements):
            powers = [sum(kva.values()) for kva, one in zip(own, elements, strict=True) if one.winding_kva]
            if len(powers) != 2 or set(elements[0].nodes) == set(elements[1].nodes):
                return 1.0
        else:
            voltage = self._circuit.voltage[start]
            if len(nodes) != 2 or abs(sum(voltage.get(node, 0) for node in nodes)) < 0.5:
                return 1.0
            powers = [sum(kva.get(node, 0) for kva in own) for node in nodes]
        apparent, least = sum(map(abs, powers)), math.sqrt(3) / 2
        return max(abs(sum(powers)) / apparent, least) if apparent > _NEGLIGIBLE else least

    def _transformer(self, elements: Sequence[Passive], start: str, end: str) -> dict[str, Any]:
        """A star point that only these elements touch is free. Any other counts as earthed."""
        phases = [(bus, node) for bus in (start, end) for node in _NODES]
        own = Counter(node for element in elements for node in set(element.nodes))
        if not own.keys() >= set(phases):
            return {"vector_group": "not on three phases"}
        free = [node for node in own if node[1] > 3 and own[node] == self._touching[node]]
        y = admittance(elements, phases + free)
        y = y[:6, :6] - y[:6, 6:] @ np.linalg.pinv(y[6:, 6:]) @ y[6:, :6] if free else y
        kv = np.repeat([self._circuit.kv[start], self._circuit.kv[end]], 3)
        turn = np.kron(np.eye(2), SEQUENCES)
        y = turn.conj() @ (y * np.outer(kv, kv)) @ turn.T / 3
        size = abs(y[4, 4])
        if np.abs(y * (1 - np.tile(np.eye(3), (2, 2)))).max() > _NEGLIGIBLE * size:
            return {"vector_group": "unequal on its phases"}
        clock = round(-cmath.phase(-y[4, 1] / y[4, 4]) / (math.pi / 6)) % 12
        at_start, at_end = (abs(y[at, at]) > _NEGLIGIBLE * size for at in (0, 3))
        first = "YN" if at_start else "D" if clock % 2 else "Y"
        second = (
            ("zn" if at_start and clock % 2 else "yn") if at_end else "d" if at_start and clock % 2 else "y"
        )
        keys: dict[str, Any] = {"vector_group": f"{first}{second}{clock}"}
        ohm = kv[-1] ** 2 / (y[3, 3] if at_end else y[0, 0] if at_start else y[4, 4])
        return keys | {"r0_ohm": float(ohm.real), "x0_ohm": float(ohm.imag)}


def _line(elements: Sequence[Passive], start: str, end: str) -> dict[str, Any]:
    """As if transposed. Any neutral wire that is left is earthed at both ends."""
    near, far = (
        sorted({n for one in elements for bus, n in one.nodes if bus == own and n in _NODES})
        for own in (start, end)
    )
    if not near or near != far:
        return {"vector_group": "phases that change places"}
    count = len(near)
    y = admittance(elements, [(bus, node) for bus in (start, end) for node in near])[:count, count:]
    if np.abs(y).argmax(axis=1).tolist() != list(range(count)):
        return {"vector_group": "phases that change places"}
    keys: dict[str, Any] = {"on_phases": "".join(PHASES[node - 1] for node in near)} if count < 3 else {}
    if count > 1:
        z = -np.linalg.pinv(y)
        own = complex(z.trace()) / count
        zero = own + 2 * (complex(z.sum()) / count - own) / (count - 1)
        keys |= {"r0_ohm": zero.real, "x0_ohm": zero.imag}
    return keys
