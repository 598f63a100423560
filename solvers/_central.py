"""Solves a central problem whose variables and rows are all in kW, whatever the market's size."""

import warnings

import cvxpy as cp

from peerwatt.solvers._compile import solve_scaled
from peerwatt.solvers._solution import Infeasible, SolverError


def minimise(objective: cp.Expression, constraints: list[cp.Constraint], kw: float) -> None:
    """Leaves the solution in the variables. `kw` is their typical size."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            if problem.is_mixed_integer():
                problem.solve(cp.SCIP, scip_params={"limits/gap": 1e-4, "limits/time": 300})
            else:
                solve_scaled(problem, kw)
    except cp.SolverError as error:
        raise SolverError(f"the central solver failed: {error}") from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise Infeasible("the central problem is infeasible")
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"the central problem is {problem.status.replace('_', ' ')}")
