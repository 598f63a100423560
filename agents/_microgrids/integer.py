"""Mixed-integer conic programmes by outer approximation, with HiGHS and Clarabel.

A mixed-integer linear programme, in which tangent planes stand for the cones, proposes the binaries and
gives a lower bound. The conic programme with those binaries fixed gives a schedule, and its duals give
more planes. Limits are on passes, nodes and gaps and never on time, so a solve repeats exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import highspy
import numpy as np
import scipy.sparse as sp

from peerwatt.agents._microgrids.conic import ConicProgram, Indices, Objective, Solution
from peerwatt.agents._qp import SolverError
from peerwatt.protocol._program import Floats

# The root relaxation is tight and a good start is known, so sub-searches and strong branching only cost time.
_OPTIONS = {
    "output_flag": False,
    "parallel": "off",
    "mip_max_nodes": 200,
    "mip_rel_gap": 0.0,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
}
_EXTRA_PASSES = 30
"""Allowed beyond the limit while no feasible schedule is known."""


@dataclass(frozen=True)
class Search:
    x: Floats | None
    """The best point found. None if there is none."""
    bound: float


def search(
    program: ConicProgram,
    objective: Objective,
    binaries: Indices,
    relaxed: Solution,
    complete: Callable[[Floats], Solution],
    gap: float,
    passes: int,
) -> Search:
    """`complete` solves with the binaries fixed at the given values. `gap` is absolute."""
    assert relaxed.x is not None
    bound = objective(relaxed.x)
    master = _Master(program, objective, binaries, gap)
    master.add_planes(relaxed)
    best, best_value = None, np.inf
    proposal, tried = np.ceil(relaxed.x[binaries] - 1e-3).clip(0, 1), set()
    for number in range(passes + _EXTRA_PASSES):
        tried.add(proposal.astype(bool).tobytes())
        solution = complete(proposal)
        if solution.x is not None and objective(solution.x) < best_value:
            best, best_value = solution.x, objective(solution.x)
        if best is not None and (best_value - bound <= gap or number >= passes):
            break
        master.add_planes(solution)
        point, master_bound = master.solve(best)
        bound = max(bound, min(master_bound, best_value))
        if point is None:
            return Search(best, bound)
        proposal = np.round(point[binaries])
        if best is not None and (best_value - bound <= gap or proposal.astype(bool).tobytes() in tried):
            break
        master.separate(point)
    if best is None:
        raise SolverError("the mixed-integer solve found no schedule within its passes")
    return Search(best, bound)


class _Master:
    """The linear programme. Its further columns bound the quadratic cost's terms, one for each variable."""

    def __init__(self, program: ConicProgram, objective: Objective, binaries: Indices, gap: float) -> None:
        self._program, self._size = program, len(objective.gradient)
        diagonal = objective.hessian.diagonal()
        assert (objective.hessian - sp.diags_array(diagonal)).count_nonzero() == 0
        self._squared = np.flatnonzero(diagonal)
        self._curvature, self._centre = diagonal[self._squared], objective.centre[self._squared]
        self._cone_rows, self._cone_limits = program.rows[program.linear :], program.limits[program.linear :]

        self._highs = highs = highspy.Highs()
        for name, value in (_OPTIONS | {"mip_abs_gap": gap / 2}).items():
            highs.setOptionValue(name, value)
        cost = np.r_[objective.gradient, np.ones(len(self._squared))]
        low, high = np.full(len(cost), -np.inf), np.full(len(cost), np.inf)
        low[binaries], high[binaries], low[self._size :] = 0, 1, 0
        highs.addVars(len(cost), low, high)
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        highs.changeObjectiveOffset(objective.constant - objective.gradient @ objective.centre)
        highs.changeColsIntegrality(
            len(binaries), binaries.astype(np.int32), np.ones(len(binaries), np.uint8)
        )
        limits = program.limits[: program.linear]
        self._add(program.rows[: program.linear], limits, equalities=program.equalities)
        for axis in (1, 2):
            for sign in (1.0, -1.0):
                direction = np.zeros(len(self._cone_limits))
                direction[(program.cone_starts + axis)[program.cone_sizes > axis]] = sign
                self._cut(direction)

    def add_planes(self, solution: Solution) -> None:
        self._cut(solution.cone_duals)
        if solution.x is not None:
            for offset in (0.0, -0.03, 0.03, -0.1, 0.1, -0.3, 0.3):
                self._touch_squares(solution.x[self._squared] + offset)

    def separate(self, point: Floats) -> None:
        """Cuts off a point of the linear programme wherever it lies outside a cone."""
        slack = self._cone_limits - self._cone_rows @ point
        outside = self._tail_norms(slack) > slack[self._program.cone_starts] + 1e-6
        self._cut(-slack * np.repeat(outside, self._program.cone_sizes))
        self._touch_squares(point[self._squared])

    def solve(self, start: Floats | None) -> tuple[Floats | None, float]:
        """The best point found and the lower bound."""
        highs = self._highs
        if start is not None:
            values = np.r_[start, self._curvature * (start[self._squared] - self._centre) ** 2 / 2]
            highs.setSolution(len(values), np.arange(len(values), dtype=np.int32), values)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None, np.inf
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            if start is None:
                raise SolverError(f"the mixed-integer solver ended with {highs.getModelStatus().name}")
            return None, -np.inf
        return np.array(highs.getSolution().col_value[: self._size]), highs.getInfo().mip_dual_bound

    def _tail_norms(self, vector: Floats) -> Floats:
        squares = vector**2
        squares[self._program.cone_starts] = 0
        return np.asarray(np.sqrt(np.add.reduceat(squares, self._program.cone_starts)))

    def _cut(self, direction: Floats) -> None:
        """(1, d / ‖d‖) · (b − Ax) ≥ 0 for each cone whose part d of the direction is not zero."""
        program, norms = self._program, self._tail_norms(direction)
        used = norms > 1e-7
        normal = direction / np.repeat(np.where(used, norms, 1.0), program.cone_sizes)
        normal[program.cone_starts] = 1.0
        planes = sp.csr_array((normal, np.arange(len(normal)), np.r_[program.cone_starts, len(normal)]))[used]
        self._add(planes @ self._cone_rows, planes @ self._cone_limits)

    def _touch_squares(self, at: Floats) -> None:
        count, slope = len(at), self._curvature * (at - self._centre)
        rows, columns = np.tile(np.arange(count), 2), np.r_[self._squared, self._size + np.arange(count)]
        shape = count, self._size + count
        planes = sp.csr_array((np.r_[slope, -np.ones(count)], (rows, columns)), shape=shape)
        self._add(planes, slope * (at + self._centre) / 2)

    def _add(self, rows: sp.csr_array, limits: Floats, equalities: int = 0) -> None:
        low = np.where(np.arange(len(limits)) < equalities, limits, -np.inf)
        self._highs.addRows(len(limits), low, limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
