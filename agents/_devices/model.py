"""What every device is to a solver: an injection, a cost and constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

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
    states: Mapping[str, cp.Expression] = field(default_factory=dict)
    """Further columns of `devices.csv` that follow from the decisions."""
    exclusive: tuple[cp.Variable, cp.Variable] | None = None
    """Two non-negative decisions of which at most one may be positive in an interval."""
    exclusive_max_kw: tuple[float, float] = (1e5, 1e5)
    """Upper bounds on those two."""


def with_reactive_range(model: DeviceModel, low: float, high: float, intervals: int) -> DeviceModel:
    """Lets a device choose its reactive power, low ≤ q ≤ high. Idle, it stays nearest to zero."""
    idle = np.full(intervals, np.clip(0.0, low, high))
    if low == high:
        return replace(model, q=idle)
    q = cp.Variable(intervals)
    return replace(
        model,
        q=q,
        constraints=[*model.constraints, q >= low, q <= high],
        decisions={**model.decisions, "reactive_kvar": q},
        idle={**model.idle, "reactive_kvar": idle},
    )


def value_of(quantity: cp.Expression | Floats | float) -> Floats:
    """A model's injection, cost or state at its decisions' present values."""
    return np.asarray(quantity.value if isinstance(quantity, cp.Expression) else quantity, dtype=float)


def device_record(model: DeviceModel) -> dict[str, Any]:
    """The model at its decisions' present values, as plain data."""
    columns = {"p_kw": model.p, "q_kvar": model.q, **model.decisions, **model.states}
    return {
        "cost": float(value_of(model.cost)),
        "columns": {name: value_of(quantity).tolist() for name, quantity in columns.items()},
    }


def set_idle(model: DeviceModel) -> None:
    for name, variable in model.decisions.items():
        variable.value = model.idle.get(name, np.zeros(variable.shape))
