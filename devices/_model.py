"""What every device is to a solver: an injection, a cost and constraints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from peerwatt.protocol._program import Floats
from peerwatt.schema._values import Record

if TYPE_CHECKING:
    import cvxpy as cp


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


def value_of(quantity: cp.Expression | Floats | float) -> Floats:
    """A model's injection, cost or state at its decisions' present values."""
    return np.asarray(getattr(quantity, "value", quantity), dtype=float)


class DeviceRecord(Record):
    cost: float
    columns: dict[str, list[float]]


def device_record(model: DeviceModel) -> DeviceRecord:
    """The model at its decisions' present values."""
    columns = {"p_kw": model.p, "q_kvar": model.q, **model.decisions, **model.states}
    values = {name: value_of(quantity).tolist() for name, quantity in columns.items()}
    return DeviceRecord(cost=float(value_of(model.cost)), columns=values)


def set_idle(model: DeviceModel) -> None:
    for name, variable in model.decisions.items():
        variable.value = model.idle.get(name, np.zeros(variable.shape))


def previous(x: cp.Expression, initial: float) -> cp.Expression:
    """Each interval's value in the interval before."""
    import scipy.sparse as sp

    return sp.eye_array(x.size, k=-1, format="csc") @ x + initial * (np.arange(x.size) == 0)


def as_share(soc: float) -> float:
    """Without the solver's rounding."""
    return min(max(round(float(soc), 6), 0.0), 1.0)
