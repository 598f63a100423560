"""Clarabel's cones, settings and statuses."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from peerwatt.protocol._program import Floats
from peerwatt.solvers._solution import Solution, SolverError, within


def cones(equalities: int, inequalities: int, sizes: Iterable[int] = ()) -> list[Any]:
    linear = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(inequalities)]
    return [*linear, *map(clarabel.SecondOrderConeT, sizes)]


def settings(**changes: float | str) -> Any:
    """Silent, and on one thread, so that a solve repeats bit for bit."""
    chosen = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "max_threads": 1, **changes}.items():
        setattr(chosen, name, value)
    return chosen


def run(solver: Any, rows: sp.sparray, limits: Floats, *, roughly: bool = True) -> Solution:
    """Raises `SolverError` if there is no sound answer. One of reduced accuracy counts only `roughly`."""
    answer = solver.solve()
    status = str(answer.status).removeprefix("Almost" if roughly else "")
    rough = status != str(answer.status)
    if status == "Solved":
        x = np.array(answer.x)
        # Clarabel's slacks always lie in their cones, so only the equations are checked.
        if not within(rows @ x + np.array(answer.s), limits, limits):
            raise SolverError("the conic solver's answer breaks its own constraints")
        return Solution(x, min(answer.obj_val, answer.obj_val_dual), np.array(answer.z), rough=rough)
    if status == "PrimalInfeasible":
        return replace(Solution.none(answer.z), rough=rough)
    raise SolverError(f"the conic solver ended with {answer.status}")
