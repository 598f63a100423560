"""Neutral wires, which the model folds into the phases: its voltages are from phase to neutral.

A neutral that is earthed at both ends of a line shares the return current with the earth. Any other
carries all of it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from peerwatt.readers._networks.opendss_balance import Pattern, admittance
from peerwatt.readers._networks.opendss_circuit import Circuit, Node, Passive


class Neutrals:
    def __init__(self, circuit: Circuit, patterns: Mapping[str, Pattern]) -> None:
        self._patterns = patterns
        self._earthing: defaultdict[Node, float] = defaultdict(float)
        """The siemens from a node to earth, such as a rod's."""
        for element in circuit.passive:
            nodes = [node for node in element.nodes if node[1]]
            if element.closed and len(nodes) == len(element.buses) == 1:
                self._earthing[nodes[0]] += abs(admittance([element], nodes)[0, 0])

    def rated(self, elements: Sequence[Passive]) -> list[Passive]:
        """Those with a phase, rated for their phases alone."""
        found = []
        for element in elements:
            wires = len(element.nodes) // 2
            if phases := wires - len(self._wires(element)):
                share = min(phases, 3) / min(wires, 3)
                found.append(replace(element, amps=element.amps and element.amps * share))
        return found

    def folded(self, elements: Sequence[Passive], start: str, end: str) -> list[Passive]:
        """All that is between two buses. Lines with a neutral become one that has only the phases."""
        neutral, joined, to_earth = (end, -1), [], {start: 0.0, end: 0.0}
        for element in elements:
            nodes, half = list(element.nodes), len(element.nodes) // 2
            for at in (wire + side for wire in self._wires(element) for side in (0, half)):
                bus, node = nodes[at]
                to_earth[bus] = max(to_earth[bus], self._earthing[bus, node] if node else np.inf)
                # Only the voltage along a wire counts, so the neutral at the start is the reference.
                nodes[at] = neutral if bus == end else (start, 0)
            joined.append(replace(element, nodes=nodes))
        phases = sorted({node for one in joined for node in one.nodes if node[1] > 0})
        y = admittance(joined, [*phases, neutral])
        if not y[-1, -1] or min(to_earth.values()) > abs(y[-1, -1]):
            return list(elements)
        # The end's phases stand on its neutral, and what they draw comes back through it.
        to_wires = np.eye(len(y))
        to_wires[:-1, -1] = [bus == end for bus, _ in phases]
        y = to_wires.T @ y @ to_wires
        return [
            replace(elements[0], nodes=phases, siemens=y[:-1, :-1] - y[:-1, -1:] @ y[-1:, :-1] / y[-1, -1])
        ]

    def _wires(self, element: Passive) -> list[int]:
        """The positions of its neutral wires. A dead wire from node 1, 2 or 3 to another such is none."""
        if element.winding_kva:
            return []
        half = len(element.nodes) // 2
        return [
            at
            for at, ends in enumerate(zip(element.nodes[:half], element.nodes[half:], strict=True))
            if any(not 0 < node <= 3 for _, node in ends)
            and not any(node in self._patterns.get(bus, ()) for bus, node in ends)
        ]
