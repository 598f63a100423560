"""What every device is to a solver: an injection, a cost and constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import cvxpy as cp

from peerwatt.protocol._program import Floats


@dataclass(frozen=True)
class DeviceModel:
    """A device over the whole horizon. Generation is positive; `cost` is a convex quadratic in money.

    Every variable is in kW, kvar or kWh, has one entry an interval, and is listed in `decisions`. They
    are stored in `devices.csv` under those names, which lets `verify` recompute all the rest.
    """

    p: cp.Expression | Floats
    q: cp.Expression | Floats
    cost: cp.Expression | float = 0.0
    constraints: Sequence[cp.Constraint] = ()
    decisions: Mapping[str, cp.Variable] = field(default_factory=dict)
    idle: Mapping[str, Floats] = field(default_factory=dict)
    """The decisions when nobody steers the device."""
    exclusive: tuple[cp.Variable, cp.Variable] | None = None
    """Two non-negative decisions of which at most one may be positive in an interval."""
