"""A cvxpy problem compiled once, then driven through OSQP directly with warm starts.

The rules that OSQP does not keep for us:

- It accepts crossed bounds and NaN, and then reports a stale answer as solved. We refuse both.
- It returns finite numbers for an infeasible problem, and calls a point far out of bounds solved when
  prices are huge. We check every status, and every answer against the constraints.
- Its polishing prints to stdout, and its default step-size schedule reads the clock. Both are off, so a
  sequence of solves is silent and repeats bit for bit.
- It catches Ctrl-C itself, and may then forget it. We hold the signal back until it has finished.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.protocol._program import Floats, Indices
from peerwatt.solvers import _clarabel
from peerwatt.solvers._compile import Compiled, bounds_among, compile_quadratic
from peerwatt.solvers._osqp import WarmSolver
from peerwatt.solvers._solution import Infeasible, Solution, SolverError, within

_ITERATIONS = 4000  # Fewer hand over sooner to the interior-point method, which has no warm start.


class CompiledQP:
    """Minimises cost + Σ (linear · x + quadratic · x² / 2) over the entries x of the `priced` variables.

    `capped` variables get bounds that can change between solves. `unit` and `cost_unit` are the
    typical sizes of a variable and of the cost, which make the solver's tolerances relative.
    """

    def __init__(
        self,
        cost: cp.Expression | float,
        constraints: Sequence[cp.Constraint],
        priced: Sequence[cp.Variable],
        capped: Sequence[cp.Variable] = (),
        *,
        unit: float = 1.0,
        cost_unit: float = 1.0,
    ) -> None:
        self._problem = problem = compile_quadratic(cost, constraints)
        self._unit, self._cost_unit = unit, cost_unit
        self._priced, capped_columns, size = problem.columns(*priced), problem.columns(*capped), problem.size

        self._hessian = _upper_with_diagonal(problem.hessian * (unit**2 / cost_unit), self._priced)
        self._diagonal = self._hessian.indptr[self._priced + 1] - 1
        self._own_diagonal = self._hessian.data[self._diagonal]
        self._own_gradient = problem.gradient * (unit / cost_unit)
        self._gradient = self._own_gradient.copy()
        # OSQP's error in price is a share of the highest price, even of one that is never paid.
        self._dearness = max(float(np.abs(self._own_gradient).max(initial=0)) / 100, 1.0)
        self._quadratic = np.zeros(len(self._priced))

        rows, low, high = _merged_rows(problem)
        self._rows = sp.csc_matrix(sp.vstack([rows, sp.eye(size, format="csr")[capped_columns]]))
        self._caps = slice(len(low), len(low) + len(capped_columns))
        uncapped = np.full(len(capped_columns), np.inf)
        self._low, self._high = np.r_[low, -uncapped] / unit, np.r_[high, uncapped] / unit
        if (self._low > self._high + 1e-9).any():
            raise Infeasible("a lower limit lies above its upper limit")
        self._low = np.minimum(self._low, self._high)

        self._solver = WarmSolver()
        self._solver.setup(
            self._hessian.copy(), self._gradient, self._rows, self._low, self._high,
            verbose=False, polishing=False, adaptive_rho_interval=50, check_termination=10,
            max_iter=_ITERATIONS, eps_abs=1e-7, eps_rel=1e-7, check_dualgap=False,
            scaling=0,  # The problem is in per unit already, and OSQP would rescale at every update.
        )  # fmt: skip
        self._accuracy = 1e-7
        self._x = np.zeros(size)

    def solve(self, linear: Floats, quadratic: Floats, accuracy: float = 1e-7) -> Solution:
        """`linear` and `quadratic` are for the priced variables, end to end."""
        if not np.isfinite(linear.sum() + quadratic.sum()):
            raise SolverError("a price or penalty is not a finite number")
        if (quadratic != self._quadratic).any():
            self._quadratic = quadratic.copy()
            diagonal = self._own_diagonal + quadratic * (self._unit**2 / self._cost_unit)
            self._hessian.data[self._diagonal] = diagonal
            self._solver.set_hessian(self._hessian)
        accuracy /= self._dearness
        if accuracy != self._accuracy:
            self._accuracy = accuracy
            self._solver.set_accuracy(accuracy)
        gradient = self._own_gradient[self._priced] + linear * (self._unit / self._cost_unit)
        self._gradient[self._priced] = gradient
        found = self._solver.solve_for(self._gradient)
        if found is None or not within(self._rows @ found.x, self._low, self._high):
            found = self._rescue()
        if not found.feasible:
            return found
        self._x = found.x
        return Solution(found.x * self._unit, found.cost * self._cost_unit, found.duals)

    def columns(self, *variables: cp.Variable) -> Indices:
        """Where these variables lie in a solution."""
        return self._problem.columns(*variables)

    def cap(self, upper: Floats, lower: Floats | float = -np.inf) -> None:
        """Sets the bounds of the capped variables, end to end."""
        if not (lower <= upper).all():
            raise SolverError("a bound is not a number, or lies beyond the other")
        self._low[self._caps], self._high[self._caps] = lower / self._unit, upper / self._unit
        self._solver.update(l=self._low, u=self._high)

    def own_cost(self, x: Floats) -> float:
        """The cost of a solution, without the priced terms."""
        problem = self._problem
        curved = x @ (problem.hessian @ x) / 2 if problem.hessian.nnz else 0.0
        return float(problem.constant + problem.gradient @ x + curved)

    def as_price_taker(
        self, upper: Floats, lower: Floats, own_costs: float = 1.0
    ) -> Callable[[Floats], Solution]:
        """Solves for linear prices alone, exactly, under these caps. The warm solves are not disturbed.

        `own_costs` weighs the problem's own cost. A solution's cost is a lower bound, with its constants.
        """
        low, high = self._low.copy(), self._high.copy()
        low[self._caps], high[self._caps] = lower / self._unit, upper / self._unit
        hessian = self._hessian.copy()
        hessian.data[self._diagonal] = self._own_diagonal
        problem = _Interior(own_costs * hessian, self._rows, low, high)

        def solve(linear: Floats) -> Solution:
            gradient = own_costs * self._own_gradient
            gradient[self._priced] += linear * (self._unit / self._cost_unit)
            found = problem.solve(gradient, often=True).certain()
            return replace(
                found,
                x=found.x * self._unit,
                cost=found.cost * self._cost_unit + own_costs * self._problem.constant,
            )

        return solve

    def against(
        self, linear: Floats, quadratic: Floats, steps: tuple[Floats, Floats] | None
    ) -> Callable[[Floats, Floats], Solution]:
        """Solves for any caps, exactly and whatever came before. The warm solves are not disturbed.

        With `steps`, the first priced entries also cost a slope [entries, k] between edges [entries, k + 1].
        """
        unit, size, hessian = self._unit, len(self._x), self._hessian.copy()
        hessian.data[self._diagonal] = self._own_diagonal + quadratic * (unit**2 / self._cost_unit)
        gradient, rows, low, high = self._own_gradient.copy(), self._rows, self._low.copy(), self._high.copy()
        gradient[self._priced] += linear * (unit / self._cost_unit)
        if steps:
            widths = np.diff(steps[0]) / unit
            entry, step = np.nonzero(widths > 1e-6)
            stepped = sp.eye(size, format="csr")[self._priced[: len(widths)]]
            sums = sp.eye(len(widths), format="csc")[:, entry]
            rows = sp.bmat([[rows, None], [stepped, -sums], [None, sp.eye(len(entry))]])
            hessian = sp.block_diag([hessian, sp.csc_matrix((len(entry),) * 2)], format="csc")
            gradient = np.r_[gradient, steps[1][entry, step] * (unit / self._cost_unit)]
            start = steps[0][:, 0] / unit
            low, high = np.r_[low, start, 0 * entry], np.r_[high, start, widths[entry, step]]

        def solve(upper: Floats, lower: Floats) -> Solution:
            low[self._caps], high[self._caps] = lower / unit, upper / unit
            found = _Interior(hessian, rows, low, high).solve(gradient, often=True)
            found = found if found.feasible else found.certain()
            return replace(found, x=found.x[:size] * unit, cost=found.cost * self._cost_unit)

        return solve

    def _rescue(self) -> Solution:
        """OSQP ran out of iterations or suspects infeasibility: an interior-point solve decides."""
        self._solver.warm_start(x=self._x, y=np.zeros(len(self._low)))
        found = _Interior(self._hessian, self._rows, self._low, self._high).solve(self._gradient)
        if found.feasible:
            self._solver.warm_start(x=found.x, y=found.duals)
        return found


class _Interior:
    """A problem in OSQP's form, for Clarabel."""

    def __init__(self, hessian: sp.csc_matrix, rows: sp.csc_matrix, low: Floats, high: Floats) -> None:
        equal = low == high
        kinds = [
            np.flatnonzero(kind) for kind in (equal, np.isfinite(high) & ~equal, np.isfinite(low) & ~equal)
        ]
        self._origin, self._sign = np.concatenate(kinds), np.repeat([1.0, 1.0, -1.0], list(map(len, kinds)))
        self._rows = sp.csc_matrix(rows.tocsr()[self._origin].multiply(self._sign[:, None]))
        self._limits = np.where(self._sign > 0, high[self._origin], -low[self._origin])
        self._hessian, self._count = hessian, len(low)
        self._kept: Any = None
        self._cones = _clarabel.cones(len(kinds[0]), len(kinds[1]) + len(kinds[2]))

    def solve(self, gradient: Floats, *, often: bool = False) -> Solution:
        found = (often and self._again(gradient)) or _clarabel.run(
            self._solver_for(gradient), self._rows, self._limits
        )
        duals = np.bincount(self._origin, self._sign * found.duals, self._count).astype(float)
        return replace(found, duals=duals)

    def _solver_for(self, gradient: Floats, **changes: float) -> Any:
        problem = self._hessian, gradient, self._rows, self._limits, self._cones
        return clarabel.DefaultSolver(*problem, _clarabel.settings(**changes))

    def _again(self, gradient: Floats) -> Solution | None:
        """A quick try with a solver that is kept. Anything but a full success is left to a new one."""
        if self._kept is None:
            self._kept = self._solver_for(gradient, presolve_enable=False, iterative_refinement_enable=False)
        else:
            self._kept.update(q=gradient)
        with suppress(SolverError):
            if (found := _clarabel.run(self._kept, self._rows, self._limits, roughly=False)).feasible:
                return found
        return None


def _upper_with_diagonal(hessian: sp.sparray, columns: Indices) -> sp.csc_matrix:
    """The upper triangle, with a stored entry on the diagonal of each of these columns."""
    upper = sp.triu(hessian, format="coo")
    entries = np.r_[upper.data, np.zeros(len(columns))]
    matrix = sp.csc_matrix((entries, (np.r_[upper.row, columns], np.r_[upper.col, columns])), upper.shape)
    matrix.sort_indices()
    return matrix


def _merged_rows(problem: Compiled) -> tuple[sp.csr_matrix, Floats, Floats]:
    """low ≤ rows · x ≤ high, with all bounds on one variable in one row: half the work for OSQP."""
    inequalities, limits = problem.rows[problem.equalities :], problem.limits[problem.equalities :]
    single, low, high = bounds_among(inequalities, np.full(len(limits), -np.inf), limits)
    bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    equal = problem.limits[: problem.equalities]
    bounds = sp.eye(problem.size, format="csr")[bounded]
    return (
        sp.vstack([problem.rows[: problem.equalities], inequalities[np.flatnonzero(~single)], bounds]),
        np.r_[equal, np.full((~single).sum(), -np.inf), low[bounded]],
        np.r_[equal, limits[~single], high[bounded]],
    )
