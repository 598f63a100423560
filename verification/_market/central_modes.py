"""The modes of stores and meters in the central solve."""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.connection import Exclusive
from peerwatt.devices._model import value_of
from peerwatt.protocol._program import Flags, Floats
from peerwatt.solvers._modes import Off, clashes, round_off


class CentralModes:
    """Binary variables enter only for the intervals in which the relaxed optimum does both at once."""

    def __init__(self, stores: Sequence[Exclusive], kw: float) -> None:
        self._stores, self._pairs = stores, [store.sides for store in stores]
        self._tolerance = 1e-4 * kw
        self.fixed: list[cp.Constraint] = []

    def separate(
        self,
        relaxed: float,
        settle: Callable[[], float],
        solve_with: Callable[[list[cp.Constraint]], tuple[float, float]],
        negligible: float,
    ) -> tuple[float, float]:
        """The optimal cost with exclusive modes, twice. If time ran out, the best found and a lower bound.

        Rounding is tried first, as often it costs nothing. `solve_with` gives a cost and its doubt.
        """
        if not self._stores or not (clashing := clashes(self._powers(), self._tolerance)).any():
            return relaxed, relaxed
        best, bound, doubt = self._round(clashing, settle), relaxed, 0.0
        kept = self.fixed
        while best - bound > negligible:
            self.fixed, binary = [], clashing.copy()
            found, doubt = solve_with(self._either_or(clashing))
            if (rounded := self._round(clashing, settle)) < best:
                best, kept = rounded, self.fixed
            bound = max(bound, found - doubt)
            if doubt or (clashing == binary).all():
                break
        if self.fixed is not kept:
            self.fixed = kept
            settle()
        return best, min(best, bound) if doubt else best

    def _round(self, clashing: Flags, settle: Callable[[], float]) -> float:
        """`clashing` grows by each pair that has to be rounded."""
        costs, intervals = [], len(clashing) // len(self._stores)

        def solve(off: Off) -> Floats:
            self.fixed += [self._pairs[pair // intervals][side][pair % intervals] == 0 for pair, side in off]
            clashing[[pair for pair, _ in off]] = True
            costs.append(settle())
            return self._powers()

        round_off(self._powers(), clashing.copy(), solve, self._tolerance)
        return costs[-1]

    def _either_or(self, clashing: Flags) -> list[cp.Constraint]:
        constraints = []
        for store, pair, where in zip(
            self._stores, self._pairs, np.split(clashing, len(self._stores)), strict=True
        ):
            if where.any():
                first = cp.Variable(where.sum(), boolean=True)
                constraints.append(pair[0][where] <= store.most_kw[0] * first)
                constraints.append(pair[1][where] <= store.most_kw[1] * (1 - first))
        return constraints

    def _powers(self) -> Floats:
        return np.vstack([store.powers(value_of) for store in self._stores])
