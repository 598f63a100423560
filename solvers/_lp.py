"""A linear programme with either-or pairs, built once and then re-solved in place by HiGHS.

Every status is checked, and no limit reads the clock, so a sequence of solves repeats bit for bit.
"""

from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from peerwatt.protocol._program import Floats, Indices
from peerwatt.solvers._modes import Branching
from peerwatt.solvers._solution import Infeasible, Solution, SolverError, within

_AT_ONCE_KW = 1e-6
"""Both of a pair above this count as both being on."""
_MOST_BRANCHES = 24
"""Warm re-solves resolve a few clashing pairs. Beyond this many, HiGHS's own branch and cut is faster."""
_MOST_NODES = 500  # More come nearer the optimum, and hold up the round.
_Status = highspy.HighsModelStatus


class LpBuilder:
    """Collects columns, rows and coefficients."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[list[Any]] = []
        self._costs: list[list[Any]] = []
        self._pairs: list[Indices] = [np.zeros((0, 2), np.intp)]
        self.width = self.height = 0

    def columns(self, lower: ArrayLike, upper: ArrayLike) -> Indices:
        """New columns, in the shape of their bounds."""
        bounds = np.array(np.broadcast_arrays(lower, upper), dtype=float)
        self._columns.append(bounds.reshape(2, -1))
        self.width += bounds[0].size
        return np.arange(self.width - bounds[0].size, self.width).reshape(bounds[0].shape)

    def rows(self, lower: ArrayLike, upper: ArrayLike) -> Indices:
        bounds = np.array(np.broadcast_arrays(lower, upper), dtype=float)
        self._rows.append(bounds.reshape(2, -1))
        self.height += bounds[0].size
        return np.arange(self.height - bounds[0].size, self.height).reshape(bounds[0].shape)

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        self._entries.append([array.ravel() for array in np.broadcast_arrays(rows, columns, values)])

    def charge(self, columns: ArrayLike, costs: ArrayLike) -> None:
        self._costs.append([array.ravel() for array in np.broadcast_arrays(columns, costs)])

    def exclude(self, pairs: Indices) -> None:
        """In each pair of bounded columns, at least one must be at its lower bound."""
        self._pairs.append(pairs)

    def finish(self) -> "LinearProgramme":
        return LinearProgramme(*self.arrays(), np.vstack(self._pairs))

    def arrays(self) -> tuple[sp.csc_array, Floats, Floats, Floats]:
        """The matrix, the costs, and the bounds of the columns and of the rows."""
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sp.csc_array((values.astype(float), (rows, columns)), shape=(self.height, self.width))
        matrix.eliminate_zeros()
        charged, costs = (np.concatenate(part) for part in zip(*self._costs, strict=True))
        cost = np.bincount(charged, costs, self.width).astype(float)
        return matrix, cost, np.hstack(self._columns), np.hstack(self._rows)


class LinearProgramme:
    def __init__(
        self, matrix: sp.csc_array, cost: Floats, bounds: Floats, row_bounds: Floats, pairs: Indices
    ) -> None:
        if (bounds[0] > bounds[1] + 1e-9).any():
            raise Infeasible("a lower limit lies above its upper limit")
        self._bounds, self._pairs, self._matrix, self._row_bounds = bounds, pairs, matrix, row_bounds
        self._highs = highs_for(matrix, cost, bounds, row_bounds, presolve="off")

    def set_costs(self, columns: Indices, costs: ArrayLike) -> None:
        values = np.broadcast_to(np.asarray(costs, dtype=float), columns.shape).ravel()
        _check(self._highs.changeColsCost(columns.size, columns.ravel().astype(np.int32), values))

    def set_bounds(self, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        self._bounds[0, columns], self._bounds[1, columns] = lower, upper
        flat = columns.ravel()
        _check(self._highs.changeColsBounds(flat.size, flat.astype(np.int32), *self._bounds[:, flat]))

    def solve(self) -> Solution:
        """Raises `Infeasible`, or `SolverError` if there is no answer for another reason."""
        tree = Branching(
            lambda off: self._relaxed(np.array([self._pairs[place] for place in off], dtype=np.intp)),
            lambda solution, _: (solution.x - self._bounds[0])[self._pairs],
            _AT_ONCE_KW,
        )
        best = tree.best if tree.search(_MOST_BRANCHES, 1e-9) else self._with_binaries()
        x = best.required("no schedule meets the limits").x
        if not (within(x, *self._bounds) and within(self._matrix @ x, *self._row_bounds)):
            raise SolverError("HiGHS's answer breaks its own constraints")
        return best

    def _relaxed(self, off: Indices) -> Solution:
        """The optimum with these columns at their lower bounds, and the pairs otherwise free."""
        if not off.size:
            return _run(self._highs)
        lower, upper = self._bounds[:, off]
        self.set_bounds(off, lower, lower)
        try:
            return _run(self._highs)
        finally:
            self.set_bounds(off, lower, upper)

    def _with_binaries(self) -> Solution:
        """One binary a pair picks the column that may rise. An exact solve with that choice follows."""
        highs = _solver(self._highs.getLp(), mip_rel_gap=1e-5, mip_max_nodes=_MOST_NODES)
        width = self._bounds.shape[1]
        for number, (one, other) in enumerate(self._pairs):
            (low, other_low), (high, other_high) = self._bounds[:, [one, other]]
            switch = width + number
            highs.addVar(0, 1)
            highs.changeColIntegrality(switch, highspy.HighsVarType.kInteger)
            for column, slope, limit in ((one, low - high, low), (other, other_high - other_low, other_high)):
                places = np.array([column, switch], np.int32)
                _check(highs.addRow(-np.inf, limit, 2, places, np.array([1, slope])))
        solution = _run(highs)
        if not solution.feasible:
            return solution
        return self._relaxed(np.where(solution.x[width:] > 0.5, self._pairs[:, 1], self._pairs[:, 0]))


def highs_for(matrix: sp.csc_array, cost: Floats, bounds: Floats, row_bounds: Floats, **options: Any) -> Any:
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = cost, bounds.min(axis=0), bounds[1]
    lp.row_lower_, lp.row_upper_ = row_bounds
    entries = lp.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    return _solver(lp, **options)


def _solver(lp: Any, **options: Any) -> Any:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        _check(highs.setOptionValue(name, value))
    _check(highs.passModel(lp))
    return highs


def _check(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the problem's data")


def _run(highs: Any) -> Solution:
    highs.run()
    if highs.getModelStatus() not in (_Status.kOptimal, _Status.kSolutionLimit):
        # A stale basis can mislead, and other code may have started HiGHS with another number of threads.
        highs.resetGlobalScheduler(True)
        highs.clearSolver()
        highs.run()
    status = highs.getModelStatus()
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        return Solution.none()
    solution = highs.getSolution()
    if status not in (_Status.kOptimal, _Status.kSolutionLimit) or not solution.value_valid:
        raise SolverError(f"HiGHS stopped with status {highs.modelStatusToString(status)!r}")
    return Solution(np.array(solution.col_value), highs.getObjectiveValue(), duals=np.zeros(0))
