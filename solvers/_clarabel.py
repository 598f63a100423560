"""Clarabel's cones, settings and statuses."""

from collections.abc import Iterable
from typing import Any

import clarabel
import numpy as np

from peerwatt.solvers._solution import Solution, SolverError


def cones(equalities: int, inequalities: int, sizes: Iterable[int] = ()) -> list[Any]:
    linear = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(inequalities)]
    return [*linear, *map(clarabel.SecondOrderConeT, sizes)]


def settings(**changes: float | str) -> Any:
    """Silent, and on one thread, so that a solve repeats bit for bit."""
    chosen = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "max_threads": 1, **changes}.items():
        setattr(chosen, name, value)
    return chosen


def run(solver: Any, *, roughly: bool = True) -> Solution:
    """Raises `SolverError` if there is no answer. One of reduced accuracy counts only `roughly`."""
    answer = solver.solve()
    status = str(answer.status).removeprefix("Almost" if roughly else "")
    if status == "Solved":
        return Solution(np.array(answer.x), answer.obj_val, np.array(answer.z))
    if status == "PrimalInfeasible":
        return Solution.none(answer.z)
    raise SolverError(f"the conic solver ended with {answer.status}")
