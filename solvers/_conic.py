"""A cvxpy second-order cone programme compiled once, then handed to Clarabel directly.

Everything here is in scaled units, in which variables and the cost of an interval are near one:

    minimise x·Hx / 2 + g·x    subject to    b − Ax ∈ {0} × R₊ × cones
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.protocol._program import Floats, Indices
from peerwatt.solvers import _clarabel
from peerwatt.solvers._compile import compile_conic
from peerwatt.solvers._solution import Solution, SolverError

_CAREFUL_UNITS = 1.0, 30.0, 1000.0


@dataclass(frozen=True)
class Objective:
    """Stated about a centre, so that a stiff penalty does not drown the cost in rounding."""

    diagonal: Floats
    """Of H, which has nothing else."""
    gradient: Floats
    constant: float
    centre: Floats

    def __call__(self, x: Floats) -> float:
        step = x - self.centre
        return float(step @ (self.diagonal * step) / 2 + self.gradient @ step + self.constant)


class ConicProgram:
    """Variables are in units of `unit`, but for those listed in `per_unit`. The cost is in `cost_unit`."""

    def __init__(
        self,
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
        per_unit: Sequence[cp.Variable],
        unit: float,
        cost_unit: float,
    ) -> None:
        self._problem = problem = compile_conic(cost, constraints)
        size = problem.size
        self.scale = np.full(size, unit)
        for variable in per_unit:
            if variable.size:
                self.scale[self.columns(variable)] = 1.0
        scale = sp.diags_array(self.scale)
        hessian = sp.csc_array(scale @ problem.hessian @ scale) / cost_unit
        gradient, constant = problem.gradient * self.scale / cost_unit, problem.constant / cost_unit
        self.objective = Objective(hessian.diagonal(), gradient, constant, np.zeros(size))
        assert np.count_nonzero(self.objective.diagonal) == hessian.count_nonzero()
        self._reduced: _Reduced | None = None

        self.equalities, self.linear = problem.equalities, problem.linear
        """How many of the first rows are equalities, and how many are linear."""
        self.cone_sizes = np.array(problem.cones, dtype=np.intp)
        self.cone_starts = np.cumsum(self.cone_sizes) - self.cone_sizes
        """Counted from the first row that is not linear."""
        rows = sp.csr_array(problem.rows @ scale)
        largest = abs(rows).max(axis=1).toarray().ravel()
        if self.cone_sizes.size:
            of_cones = np.maximum.reduceat(largest[self.linear :], self.cone_starts)
            largest[self.linear :] = np.repeat(of_cones, self.cone_sizes)
        weights = 1 / np.where(largest > 0, largest, 1.0)
        self.rows, self.limits = sp.csr_array(sp.diags_array(weights) @ rows), weights * problem.limits
        self.rows.eliminate_zeros()

    def columns(self, variable: cp.Variable) -> Indices:
        """In the variable's own shape."""
        return self._problem.columns(variable).reshape(variable.shape, order="F")

    def assign(self, variables: Sequence[cp.Variable], x: Floats) -> None:
        for variable in variables:
            variable.value = (
                (x * self.scale)[self.columns(variable)] if variable.size else np.zeros(variable.shape)
            )

    def solve(self, objective: Objective, fixed: Floats) -> Solution:
        """`fixed` is NaN for each free variable. One with a quadratic cost must be free."""
        if not np.isfinite(objective.gradient.sum() + objective.diagonal.sum() + objective.centre.sum()):
            raise SolverError("a price or penalty is not a finite number")
        if self._reduced is None or not np.array_equal(self._reduced.fixed, fixed, equal_nan=True):
            self._reduced = _Reduced(self, fixed)
        free, needed = self._reduced.free, self._reduced.needed
        x = np.where(free, objective.centre, fixed)
        limits = self.limits - self.rows @ x
        held = self._reduced.rows, limits[needed]
        diagonal = objective.diagonal[free]
        squared = np.flatnonzero(diagonal)
        hessian = sp.csc_array(
            (diagonal[squared], squared, np.r_[0, np.cumsum(diagonal != 0)]), (len(diagonal),) * 2
        )
        problem = hessian, objective.gradient[free], *held, self._reduced.cones
        try:
            found = _clarabel.run(
                clarabel.DefaultSolver(*problem, _settings(careful=False)), *held, roughly=False
            )
        except SolverError:
            found = _carefully(*problem)
        duals = np.zeros(len(limits))
        duals[needed] = found.duals
        if not found.feasible:
            return replace(found, duals=duals)
        x[free] += found.x
        return Solution(x, objective(x), duals, rough=found.rough)


class _Reduced:
    """What is left of the constraints once some variables are fixed."""

    def __init__(self, program: ConicProgram, fixed: Floats) -> None:
        self.fixed, self.free = fixed.copy(), np.isnan(fixed)
        rows, limits = program.rows[:, self.free], program.limits - program.rows @ np.nan_to_num(fixed)
        # A row that fixing has emptied and satisfied would only leave the interior-point method no interior.
        self.needed = needed = (np.diff(rows.indptr) > 0) | (limits < -1e-9)
        needed[: program.equalities] = needed[program.linear :] = True
        inequalities = int(needed[program.equalities : program.linear].sum())
        self.cones = _clarabel.cones(program.equalities, inequalities, program.cone_sizes.tolist())
        self.rows = sp.csc_array(rows[needed])


def _carefully(
    hessian: sp.csc_array, gradient: Floats, rows: sp.csc_array, limits: Floats, cones: list[Any]
) -> Solution:
    """High prices and penalties can stall the solver, which the same problem in larger money does not."""

    def solve(unit: float) -> Solution:
        solver = clarabel.DefaultSolver(
            hessian / unit, gradient / unit, rows, limits, cones, _settings(careful=True)
        )
        found = _clarabel.run(solver, rows, limits)
        return replace(found, duals=found.duals * unit)

    for unit in _CAREFUL_UNITS[:-1]:
        with suppress(SolverError):
            return solve(unit)
    return solve(_CAREFUL_UNITS[-1])


def _settings(*, careful: bool) -> clarabel.DefaultSettings:
    tolerances = dict.fromkeys(("tol_feas", "tol_gap_rel", "tol_gap_abs"), 1e-7)
    return _clarabel.settings(direct_solve_method="qdldl", iterative_refinement_enable=careful, **tolerances)
