"""Electrical distance and unavailability between buses, along the path of least impedance.

Distance is the sum of |z| in ohms, referred to `reference_kv`. Unavailability is the sum of failure rate ×
repair time / 8760 h. Open lines are not used, and of parallel lines the shortest stands for all.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from peerwatt.feeder._model import Feeder, Line
from peerwatt.protocol._program import Floats, Indices
from peerwatt.scenario._common import FeederSection

_HOURS_A_YEAR = 8760
_SOURCES_AT_ONCE = 256


def reference_kv(feeder: Feeder) -> float:
    """The nominal voltage that most buses have; of equally common ones, the highest."""
    counts = Counter(bus.kv for bus in feeder.buses)
    return max(counts, key=lambda kv: (counts[kv], kv))


def path_sums(section: FeederSection, pairs: Sequence[tuple[str, str]]) -> tuple[Floats, Floats]:
    """Distance in ohms and unavailability of each pair of buses. A pair's order changes no digit."""
    index = section.network.index
    ends = np.array([(index[a], index[b]) for a, b in pairs], dtype=np.intp).reshape(-1, 2)
    sums = _sums(section, ends[:, 0], ends[:, 1])
    return sums[:, 0], sums[:, 1]


def nearest(section: FeederSection, buses: Sequence[str], k: int) -> list[list[int]]:
    """For each entry of `buses`, which may repeat, the positions of the k nearest others, nearest first.

    Of equally near ones, the earlier comes first.
    """
    at = np.array([section.network.index[bus] for bus in buses], dtype=np.intp)
    found: list[list[int]] = []
    for start in range(0, len(at), _SOURCES_AT_ONCE):
        block = at[start : start + _SOURCES_AT_ONCE]
        distance = _sums(section, np.repeat(block, len(at)), np.tile(at, len(block)))[:, 0]
        distance = distance.reshape(len(block), -1).round(12)
        distance[np.arange(len(block)), start + np.arange(len(block))] = np.inf
        found += np.argsort(distance, axis=1, kind="stable")[:, : min(k, len(at) - 1)].tolist()
    return found


def _sums(section: FeederSection, a: Indices, b: Indices) -> Floats:
    """[pairs, 2]"""
    feeder = section.network
    low, high = np.minimum(a, b), np.maximum(a, b)
    edges = _edges(section)
    if len(edges) == len(feeder.buses) - 1:
        return _tree_sums(len(feeder.buses), edges, low, high)
    return _mesh_sums(len(feeder.buses), edges, low, high)


def _edges(section: FeederSection) -> dict[tuple[int, int], tuple[float, float]]:
    feeder = section.network
    kv = reference_kv(feeder)
    edges: dict[tuple[int, int], tuple[float, float]] = {}
    for line in feeder.closed_lines:
        f, t = feeder.index[line.from_bus], feeder.index[line.to_bus]
        ohm = abs(complex(line.r_ohm, line.x_ohm)) * (kv / feeder.buses[t].kv) ** 2
        key, weights = (min(f, t), max(f, t)), (ohm, _unavailability(section, line))
        edges[key] = min(weights, edges.get(key, weights))
    return edges


def _unavailability(section: FeederSection, line: Line) -> float:
    failures = line.failures_per_year
    if failures is None:
        failures = section.failures_per_km_year * (1.0 if line.length_km is None else line.length_km)
    hours = section.repair_hours if line.repair_hours is None else line.repair_hours
    return failures * hours / _HOURS_A_YEAR


def _tree_sums(
    count: int, edges: dict[tuple[int, int], tuple[float, float]], a: Indices, b: Indices
) -> Floats:
    """Each end's sum from the root, less that of their last common ancestor."""
    neighbours: list[list[tuple[int, tuple[float, float]]]] = [[] for _ in range(count)]
    for (f, t), weights in edges.items():
        neighbours[f].append((t, weights))
        neighbours[t].append((f, weights))
    parent, depth = np.zeros((2, count), dtype=np.intp)
    from_root = np.zeros((count, 2))
    order = [0]
    for bus in order:
        for child, weights in neighbours[bus]:
            if child != parent[bus]:
                parent[child], depth[child], from_root[child] = bus, depth[bus] + 1, from_root[bus] + weights
                order.append(child)
    common = from_root[_common_ancestor(parent, depth, a, b)]
    return (from_root[a] - common) + (from_root[b] - common)


def _common_ancestor(parent: Indices, depth: Indices, a: Indices, b: Indices) -> Indices:
    """By jumps of 1, 2, 4, ... generations."""
    jumps = [parent]
    while 2 ** len(jumps) <= depth.max():
        jumps.append(jumps[-1][jumps[-1]])
    deep, other = np.where(depth[a] >= depth[b], (a, b), (b, a))
    lead = depth[deep] - depth[other]
    for power, jump in enumerate(jumps):
        deep = np.where(lead >> power & 1, jump[deep], deep)
    for jump in reversed(jumps):
        apart = jump[deep] != jump[other]
        deep, other = np.where(apart, jump[deep], deep), np.where(apart, jump[other], other)
    return np.asarray(np.where(deep == other, deep, parent[deep]))


def _mesh_sums(
    count: int, edges: dict[tuple[int, int], tuple[float, float]], a: Indices, b: Indices
) -> Floats:
    """Dijkstra's trees from the first ends. Unavailability is summed up each tree by doubling."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    ends, weights = np.array(list(edges), dtype=np.intc).T, np.array(list(edges.values()))
    both_ways = np.concatenate(ends), np.concatenate(ends[::-1])
    ohms, risks = (csr_array((np.tile(column, 2), both_ways), shape=(count, count)) for column in weights.T)
    sums = np.zeros((len(a), 2))
    sources, source_of = np.unique(a, return_inverse=True)
    for start in range(0, len(sources), _SOURCES_AT_ONCE):
        block = sources[start : start + _SOURCES_AT_ONCE]
        distance, before = dijkstra(ohms, indices=block, return_predecessors=True)
        before = np.where(before < 0, block[:, None], before)
        risk = risks[before.ravel(), np.tile(np.arange(count), len(block))].reshape(before.shape)
        while (before != block[:, None]).any():
            risk = risk + np.take_along_axis(risk, before, axis=1)
            before = np.take_along_axis(before, before, axis=1)
        here = source_of // _SOURCES_AT_ONCE == start // _SOURCES_AT_ONCE
        places = source_of[here] - start, b[here]
        sums[here] = np.column_stack([distance[places], risk[places]])
    return sums
