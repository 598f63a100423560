"""The cheapest course of one store, by dynamic programming over its energy. Its costs need not be convex."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from peerwatt.protocol._program import Floats, Indices


def cheapest_course(costs: Floats, least_move: int, low: Floats, high: Floats) -> Indices | None:
    """The move in each interval, as a column of `costs`, or None if no course keeps the limits.

    Energy is counted in whole steps from the start. Column k of `costs` moves it by `least_move` + k, and
    interval t ends between `low[t]` and `high[t]`, or at the nearest step if there is none between them.
    """
    intervals, moves = costs.shape
    floor, ceiling = np.ceil(low - 1e-6), np.floor(high + 1e-6)
    floor, ceiling = np.where(floor <= ceiling, [floor, ceiling], np.round((low + high) / 2)).astype(int)
    bottom, top = min(floor.min(), 0), max(ceiling.max(), 0)
    # A row holds the cost of the rest of the horizon by level, with a margin for moves that leave the band.
    ahead = np.full((intervals, top - bottom + moves), np.inf)
    reached, rest = sliding_window_view(ahead, top - bottom + 1, axis=1), np.zeros(top - bottom + 1)
    for at in reversed(range(intervals)):
        first, last = floor[at] - bottom, ceiling[at] - bottom + 1
        ahead[at, first - least_move : last - least_move] = rest[first:last]
        allowed = np.flatnonzero(costs[at] < np.inf)
        rest = (reached[at][allowed] + costs[at, allowed, None]).min(axis=0, initial=np.inf)
    if rest[level := -bottom] == np.inf:
        return None
    course = np.zeros(intervals, dtype=np.intp)
    for at in range(intervals):
        course[at] = (reached[at, :, level] + costs[at]).argmin()
        level += least_move + course[at]
    return course
