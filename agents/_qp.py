"""A cvxpy problem compiled once, then driven through OSQP directly with warm starts.

The rules that OSQP does not keep for us:

- It accepts crossed bounds and NaN, and then reports a stale answer as solved. We refuse both.
- It returns finite numbers for an infeasible problem. We check every status.
- Its polishing prints to stdout, and its default step-size schedule reads the clock. Both are off, so a
  sequence of solves is silent and repeats bit for bit.
"""

from collections.abc import Sequence

import clarabel
import cvxpy as cp
import numpy as np
import osqp
import scipy.sparse as sp
from numpy.typing import NDArray

from peerwatt.protocol._program import Floats

_ITERATIONS = 4000


class SolverError(Exception):
    """The solver gave no usable answer."""


class Infeasible(SolverError):
    """No point meets the constraints."""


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
        data = cp.Problem(cp.Minimize(cost), constraints).get_problem_data(cp.OSQP)[0]
        self._offsets = data["param_prob"].var_id_to_col
        self._unit, self._cost_unit = unit, cost_unit
        self._priced, capped_columns = self._columns(priced), self._columns(capped)
        size = len(data["q"])

        self._hessian = _upper_with_diagonal(data["P"] * (unit**2 / cost_unit), self._priced)
        self._diagonal = self._hessian.indptr[self._priced + 1] - 1
        self._own_diagonal = self._hessian.data[self._diagonal]
        self._own_gradient = data["q"] * (unit / cost_unit)
        self._gradient = self._own_gradient.copy()
        self._quadratic = np.zeros(len(self._priced))

        rows, low, high = _merged_rows(data)
        self._rows = sp.csc_matrix(sp.vstack([rows, sp.eye(size, format="csr")[capped_columns]]))
        self._caps = slice(len(low), None)
        uncapped = np.full(len(capped_columns), np.inf)
        self._low, self._high = np.r_[low, -uncapped] / unit, np.r_[high, uncapped] / unit
        if (self._low > self._high + 1e-9).any():
            raise Infeasible("a lower limit lies above its upper limit")
        self._low = np.minimum(self._low, self._high)

        self._solver = osqp.OSQP(algebra="builtin")
        self._solver.setup(
            self._hessian.copy(), self._gradient, self._rows, self._low, self._high,
            verbose=False, polishing=False, adaptive_rho_interval=50, check_termination=10,
            max_iter=_ITERATIONS, eps_abs=1e-7, eps_rel=1e-7, check_dualgap=False,
            scaling=0,  # The problem is in per unit already, and OSQP would rescale at every update.
        )  # fmt: skip
        self._accuracy = 1e-7
        self._x = np.zeros(size)
        self.iterations = 0

    def solve(self, linear: Floats, quadratic: Floats, accuracy: float = 1e-7) -> Floats:
        """The priced variables' values, end to end."""
        if not np.isfinite(linear.sum() + quadratic.sum()):
            raise SolverError("a price or penalty is not a finite number")
        if not np.array_equal(quadratic, self._quadratic):
            self._quadratic = quadratic.copy()
            diagonal = self._own_diagonal + quadratic * (self._unit**2 / self._cost_unit)
            self._hessian.data[self._diagonal] = diagonal
            self._solver.update(Px=self._hessian.data)
        if accuracy != self._accuracy:
            self._accuracy = accuracy
            self._solver.update_settings(eps_abs=accuracy, eps_rel=accuracy)
        gradient = self._own_gradient[self._priced] + linear * (self._unit / self._cost_unit)
        self._gradient[self._priced] = gradient
        self._solver.update(q=self._gradient)
        result = self._solver.solve(raise_error=False)
        self.iterations += result.info.iter
        solved = result.info.status_val == osqp.SolverStatus.OSQP_SOLVED
        self._x = np.array(result.x) if solved else self._rescue()
        return self._x[self._priced] * self._unit

    def cap(self, upper: Floats, lower: Floats | float = -np.inf) -> None:
        """Sets the bounds of the capped variables, end to end."""
        if not (lower <= upper).all():
            raise SolverError("a bound is not a number, or lies beyond the other")
        self._low[self._caps], self._high[self._caps] = lower / self._unit, upper / self._unit
        self._solver.update(l=self._low, u=self._high)

    def value(self, variable: cp.Variable, point: Floats | None = None) -> Floats:
        """A variable's value in the last solution, or in an earlier `point`."""
        start = self._offsets[variable.id]
        return (self._x if point is None else point)[start : start + variable.size] * self._unit

    @property
    def point(self) -> Floats:
        return self._x

    @property
    def objective(self) -> float:
        """The last solution's objective, less the cost's constant terms."""
        x, hessian = self._x, self._hessian
        curvature = x @ (hessian @ x) - hessian.diagonal() @ x**2 / 2
        return float(curvature + self._gradient @ x) * self._cost_unit

    def _columns(self, variables: Sequence[cp.Variable]) -> NDArray[np.intp]:
        spans = [self._offsets[variable.id] + np.arange(variable.size) for variable in variables]
        return np.concatenate([np.zeros(0, np.intp), *spans])

    def _rescue(self) -> Floats:
        """OSQP ran out of iterations or suspects infeasibility: an interior-point solve settles it."""
        rows = self._rows.tocsr()
        equal = self._low == self._high
        upper, lower = np.isfinite(self._high) & ~equal, np.isfinite(self._low) & ~equal
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(upper.sum() + lower.sum())]
        answer = clarabel.DefaultSolver(
            self._hessian,
            self._gradient,
            sp.csc_matrix(sp.vstack([rows[equal], rows[upper], -rows[lower]])),
            np.r_[self._high[equal], self._high[upper], -self._low[lower]],
            cones,
            settings,
        ).solve()
        status, duals = str(answer.status), np.zeros(len(self._low))
        if status not in ("Solved", "AlmostSolved"):
            self._solver.warm_start(x=self._x, y=duals)
            raise Infeasible(status) if "PrimalInfeasible" in status else SolverError(status)
        of_equal, of_upper, of_lower = np.split(np.array(answer.z), np.cumsum([equal.sum(), upper.sum()]))
        duals[equal] = of_equal
        duals[upper] += of_upper
        duals[lower] -= of_lower
        x = np.array(answer.x)
        self._solver.warm_start(x=x, y=duals)
        return x


def _upper_with_diagonal(hessian: sp.sparray, columns: NDArray[np.intp]) -> sp.csc_matrix:
    """The upper triangle, with a stored entry on the diagonal of each of these columns."""
    upper = sp.triu(hessian, format="coo")
    entries = np.r_[upper.data, np.zeros(len(columns))]
    matrix = sp.csc_matrix((entries, (np.r_[upper.row, columns], np.r_[upper.col, columns])), upper.shape)
    matrix.sort_indices()
    return matrix


def _merged_rows(data: dict[str, sp.sparray | Floats]) -> tuple[sp.csr_matrix, Floats, Floats]:
    """low ≤ rows · x ≤ high, with all bounds on one variable in one row: half the work for OSQP."""
    inequalities, limits = sp.csr_matrix(data["F"]), np.asarray(data["G"])
    inequalities.eliminate_zeros()
    size = inequalities.shape[1]
    single = np.diff(inequalities.indptr) == 1
    first = inequalities.indptr[:-1][single]
    column, factor = inequalities.indices[first], inequalities.data[first]
    low, high, bound = np.full(size, -np.inf), np.full(size, np.inf), limits[single] / factor
    np.maximum.at(low, column[factor < 0], bound[factor < 0])
    np.minimum.at(high, column[factor > 0], bound[factor > 0])
    bounded = np.unique(column)
    rows = sp.vstack([sp.csr_matrix(data["A"]), inequalities[~single], sp.eye(size, format="csr")[bounded]])
    return (
        rows,
        np.r_[data["b"], np.full((~single).sum(), -np.inf), low[bounded]],
        np.r_[data["b"], limits[~single], high[bounded]],
    )
