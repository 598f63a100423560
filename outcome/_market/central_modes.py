"""The stores' exclusive charging and discharging in the central problem."""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np

from peerwatt.devices._model import DeviceModel
from peerwatt.protocol._program import Floats


class CentralModes:
    """Binary variables enter only for the intervals in which the relaxed optimum does both at once."""

    def __init__(self, stores: Sequence[DeviceModel], kw: float) -> None:
        self._pairs = [store.exclusive for store in stores if store.exclusive]
        self._most = [store.exclusive_max_kw for store in stores if store.exclusive]
        self._tolerance = 1e-4 * kw
        self.fixed: list[cp.Constraint] = []

    def overlapping(self) -> bool:
        return bool(self._pairs) and bool((self._powers().min(axis=1) > self._tolerance).any())

    def separate(
        self,
        relaxed: float,
        settle: Callable[[], float],
        solve_with: Callable[[list[cp.Constraint]], float],
        money: float,
    ) -> float:
        """The optimal cost with exclusive modes. Rounding is tried first, as often it costs nothing."""
        both = self._powers().min(axis=1) > self._tolerance
        rounded = self._round(both, settle)
        if rounded - relaxed <= 1e-4 * max(abs(relaxed), money):
            return rounded
        self.fixed = []
        solve_with(self._either_or(both))
        return min(rounded, self._round(both, settle))

    def _round(self, both: np.ndarray, settle: Callable[[], float]) -> float:
        """Holds the lesser power at zero in `both`, which grows until no overlap is left."""
        decided = np.zeros_like(both)
        while True:
            lesser = self._powers().argmin(axis=1)
            for number, interval in np.argwhere(both & ~decided):
                self.fixed.append(self._pairs[number][lesser[number, interval]][interval] == 0)
            decided |= both
            cost = settle()
            both |= self._powers().min(axis=1) > self._tolerance
            if (both == decided).all():
                return cost

    def _either_or(self, both: np.ndarray) -> list[cp.Constraint]:
        constraints = []
        for pair, most, where in zip(self._pairs, self._most, both, strict=True):
            if where.any():
                first = cp.Variable(where.sum(), boolean=True)
                constraints.append(pair[0][where] <= most[0] * first)
                constraints.append(pair[1][where] <= most[1] * (1 - first))
        return constraints

    def _powers(self) -> Floats:
        return np.array([[variable.value for variable in pair] for pair in self._pairs])
