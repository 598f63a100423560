"""The one module that reads cvxpy's internals. tests/test_compile.py fails by name if they change."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.protocol._program import Flags, Floats, Indices
from peerwatt.solvers._solution import Infeasible, SolverError, within

_CENTRAL = (
    {"tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7},
    {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-6, "max_step_fraction": 0.9},
)
"""Clarabel's settings for a central problem, and for a second try if it only almost gets there."""


@dataclass(frozen=True)
class Compiled:
    """Minimise x · hessian · x / 2 + gradient · x + constant, with limits − rows · x in {0} × R₊ × cones."""

    hessian: sp.csc_array
    gradient: Floats
    constant: float
    rows: sp.csr_array
    limits: Floats
    equalities: int
    """How many of the first rows are equalities."""
    cones: tuple[int, ...]
    """The sizes of the second-order cones, which take the last rows."""
    offsets: Mapping[int, int]

    @property
    def size(self) -> int:
        return len(self.gradient)

    @property
    def linear(self) -> int:
        """How many of the first rows are linear."""
        return len(self.limits) - sum(self.cones)

    def columns(self, *variables: cp.Variable) -> Indices:
        """Where the variables' entries lie in x, end to end, each column by column."""
        spans = [np.arange(self.offsets[one.id], self.offsets[one.id] + one.size) for one in variables]
        return spans[0] if len(spans) == 1 else np.concatenate([np.zeros(0, np.intp), *spans])


def compile_quadratic(cost: cp.Expression | float, constraints: Sequence[cp.Constraint]) -> Compiled:
    """A problem whose constraints are linear."""
    data, _, inverse = cp.Problem(cp.Minimize(cost), constraints).get_problem_data(cp.OSQP)
    rows, limits = sp.csr_array(sp.vstack([data["A"], data["F"]])), np.r_[data["b"], data["G"]]
    offsets, constant = data["param_prob"].var_id_to_col, inverse[-1]["offset"]
    return Compiled(sp.csc_array(data["P"]), data["q"], constant, rows, limits, len(data["b"]), (), offsets)


def compile_conic(cost: cp.Expression, constraints: Sequence[cp.Constraint]) -> Compiled:
    data, _, inverse = cp.Problem(cp.Minimize(cost), constraints).get_problem_data(cp.CLARABEL)
    hessian, dims = sp.csc_array(data.get("P", (len(data["c"]),) * 2)), data["dims"]
    offsets, constant = data["param_prob"].var_id_to_col, inverse[-1]["offset"]
    rows = sp.csr_array(data["A"])
    return Compiled(hessian, data["c"], constant, rows, data["b"], dims.zero, tuple(dims.soc), offsets)


def solve_scaled(problem: cp.Problem, kw: float) -> None:
    """Clarabel's own scaling spans four decades, so it is handed the problem in units of `kw`."""
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=dict(_CENTRAL[0]))
    data = {**data, "b": data["b"] / kw, "c": data["c"] * kw}
    if "P" in data:
        data["P"] = data["P"] * kw**2
    for options in _CENTRAL:
        answer = chain.solve_via_data(problem, data, solver_opts=dict(options))
        if "Almost" not in str(answer.status):
            break
    if "Solved" in str(answer.status):
        taken = data["A"] @ np.array(answer.x) + np.array(answer.s)
        if not within(taken, data["b"], data["b"], float(np.abs(answer.x).max(initial=1))):
            raise SolverError("the central solver's answer breaks its constraints")
    same = {name: getattr(answer, name) for name in ("status", "obj_val", "solve_time", "iterations")}
    unscaled = SimpleNamespace(x=np.array(answer.x) * kw, z=np.array(answer.z) / kw, **same)
    problem.unpack_results(unscaled, chain, inverse)


def bounds_among(rows: sp.csr_array, low: Floats, high: Floats) -> tuple[Flags, Floats, Floats]:
    """Which of low ≤ rows · x ≤ high have one entry, and the lower and upper bounds on x that those make."""
    rows.eliminate_zeros()
    single = np.diff(rows.indptr) == 1
    first = rows.indptr[:-1][single]
    ends = np.sort(np.c_[low[single], high[single]] / rows.data[first, None], axis=1)
    lower, upper = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    np.maximum.at(lower, rows.indices[first], ends[:, 0])
    np.minimum.at(upper, rows.indices[first], ends[:, 1])
    return single, lower, upper


def minimise(
    objective: cp.Expression, constraints: list[cp.Constraint], kw: float, negligible: float = 0.0
) -> float:
    """Solves a central problem, and leaves the solution in its variables. `kw` is their typical size.

    Returns how far above the optimum it may be: zero for an integer search that ended within `negligible` of
    it, and infinity for an answer that is only almost solved. Only a full proof raises `Infeasible`.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate|.* too many subexpressions")
            problem = cp.Problem(cp.Minimize(objective), constraints)
            if problem.is_mixed_integer():
                return _search(problem, negligible)
            solve_scaled(problem, kw)
    except cp.SolverError as error:
        raise SolverError(f"the central solver failed: {error}") from error
    if problem.status == cp.INFEASIBLE:
        raise Infeasible("the central problem is infeasible")
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"the central solver ended with the status {problem.status}")
    return 0.0 if problem.status == cp.OPTIMAL else np.inf


def _search(problem: cp.Problem, negligible: float) -> float:
    from peerwatt.solvers._integer import with_highs, with_scip  # No agent of the market needs these.

    linear = problem.is_lp()
    data, chain, _ = problem.get_problem_data(cp.HIGHS if linear else cp.SCIP)
    x, doubt = with_highs(data, negligible) if linear else with_scip(problem, data, chain, negligible)
    offsets = data["param_prob"].var_id_to_col
    for variable in problem.variables():
        if variable.id in offsets:  # cvxpy replaces one with a sign or with bounds.
            variable.save_value(x[offsets[variable.id] :][: variable.size].reshape(variable.shape, order="F"))
    return doubt
