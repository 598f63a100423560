"""The modes of stores, chargers and meters in the central solve."""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.exclusive import Exclusive, all_powers, all_rounded
from peerwatt.devices._model import value_of
from peerwatt.protocol._program import Flags, Floats
from peerwatt.solvers._modes import Off, clashes, round_off
from peerwatt.solvers._solution import Infeasible, SolverError

_SEARCHES = 4  # Each has binaries for the clashes that the last one left. More seldom raise the bound.


class CentralModes:
    """Binary variables enter only where the relaxed optimum does both at once."""

    def __init__(self, pairs: Sequence[Exclusive], kw: float) -> None:
        self._pairs, self._tolerance = pairs, 1e-4 * kw
        self.fixed: list[cp.Constraint] = []

    def separate(
        self,
        relaxed: float,
        settle: Callable[[], float],
        search: Callable[[list[cp.Constraint], float], tuple[float, float]],
        negligible: float,
    ) -> tuple[float, float]:
        """The optimal cost with exclusive modes, twice. If that is not proven, the best found and a bound.

        Rounding is tried first, as often it costs nothing. `search` gives a cost and its doubt.
        """
        if not (clashing := clashes(self._powers(), self._tolerance)).any():
            return relaxed, relaxed
        best, bound, doubt = self._round(clashing, settle), relaxed, 0.0
        kept = self.fixed
        for _ in range(_SEARCHES):
            if doubt or (best < np.inf and best - bound <= negligible):
                break
            self.fixed, binary = [], self._with_all_turns(clashing)
            try:
                found, doubt = search(self._either_or(binary), negligible)
            except SolverError:
                if best == np.inf:
                    raise
                break
            if (rounded := self._round(clashing := binary.copy(), settle)) < best:
                best, kept = rounded, self.fixed
            bound = max(bound, found - doubt)
            if not doubt and (clashing == binary).all() and negligible < np.inf:
                bound = best
        if best == np.inf:
            raise SolverError("the central search found no modes that suit every store")
        if self.fixed is not kept:
            self.fixed = kept
            settle()
        return best, best if best - bound <= negligible < np.inf else min(best, bound)

    def _round(self, clashing: Flags, settle: Callable[[], float]) -> float:
        """`clashing` grows by each pair that has to be rounded. The cost is infinite if that fails."""
        costs = []

        def solve(off: Off) -> Floats:
            held = np.zeros((len(clashing), 2), dtype=bool)
            held[tuple(np.transpose(off))] = True
            for pair, part in zip(self._pairs, np.split(held, len(self._pairs)), strict=True):
                self.fixed += [side[at] == 0 for side, at in zip(pair.sides, part.T, strict=True) if at.any()]
            clashing[held.any(axis=1)] = True
            costs.append(settle())
            return self._powers()

        def sides(_: Floats, where: Flags) -> Off:
            return all_rounded(self._pairs, value_of, where)

        try:
            round_off(self._powers(), clashing.copy(), solve, self._tolerance, sides)
        except Infeasible:
            return np.inf
        return costs[-1]

    def _with_all_turns(self, clashing: Flags) -> Flags:
        """Where meters or chargers take turns, a clash that is ruled out moves to any other of them."""
        turns = np.repeat([pair.takes_turns for pair in self._pairs], len(clashing) // len(self._pairs))
        return np.asarray(clashing | (turns & (clashing & turns).any()))

    def _either_or(self, clashing: Flags) -> list[cp.Constraint]:
        constraints = []
        for pair, where in zip(self._pairs, np.split(clashing, len(self._pairs)), strict=True):
            if where.any():
                first = cp.Variable(where.sum(), boolean=True)
                constraints.append(pair.sides[0][where] <= pair.most_kw[0] * first)
                constraints.append(pair.sides[1][where] <= pair.most_kw[1] * (1 - first))
        return constraints

    def _powers(self) -> Floats:
        return all_powers(self._pairs, value_of)
