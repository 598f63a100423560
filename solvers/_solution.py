"""What every solver hands back."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from peerwatt.protocol._program import Floats

_ROUGH = "the solver came only near an answer"


class SolverError(Exception):
    """The solver gave no usable answer."""


class Infeasible(SolverError):
    """No point meets the constraints."""


@dataclass(frozen=True)
class Solution:
    x: Floats
    cost: float
    """The objective, in which constant terms may be missing."""
    duals: Floats
    """One a row, where a caller needs them. For an infeasible problem, the certificate."""
    feasible: bool = True
    rough: bool = False
    """The solver only almost got there. That may guide a search, but bounds nothing and proves nothing."""

    @classmethod
    def none(cls, certificate: ArrayLike = ()) -> Self:
        return cls(np.zeros(0), np.inf, np.asarray(certificate, dtype=float), feasible=False)

    def required(self, reason: str = "") -> Self:
        """Itself, if it is feasible."""
        if not self.feasible:
            raise SolverError(_ROUGH) if self.rough else Infeasible(reason)
        return self

    def certain(self) -> Self:
        if self.rough:
            raise SolverError(_ROUGH)
        return self


def within(values: Floats, low: Floats, high: Floats, unit: float = 1.0) -> bool:
    """Whether an answer keeps its constraints, by a margin far beyond any solver's tolerance."""
    nearest = np.minimum(np.maximum(values, low), high)
    return bool((np.abs(values - nearest) <= 1e-3 * (unit + np.abs(nearest))).all())
