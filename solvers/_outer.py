"""Mixed-integer conic programmes by outer approximation, with HiGHS and Clarabel.

A mixed-integer linear programme proposes the binaries and gives a lower bound. The conic programme with
those binaries fixed gives a schedule, and its duals give the linear one more planes.
Limits are on passes, nodes and gaps and never on time, so a solve repeats exactly.

In the linear programme, tangent planes stand for the devices' cones and the quadratic costs. The network is
not in it at all: the duals y of a conic solve turn all its rows of one interval into the one Benders cut
y · (b − Ax) ≥ 0, from which the network's own variables cancel. That makes it several times smaller.
"""

from collections.abc import Callable

import highspy
import numpy as np
import scipy.sparse as sp

from peerwatt.protocol._program import Floats, Indices
from peerwatt.solvers._conic import ConicProgram, Objective
from peerwatt.solvers._solution import Solution, SolverError

# The root relaxation is tight and a good start is known, so sub-searches and strong branching only cost time.
_OPTIONS: dict[str, bool | float | str] = {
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
_TURNS = (-0.3, -0.1, 0.1, 0.3)  # More planes save passes, and make each one slower.
_SHIFTS = (-0.3, -0.1, -0.03, 0.03, 0.1, 0.3)
_EXTRA_PASSES = 30
"""Allowed beyond the limit while no feasible schedule is known."""


class Master:
    """`network` gives the interval of each variable that belongs to a network, and −1 for the others.

    Its columns are the programme's, one for each quadratic term, and one for each interval's network cost.
    """

    def __init__(
        self, program: ConicProgram, objective: Objective, binaries: Indices, network: Indices, gap: float
    ) -> None:
        self._program, self._size = program, len(objective.gradient)
        diagonal = objective.diagonal
        self._squared = np.flatnonzero(diagonal)
        self._curvature, self._centre = diagonal[self._squared], objective.centre[self._squared]
        hidden = (network >= 0) & (diagonal == 0)
        self._kept, self._intervals = 1.0 * ~hidden, int(network.max()) + 1
        self._hidden_cost = sp.csr_array(
            (objective.gradient[hidden], (network[hidden], np.flatnonzero(hidden))),
            (self._intervals, self._size),
        )
        self._priced = abs(self._hidden_cost).sum(axis=1) > 0
        self._row_interval = _row_intervals(program, np.where(hidden, network, -1))
        self._own_cones = self._row_interval[program.linear + program.cone_starts] < 0
        self._cone_rows, self._cone_limits = program.rows[program.linear :], program.limits[program.linear :]

        self._highs = highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in (_OPTIONS | {"mip_abs_gap": gap / 2}).items():
            if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise SolverError(f"this version of highspy rejects the option {name}. Upgrade it")
        cost = np.r_[objective.gradient * self._kept, np.ones(len(self._squared) + self._intervals)]
        high = np.where(np.r_[~hidden, np.ones(len(self._squared), bool), self._priced], np.inf, 0.0)
        low = -high
        low[binaries], high[binaries] = 0, 1
        highs.addVars(len(cost), low, high)
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        highs.changeObjectiveOffset(objective.constant - float(objective.gradient @ objective.centre))
        highs.changeColsIntegrality(
            len(binaries), binaries.astype(np.int32), np.ones(len(binaries), np.uint8)
        )
        own = np.flatnonzero(self._row_interval[: program.linear] < 0)
        self._add(program.rows[own], program.limits[own], equalities=int((own < program.equalities).sum()))
        self._touch_squares(self._centre)

    def surround(self, solution: Solution) -> None:
        """Planes at the relaxed solution and to either side, where the first proposals will fall."""
        starts = self._program.cone_starts[self._program.cone_sizes == 3]
        for turn in _TURNS:
            turned = solution.duals[self._program.linear :].copy()
            tail = (turned[starts + 1] + 1j * turned[starts + 2]) * np.exp(1j * turn)
            turned[starts + 1], turned[starts + 2] = tail.real, tail.imag
            self._cut_cones(turned)
        for shift in _SHIFTS:
            self._touch_squares(solution.x[self._squared] + shift)
        self.add_planes(solution)

    def add_planes(self, solution: Solution) -> None:
        self._cut_cones(solution.duals[self._program.linear :])
        self._cut_network(solution)
        if solution.feasible:
            self._touch_squares(solution.x[self._squared])

    def separate(self, point: Floats) -> None:
        """Cuts off a point of the linear programme wherever it lies outside a device's cone."""
        slack = self._cone_limits - self._cone_rows @ point
        outside = self._tail_norms(slack) > slack[self._program.cone_starts] + 1e-5
        self._cut_cones(-slack * np.repeat(outside, self._program.cone_sizes))
        self._touch_squares(point[self._squared])

    def solve(self, start: Floats | None) -> tuple[Floats | None, float]:
        """The best point found and the lower bound."""
        highs = self._highs
        if start is not None:
            squares = self._curvature * (start[self._squared] - self._centre) ** 2 / 2
            values = np.r_[start * self._kept, squares, self._hidden_cost @ start]
            highs.setSolution(len(values), np.arange(len(values), dtype=np.int32), values)
        highs.run()
        if highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible:
            return np.array(highs.getSolution().col_value[: self._size]), highs.getInfo().mip_dual_bound
        if start is not None:
            return None, -np.inf
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None, np.inf
        raise SolverError(f"the mixed-integer solver ended with {highs.getModelStatus().name}")

    def _cut_network(self, solution: Solution) -> None:
        rows = np.flatnonzero(self._row_interval >= 0)
        shape = self._intervals, len(solution.duals)
        duals = sp.csr_array((solution.duals[rows], (self._row_interval[rows], rows)), shape)
        costs = sp.diags_array(-1.0 * self._priced * (solution.feasible))
        planes = duals @ self._program.rows @ sp.diags_array(self._kept)
        planes = sp.hstack([planes, sp.csr_array((self._intervals, len(self._squared))), costs], format="csr")
        # An interval that has no part in a certificate of infeasibility holds only rounding errors.
        sizes = abs(planes).max(axis=1).toarray().ravel()
        used = sizes > (1e-3 * sizes.max() if not solution.feasible else 1e-4)
        scale = 1 / sizes[used]
        self._add(
            sp.csr_array(sp.diags_array(scale) @ planes[used]), scale * (duals @ self._program.limits)[used]
        )

    def _tail_norms(self, vector: Floats) -> Floats:
        squares = vector**2
        squares[self._program.cone_starts] = 0
        return np.asarray(np.sqrt(np.add.reduceat(squares, self._program.cone_starts)))

    def _cut_cones(self, direction: Floats) -> None:
        """(1, d / ‖d‖) · (b − Ax) ≥ 0 for each device's cone whose part d of the direction is not zero."""
        program, norms = self._program, self._tail_norms(direction)
        used = self._own_cones & (norms > 1e-5)
        normal = direction / np.repeat(np.where(used, norms, 1.0), program.cone_sizes)
        normal[program.cone_starts] = 1.0
        planes = sp.csr_array((normal, np.arange(len(normal)), np.r_[program.cone_starts, len(normal)]))[used]
        self._add(planes @ self._cone_rows, planes @ self._cone_limits)

    def _touch_squares(self, at: Floats) -> None:
        count, slope = len(at), self._curvature * (at - self._centre)
        rows, columns = np.tile(np.arange(count), 2), np.r_[self._squared, self._size + np.arange(count)]
        planes = sp.csr_array((np.r_[slope, -np.ones(count)], (rows, columns)), (count, self._size + count))
        self._add(planes, slope * (at + self._centre) / 2)

    def _add(self, rows: sp.csr_array, limits: Floats, equalities: int = 0) -> None:
        low = np.where(np.arange(len(limits)) < equalities, limits, -np.inf)
        self._highs.addRows(len(limits), low, limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def _row_intervals(program: ConicProgram, network: Indices) -> Indices:
    """The interval of each row that holds a network's variable, or is in a cone that does. Otherwise −1."""
    entries = program.rows.tocoo()
    intervals = np.full(entries.shape[0], -1, dtype=np.intp)
    np.maximum.at(intervals, entries.row, network[entries.col])
    of_cones = np.maximum.reduceat(intervals[program.linear :], program.cone_starts)
    intervals[program.linear :] = np.repeat(of_cones, program.cone_sizes)
    return intervals


def search(
    master: Master,
    binaries: Indices,
    relaxed: Solution,
    complete: Callable[[Floats], Solution],
    gap: float,
    passes: int,
) -> tuple[Solution, float]:
    """The best solution found, and a lower bound. `complete` solves with the binaries given."""
    bound = -np.inf if relaxed.rough else relaxed.cost
    master.surround(relaxed)
    best = Solution.none()
    proposal, tried = np.ceil(relaxed.x[binaries] - 1e-3).clip(0, 1), set()
    for number in range(passes + _EXTRA_PASSES):
        tried.add(proposal.astype(bool).tobytes())
        solution = complete(proposal)
        if solution.cost < best.cost:
            best = solution
        if best.feasible and (best.cost - bound <= gap or number >= passes):
            break
        master.add_planes(solution)
        point, master_bound = master.solve(best.x if best.feasible else None)
        bound = max(bound, min(master_bound, best.cost))
        if point is None:
            return best, bound
        proposal = np.round(point[binaries])
        if best.feasible and (best.cost - bound <= gap or proposal.astype(bool).tobytes() in tried):
            break
        master.separate(point)
    if not best.feasible:
        raise SolverError("the mixed-integer solve found no schedule within its passes")
    return best, bound
