"""Mixed-integer conic programmes by outer approximation, with HiGHS and Clarabel.

A mixed-integer linear programme proposes the binaries and gives a lower bound. The conic programme with
those binaries fixed gives a schedule, and its duals give the linear one more planes.
Limits are on passes, nodes and gaps and never on time, so a solve repeats exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from peerwatt.agents._microgrids.conic import Indices, Objective, Solution
from peerwatt.agents._microgrids.master import Master
from peerwatt.agents._qp import SolverError
from peerwatt.protocol._program import Floats

_EXTRA_PASSES = 30
"""Allowed beyond the limit while no feasible schedule is known."""


@dataclass(frozen=True)
class Search:
    x: Floats | None
    """The best point found. None if there is none."""
    bound: float


def search(
    master: Master,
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
    master.surround(relaxed)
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
