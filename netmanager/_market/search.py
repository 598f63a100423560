"""The search for a better local optimum under an upper voltage limit.

Losses lower the voltage, so such a limit rewards schedules that lie far apart: one store charges now and its
neighbour later, where both might have shared both intervals. The tangent at the shared schedule prices the
two alike, and the market would close there. So for some early rounds, the limit's slopes are taken far ahead
along the way that the voltages are drifting. Whichever way the agents lean is then rewarded until they can
go no further. The market closes only on the true slopes.
"""

import numpy as np

from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Complexes

_FIRST, _LAST, _FADING = 15, 70, 20
"""Rounds. Before the first, the drift is only the market's start. A longer search found no more."""
_MEMORY = 20
"""The rounds over which the drift is measured."""
_AHEAD, _FURTHEST_PU = 200, 0.05
"""Times the drift. Less leaves more markets near where they began, and more distorts the prices."""


def searches(terms: Terms) -> bool:
    """Not if the market is to stay near an earlier one, follows another rule, or has no rounds to spare."""
    rounds = (terms.proof and terms.proof.deadline) or terms.max_rounds
    return terms.closes_on_proof and not terms.warm and rounds >= 4 * _LAST


class Search:
    def __init__(self) -> None:
        self._rounds = 0
        self._mean: Complexes

    @property
    def under_way(self) -> bool:
        return _FIRST < self._rounds < _LAST

    def begin_round(self, voltage: Complexes) -> None:
        """`voltage` is [intervals, points]."""
        self._rounds += 1
        self._mean = self._mean + (voltage - self._mean) / _MEMORY if self.under_way else voltage

    def ahead(self, interval: int, voltage: Complexes) -> Complexes:
        """Where to take the slopes of an interval that has these voltages."""
        drift = voltage - self._mean[interval]
        far = _AHEAD / max(_AHEAD * float(np.abs(drift).max()) / _FURTHEST_PU, 1.0)
        return np.asarray(voltage + min((_LAST - self._rounds) / _FADING, 1.0) * far * drift)
