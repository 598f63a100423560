"""A load that must be served, or that can be shed at a price."""

from typing import ClassVar

import numpy as np

from peerwatt.devices._device import Device, Power, Reach
from peerwatt.devices._model import DeviceModel
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.schema._rules import Rules, not_negative
from peerwatt.schema._values import Horizon, Series, peak, spread


class Load(Device):
    kw: Series
    """Demand."""
    kvar: Series = 0.0
    """Reactive demand. Shedding cuts it in proportion."""
    shed_price: Series | None = None
    """Cost of a kWh not served. Left out, the load must be served."""

    cost_group = "load"
    rules: ClassVar[Rules] = (
        not_negative(
            "kw",
            "Give generation as pv, wind or a generator. For a signed net meter, name the column twice with "
            "at_least = 0: as a load, and as pv with scale = -1",
        ),
        not_negative("shed_price"),
    )

    def model(self, horizon: Horizon) -> DeviceModel:
        """p = shed − demand, with 0 ≤ shed ≤ demand at a cost of h · shed_price · shed."""
        import cvxpy as cp

        kw, kvar = spread(self.kw, horizon.intervals), spread(self.kvar, horizon.intervals)
        if self.shed_price is None:
            return DeviceModel(p=-kw, q=-kvar)
        shed = cp.Variable(horizon.intervals)
        kvar_per_kw = np.divide(kvar, kw, out=np.zeros_like(kw), where=kw > 0)
        return DeviceModel(
            p=shed - kw,
            q=cp.multiply(kvar_per_kw, shed) - kvar if kvar.any() else -kvar,
            cost=horizon.hours * spread(self.shed_price, horizon.intervals) @ shed,
            constraints=[shed >= 0, shed <= np.maximum(kw, 0)],
            decisions={"shed_kw": shed},
            idle={"shed_kw": np.zeros_like(kw)},
        )

    def operate(self, horizon: Horizon, plan: SetPoints, home: Home, before: State) -> Operation:
        kw = spread(self.kw, horizon.intervals)
        if self.shed_price is None or plan is None:
            return Operation(-kw)
        shed = plan["shed_kw"].clip(0, kw)
        return Operation(shed - kw, horizon.hours * float(spread(self.shed_price, len(kw)) @ shed))

    def kw_range(self, horizon: Horizon) -> tuple[Power, Power]:
        return np.negative(self.kw), np.negative(self.kw) if self.shed_price is None else 0.0

    def reach(self) -> Reach:
        return Reach(drawn=peak(self.kw))

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return np.negative(self.kw), np.negative(self.kvar)

    def free_kw(self) -> Power:
        return np.negative(self.kw)

    def jumps(self) -> bool:
        return self.shed_price is not None
