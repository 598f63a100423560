"""Where to draw each bus: the slack on the left, the longest path straight, and branches below it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence


def positions(
    slack: str, buses: Sequence[str], lines: Iterable[tuple[str, str]]
) -> dict[str, tuple[int, int]]:
    """Each bus's column and row. No two lines of a radial feeder cross."""
    children = _tree(slack, lines)
    place: dict[str, tuple[int, int]] = {}
    lowest: defaultdict[int, int] = defaultdict(lambda: -1)
    branches = [(slack, 0, -1)]
    while branches:  # A stack, so the branch furthest out is drawn first and later ones pass beneath it.
        start, first_column, parent_row = branches.pop()
        path = [start]
        while children[path[-1]]:
            path.append(children[path[-1]][0])
        columns = range(first_column, first_column + len(path))
        row = 1 + max(parent_row, *(lowest[column] for column in columns))
        for bus, column in zip(path, columns, strict=True):
            place[bus], lowest[column] = (column, row), row
            branches += [(child, column + 1, row) for child in children[bus][1:]]
    apart = [bus for bus in buses if bus not in place]
    return place | {bus: (column, max(lowest.values()) + 1) for column, bus in enumerate(apart)}


def _tree(root: str, lines: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """Each bus's children in a spanning tree, the one with the longest path beyond it first."""
    neighbours = defaultdict(list)
    for start, end in lines:
        neighbours[start].append(end)
        neighbours[end].append(start)
    children: dict[str, list[str]] = {root: []}
    order = [root]
    for bus in order:
        for other in neighbours[bus]:
            if other not in children:
                children[other] = []
                children[bus].append(other)
                order.append(other)
    reach: dict[str, int] = {}
    for bus in reversed(order):
        children[bus].sort(key=reach.__getitem__, reverse=True)
        reach[bus] = 1 + max((reach[child] for child in children[bus]), default=0)
    return children
