"""Solves a central problem whose variables and rows are all in kW, whatever the market's size."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np


class NoOptimum(Exception):
    """The central problem is infeasible, or its solver failed."""


class InfeasibleMarket(NoOptimum):
    pass


def minimise(objective: cp.Expression, constraints: list[cp.Constraint], kw: float) -> None:
    """Leaves the solution in the variables. `kw` is their typical size."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            if problem.is_mixed_integer():
                problem.solve(cp.SCIP, scip_params={"limits/gap": 1e-4, "limits/time": 300})
            else:
                _solve_scaled(problem, kw)
    except cp.SolverError as error:
        raise NoOptimum(f"the central solver failed: {error}") from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise InfeasibleMarket("the central problem is infeasible")
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise NoOptimum(f"the central problem is {problem.status.replace('_', ' ')}")


def _solve_scaled(problem: cp.Problem, kw: float) -> None:
    """Clarabel's own scaling spans four decades, so it is handed the problem in units of `kw`."""
    options = {"tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7}
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=options)
    data = {**data, "b": data["b"] / kw, "c": data["c"] * kw}
    if "P" in data:
        data["P"] = data["P"] * kw**2
    answer = chain.solve_via_data(problem, data, solver_opts=options)
    same = {name: getattr(answer, name) for name in ("status", "obj_val", "solve_time", "iterations")}
    unscaled = SimpleNamespace(x=np.array(answer.x) * kw, z=np.array(answer.z) / kw, **same)
    problem.unpack_results(unscaled, chain, inverse)
