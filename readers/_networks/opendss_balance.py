"""Balanced equivalents of unbalanced branches.

Each bus has a pattern: the phasors of its live nodes when the system is balanced, such as (1, a², a), one
phase alone, or (1, −1) behind a centre tap. All elements between the same buses are taken together. With the
upstream bus held at its pattern, the open-circuit voltage downstream gives the ratio, and the impedance seen
by currents in the downstream pattern gives the series impedance. For three phases that is the positive
sequence. One phase of impedance z becomes 3z, which has the same voltage drop and loss for the same power.
"""

import cmath
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from peerwatt.readers._networks.opendss_circuit import LIVE, Node, Passive

Pattern: TypeAlias = dict[int, complex]
_Complexes: TypeAlias = NDArray[np.complex128]

_A = cmath.rect(1, 2 * math.pi / 3)
_SEQUENCES = ({1: 1 + 0j, 2: _A**2, 3: _A}, {1: 1 + 0j, 2: _A, 3: _A**2})
_CONNECTED_SIEMENS = 1e-9


class Branch(NamedTuple):
    """Per unit on 1 MVA. Gains are real: phase shifts are dropped."""

    gain: NDArray[np.float64]
    """[downstream buses]: voltage at no load over the upstream voltage."""
    impedance: _Complexes
    """[downstream buses, downstream buses], with the upstream bus shorted."""
    admittance: complex
    """Seen from upstream at no load."""


def pattern(voltage: Mapping[int, complex]) -> Pattern:
    if {1, 2, 3} <= voltage.keys():
        forward, backward = (abs(component(voltage, sequence)) for sequence in _SEQUENCES)
        if max(forward, backward) > 3 * min(forward, backward):
            return _SEQUENCES[backward > forward]
    highest = max(voltage.values(), key=abs, default=0)
    live = {node: v for node, v in voltage.items() if abs(v) > LIVE * abs(highest)}
    sixth = math.pi / 3
    return {node: cmath.rect(1, sixth * round(cmath.phase(v / highest) / sixth)) for node, v in live.items()}


def component(voltage: Mapping[int, complex], shape: Pattern) -> complex:
    """How much of the pattern the voltages hold. For three phases it is the positive sequence."""
    return sum(voltage[node] * phasor.conjugate() for node, phasor in shape.items()) / len(shape)


def shunt(element: Passive, patterns: Mapping[str, Pattern], kv: Mapping[str, float]) -> complex:
    """The kW + j·kvar that an element at one bus draws at 1 pu."""
    nodes, y = _assembled([element], patterns, kv)
    shape = np.array([patterns[bus][node] for bus, node in nodes])
    return 1000 * complex(np.vdot(shape, y @ shape)).conjugate() / 3


def branch(
    elements: Sequence[Passive],
    buses: Sequence[str],
    patterns: Mapping[str, Pattern],
    kv: Mapping[str, float],
    upstream: Mapping[int, complex],
) -> Branch | None:
    """`buses[0]` is upstream, with those solved voltages. None if some bus has no live node here."""
    nodes, y = _assembled(elements, patterns, kv)
    shapes = np.array([[patterns[bus][node] * (bus == own) for own in buses] for bus, node in nodes])
    if not nodes or not shapes.any(axis=0).all():
        return None
    up = shapes[:, 0] != 0
    source, ports = shapes[up, 0], shapes[~up, 1:]
    # A delta winding leaves the matrix all but singular, in a direction that balanced currents do not take.
    z = np.linalg.pinv(y[np.ix_(~up, ~up)], rcond=1e-12)
    open_circuit = -z @ y[np.ix_(~up, up)] @ source
    drawn = y[np.ix_(up, up)] @ source + y[np.ix_(up, ~up)] @ open_circuit
    shape = patterns[buses[0]]
    if len(source) < len(shape) and any(element.winding_kva for element in elements):
        # A transformer on only some phases passes on their own voltage, not the bus's positive sequence.
        actual = np.array([upstream[node] for bus, node in nodes if bus == buses[0]])
        open_circuit = -z @ y[np.ix_(~up, up)] @ actual / component(upstream, shape)
    ports = ports / np.count_nonzero(ports, axis=0)
    gain = ports.conj().T @ open_circuit
    if np.abs(gain).min() < 1e-3:
        return None
    ports = ports * gain / np.abs(gain)
    return Branch(np.abs(gain), 3 * ports.conj().T @ z @ ports, complex(np.vdot(source, drawn)) / 3)


def admittance(elements: Sequence[Passive], nodes: Sequence[Node]) -> _Complexes:
    """In siemens, with all other nodes earthed."""
    y = np.zeros((len(nodes), len(nodes)), dtype=complex)
    for element in elements:
        incidence = np.array([[own == node for node in nodes] for own in element.nodes], dtype=float)
        y += incidence.T @ element.siemens @ incidence
    return y


def _assembled(
    elements: Sequence[Passive], patterns: Mapping[str, Pattern], kv: Mapping[str, float]
) -> tuple[list[Node], _Complexes]:
    """The live nodes that the elements touch, and their admittance matrix in per unit."""
    touched = (node for element in elements for node in element.nodes)
    nodes = [(bus, node) for bus, node in dict.fromkeys(touched) if node in patterns.get(bus, ())]
    y = admittance(elements, nodes)
    used = np.flatnonzero(np.abs(np.diagonal(y)) > _CONNECTED_SIEMENS)
    base = np.array([kv[nodes[place][0]] for place in used])
    return [nodes[place] for place in used], y[np.ix_(used, used)] * np.outer(base, base)
