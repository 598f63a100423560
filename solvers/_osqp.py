"""The one module that reads OSQP's internals. tests/test_compile.py fails by name if they change.

Its Python wrapper keeps copies for derivatives and builds a report, which takes as long as a warm solve.
"""

import signal
from typing import Any

import osqp
import scipy.sparse as sp

from peerwatt.protocol._program import Floats
from peerwatt.solvers._solution import Solution

_SOLVED, _INTERRUPTED = int(osqp.SolverStatus.OSQP_SOLVED), int(osqp.SolverStatus.OSQP_SIGINT)


class WarmSolver(osqp.OSQP):  # type: ignore[misc]
    """`setup`, `update` and `warm_start` are OSQP's own. These are the calls of every round."""

    def __init__(self) -> None:
        super().__init__(algebra="builtin")

    def set_hessian(self, hessian: sp.csc_matrix) -> None:
        """It has the same pattern as before."""
        self._solver.update_data_mat(P_x=hessian.data, P_i=None, A_x=None, A_i=None)

    def set_accuracy(self, accuracy: float) -> None:
        self.settings.eps_abs = self.settings.eps_rel = accuracy
        self.raises_error(self._solver.update_settings, self.settings)

    def solve_for(self, gradient: Floats) -> Solution | None:
        """None unless OSQP calls it solved."""
        solver: Any = self._solver
        solver.update_data_vec(q=gradient, l=None, u=None)
        held = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            solver.solve()
            while (info := solver.info).status_val == _INTERRUPTED:
                signal.raise_signal(signal.SIGINT)  # Another thread took it.
                solver.solve()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, held)
        if info.status_val != _SOLVED:
            return None
        solution = solver.solution
        return Solution(solution.x.copy(), info.obj_val, solution.y)
