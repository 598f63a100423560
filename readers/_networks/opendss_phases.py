"""What tells an OpenDSS circuit's phases apart, from the engine's admittance matrices.

The nodes 1, 2 and 3 of a bus are its phases a, b and c. Any other is a neutral.
"""

import cmath
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from peerwatt.feeder._model import PHASES, Feeder
from peerwatt.feeder._phase_branches import SEQUENCES, PhaseBranches
from peerwatt.feeder._phase_ports import Ports
from peerwatt.feeder._wiring import PHASE_DOUBT, Wiring
from peerwatt.readers._networks.opendss_balance import admittance
from peerwatt.readers._networks.opendss_circuit import Active, Circuit, Passive
from peerwatt.schema._wording import listing

_NODES = (1, 2, 3)
_NEGLIGIBLE = 1e-3
_TOLERANCE_PU = 0.002  # Lower warns of smaller errors, and of more sound models.


def shares(unit: Active) -> list[float]:
    """What is between two phases counts half on each."""
    on = [node in unit.nodes for node in _NODES]
    return [own / sum(on) for own in on] if any(on) else [1 / 3] * 3


class Phases:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._touching = Counter(node for element in circuit.passive for node in set(element.nodes))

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

    def compared(self, feeder: Feeder) -> list[str]:
        """A note on how near the three-phase model comes to OpenDSS's voltages from phase to neutral."""
        if not self._circuit.has_phases or not any(
            bus.shares("load") or bus.shares("gen") for bus in feeder.buses
        ):
            return []
        if obstacles := list(Wiring(feeder).obstacles()):
            return [
                f"Limits cannot be held on single phases: the model cannot represent {listing(obstacles, 3)}."
            ]
        branches, worst = PhaseBranches(feeder), (0.0, "")
        kva = branches.nominal(np.ones(1), np.ones(1)).reshape(1, -1)
        ours = np.abs(Ports(branches, kva[0] != 0).voltage(kva)).reshape(-1, 3)
        for at, bus in enumerate(feeder.index):
            theirs = self._circuit.voltage.get(bus, {})
            for node in theirs.keys() & _NODES:
                off = abs(abs(theirs[node] - theirs.get(4, 0)) - ours[at, node - 1])
                worst = max(worst, (float(np.nan_to_num(off, nan=1)), bus))
        if worst[0] > _TOLERANCE_PU:
            return [f"{PHASE_DOUBT} {worst[0]:.4f} pu from OpenDSS at nominal load, at bus {worst[1]}."]
        return [f"The three-phase model agrees with OpenDSS within {worst[0] + 5e-6:.5f} pu on every phase."]


def _line(elements: Sequence[Passive], start: str, end: str) -> dict[str, Any]:
    """As if transposed. A neutral wire is taken to carry all of the return current."""
    nodes, far = (
        sorted({n for one in elements for bus, n in one.nodes if bus == own and n}) for own in (start, end)
    )
    phases = [node for node in nodes if node in _NODES]
    if not phases or phases != [node for node in far if node in _NODES]:
        return {"vector_group": "phases that change places"}
    count, keys = len(phases), {"on_phases": "".join(PHASES[node - 1] for node in phases)}
    # Lines that each hold some of the phases are in parallel only with those of the same phases.
    each = sum(len({node for _, node in one.nodes} & set(_NODES)) for one in elements) / len(elements)
    try:
        loops = count / each / sum(1 / _zero_sequence(one) for one in elements) if count > 1 else 0j
    except (np.linalg.LinAlgError, ZeroDivisionError):
        loops = 0j
    stated = {"r0_ohm": loops.real, "x0_ohm": loops.imag} if loops else {}
    return stated | (keys if count < 3 else {})


def _zero_sequence(element: Passive) -> complex:
    wires = len(element.nodes) // 2
    z = -np.linalg.inv(element.siemens[:wires, wires:])
    ends = [{element.nodes[at][1], element.nodes[wires + at][1]} for at in range(wires)]
    phases = [at for at in range(wires) if ends[at] & set(_NODES)]
    loops = np.eye(wires, dtype=complex)[phases]
    if neutrals := [at for at in range(wires) if at not in phases]:
        loops[:, neutrals[0]] = -1
    z = loops @ z @ loops.T
    own = complex(z.trace()) / len(z)
    return own + 2 * (complex(z.sum()) / len(z) - own) / max(len(z) - 1, 1)
