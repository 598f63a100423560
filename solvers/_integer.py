"""Central problems with binaries: HiGHS takes the linear ones, and SCIP the rest.

A search has a budget of nodes and never reads the clock. Each function returns its best
schedule, and how far above the optimum that may be if it was cut off, and otherwise zero.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from peerwatt.solvers._lp import highs_for
from peerwatt.solvers._solution import Infeasible, SolverError, within

SEARCH_WORK = 8_000_000
"""A search's nodes times its variables. More leaves less doubt, and keeps the user waiting."""
_SUB_SEARCHES = "mip_heuristic_run_rins", "mip_heuristic_run_rens", "mip_heuristic_run_root_reduced_cost"
MOST_FOR_SUB_SEARCHES = 20_000
"""Variables. These searches find the best schedules, but their own hundreds of nodes are not counted."""
_NOTHING_FOUND = "the central search found no schedule within its budget, nor that there is none"
_BROKEN = "the central solver's answer breaks its constraints"


def nodes_for(variables: int) -> int:
    return max(SEARCH_WORK // variables, 1)


def with_highs(data: dict[str, Any], negligible: float) -> tuple[Any, float]:
    """`data` is cvxpy's for HiGHS."""
    rows, high, size = sp.csc_array(data["A"]), data["b"], len(data["c"])
    low = np.where(np.arange(len(high)) < data["dims"].zero, high, -np.inf)
    bounds = np.full((2, size), np.inf) * [[-1], [1]]
    for side, given in enumerate((data["lower_bounds"], data["upper_bounds"])):
        bounds[side] = bounds[side] if given is None else given
    binaries = np.array(data["bool_vars_idx"], dtype=np.int32)
    bounds[:, binaries] = [[0], [1]]
    options = dict.fromkeys(_SUB_SEARCHES, size <= MOST_FOR_SUB_SEARCHES)
    gaps = {"mip_abs_gap": negligible, "mip_rel_gap": 0.0, "mip_max_nodes": nodes_for(size)}
    highs = highs_for(rows, data["c"], bounds, np.array([low, high]), **options, **gaps)
    highs.changeColsIntegrality(len(binaries), binaries, np.ones(len(binaries), np.uint8))
    _run_interruptibly(highs)
    status, info = highs.getModelStatus(), highs.getInfo()
    if status == highspy.HighsModelStatus.kInfeasible:
        raise Infeasible("the central problem is infeasible")
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        raise SolverError(_NOTHING_FOUND)
    x = np.array(highs.getSolution().col_value)
    if not within(rows @ x, low, high):
        raise SolverError(_BROKEN)
    finished = status == highspy.HighsModelStatus.kOptimal
    return x, 0.0 if finished else info.objective_function_value - info.mip_dual_bound


def _run_interruptibly(highs: Any) -> None:
    """Python sees Ctrl-C only in its main thread, so the search runs in another."""
    stop = threading.Event()
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(stop.is_set()))
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(highs.run).result()
        finally:
            stop.set()


def with_scip(problem: cp.Problem, data: dict[str, Any], chain: Any, negligible: float) -> tuple[Any, float]:
    """cvxpy gives several of SCIP's endings the same status, so SCIP itself is asked."""
    limits = {"limits/absgap": negligible, "limits/totalnodes": nodes_for(len(data["c"]))}
    answer = chain.solve_via_data(problem, data, solver_opts={"scip_params": limits})
    model = answer["model"]
    if (status := model.getStatus()) == "userinterrupt":
        raise KeyboardInterrupt
    if status == "infeasible":
        raise Infeasible("the central problem is infeasible")
    if not model.getNSols():
        raise SolverError(_NOTHING_FOUND)
    if not model.checkSol(model.getBestSol(), original=True, printreason=False):
        raise SolverError(_BROKEN)
    finished = status in ("optimal", "gaplimit")
    return answer["primal"], 0.0 if finished else model.getPrimalbound() - model.getDualbound()
