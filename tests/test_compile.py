"""What we read of cvxpy's and OSQP's internals. After an upgrade, mend the one module that these name."""

import cvxpy as cp
import numpy as np
import osqp
import pytest
import scipy.sparse as sp

from peerwatt.solvers._compile import compile_conic, compile_quadratic, solve_scaled
from peerwatt.solvers._osqp import WarmSolver

CHANGED = f"cvxpy {cp.__version__} lays out compiled problems in another way: mend solvers/_compile.py"


@pytest.mark.parametrize("compiler", [compile_quadratic, compile_conic])
def test_a_compiled_problem_is_the_problem_that_was_written(compiler):
    x, y = cp.Variable((2, 2)), cp.Variable(3)
    cost = cp.sum_squares(y) + cp.sum(cp.multiply(np.array([[1, 2], [3, 4]]), x)) + 7
    constraints = [x[0, 1] + 2 * y[2] == 1, x[1, 0] <= 5]
    if compiler is compile_conic:
        constraints.append(cp.SOC(x[0, 0], y[:2]))
    x.value, y.value = np.array([[9.0, -3], [1, 2]]), np.array([3.0, 4, 6])
    try:
        problem = compiler(cost, constraints)
        point = np.zeros(problem.size)
        point[problem.columns(x, y)] = np.r_[x.value.ravel(order="F"), y.value]
    except (KeyError, AttributeError, TypeError) as error:
        pytest.fail(f"{CHANGED} ({error!r})")
    value = point @ problem.hessian @ point / 2 + problem.gradient @ point + problem.constant
    slack = problem.limits - problem.rows @ point
    assert value == pytest.approx(cost.value), CHANGED
    assert (problem.equalities, problem.linear) == (1, 2), CHANGED
    assert [abs(slack[0]), *slack[1:]] == pytest.approx([8, 4, 9, 3, 4][: len(slack)]), CHANGED
    assert problem.cones == ((3,) if compiler is compile_conic else ()), CHANGED


def test_a_scaled_solve_gives_back_values_and_duals_in_the_original_units():
    x = cp.Variable()
    least = x >= 3000
    solve_scaled(cp.Problem(cp.Minimize(cp.square(x) / 1e6), [least]), kw=1000)
    assert (x.value, least.dual_value) == pytest.approx((3000, 0.006), rel=1e-5), CHANGED


def test_our_calls_of_osqp_give_the_bits_of_its_own():
    random, (ours, theirs) = np.random.default_rng(0), (WarmSolver(), osqp.OSQP(algebra="builtin"))
    rows, hessian = sp.csc_matrix(random.normal(size=(8, 5))), sp.eye(5, format="csc")
    for solver in (ours, theirs):
        settings = {"verbose": False, "adaptive_rho_interval": 50}
        solver.setup(hessian.copy(), np.zeros(5), rows, -np.ones(8), np.ones(8), **settings)
    for accuracy in (1e-2, 1e-8, 1e-4):
        hessian.data, gradient = random.uniform(0.5, 2, 5), random.normal(size=5) * 3
        theirs.update(Px=hessian.data)
        theirs.update(q=gradient)
        theirs.update_settings(eps_abs=accuracy, eps_rel=accuracy)
        ours.set_hessian(hessian)
        ours.set_accuracy(accuracy)
        found, wanted = ours.solve_for(gradient), theirs.solve(raise_error=True)
        assert (found.x.tolist(), found.cost) == (wanted.x.tolist(), wanted.info.obj_val), "solvers/_osqp.py"
