"""Agreement on past rounds, with no coordinator: it travels with each round's bodies.

Each participant keeps one bit for each recent round, set if anyone is known to have objected in it. Bits
spread one link a round, so after as many rounds as the graph's diameter everybody holds the same bit.
"""

from collections import deque
from collections.abc import Iterable, Mapping


class Objections:
    """Bit n is about the nth round before the present one."""

    def __init__(self) -> None:
        self._bits = -1  # everybody objects to the rounds before the first

    def begin_round(self, objecting: bool, delay: int) -> bytes:
        """Adds our own bit. Returns the last `delay` rounds' bits, to send to every neighbour."""
        self._bits = (self._bits << 1 | objecting) | -1 << delay
        return (self._bits & ~(-1 << delay)).to_bytes((delay + 7) // 8, "little")

    def hear(self, bits: bytes) -> None:
        self._bits |= int.from_bytes(bits, "little")

    def none_to(self, rounds_ago: int) -> bool:
        """Whether nobody is known to object. That is common knowledge once `rounds_ago` + 1 ≥ diameter."""
        return not self._bits >> rounds_ago & 1


def _distances(graph: Mapping[str, Iterable[str]], start: str) -> dict[str, int]:
    distances, queue = {start: 0}, deque([start])
    while queue:
        name = queue.popleft()
        for neighbour in graph[name]:
            if neighbour not in distances:
                distances[neighbour] = distances[name] + 1
                queue.append(neighbour)
    return distances


def diameter_bounds(graph: Mapping[str, Iterable[str]]) -> dict[str, tuple[int, int]]:
    """For each member, a bound on its component's diameter now, and one whatever links are lost."""
    bounds: dict[str, tuple[int, int]] = {}
    for member in graph:
        if member not in bounds:
            degrees = {name: len(list(graph[name])) for name in _distances(graph, member)}
            hub, others = min(degrees, key=lambda name: (-degrees[name], name)), len(degrees) - 1
            via_hub = min(2 * max(_distances(graph, hub).values()), others)
            now = 1 if min(degrees.values()) == others else via_hub
            bounds |= dict.fromkeys(degrees, (now, max(others, 1)))
    return bounds
