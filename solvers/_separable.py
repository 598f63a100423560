"""A linear programme plus squares of single columns, whose costs change from solve to solve, for Clarabel."""

import clarabel
import numpy as np
import scipy.sparse as sp

from peerwatt.protocol._program import Floats
from peerwatt.solvers import _clarabel
from peerwatt.solvers._solution import Solution

_TOLERANCES = dict.fromkeys(("tol_feas", "tol_gap_rel", "tol_gap_abs"), 1e-9)


class SeparableProgramme:
    """Bounds are [2, columns or rows]. Columns and rows should be near one in units of `unit`."""

    def __init__(self, matrix: sp.csc_array, bounds: Floats, row_bounds: Floats, unit: float) -> None:
        rows = sp.vstack([matrix, sp.eye_array(matrix.shape[1])], format="csr")
        low, high = np.c_[row_bounds, bounds] / unit
        equal = high - low <= 1e-12
        below, above = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
        self._rows = sp.vstack([rows[equal], rows[below], -rows[above]], format="csc")
        self._limits, self._unit = np.r_[high[equal], high[below], -low[above]], unit
        self._cones = _clarabel.cones(int(equal.sum()), int(below.sum() + above.sum()))

    def solve(self, linear: Floats, squares: Floats) -> Solution:
        """Minimises linear · x + squares · x² / 2."""
        places = np.arange(len(squares) + 1)
        hessian = sp.csc_array((self._unit * squares, places[:-1], places))
        settings = _clarabel.settings(direct_solve_method="qdldl", **_TOLERANCES)
        solver = clarabel.DefaultSolver(hessian, linear, self._rows, self._limits, self._cones, settings)
        found = _clarabel.run(solver, self._rows, self._limits)
        return Solution(self._unit * found.x, self._unit * found.cost, found.duals, found.feasible)
