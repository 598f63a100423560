"""A load that draws more as the price falls."""

from typing import ClassVar

import numpy as np
from pydantic import NonNegativeFloat

from peerwatt.devices._device import Device, Power, Reach
from peerwatt.devices._model import DeviceModel
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.schema._rules import KW_RANGE, Rules
from peerwatt.schema._values import Horizon, Series, peak, spread


class FlexibleLoad(Device):
    min_kw: Series = 0.0
    """Least demand."""
    max_kw: Series
    """Most demand."""
    utility_linear: Series
    """Utility an hour is utility_linear × kW − utility_quadratic × kW²."""
    utility_quadratic: NonNegativeFloat = 0.0
    """See `utility_linear`."""

    cost_group = "flexible"
    rules: ClassVar[Rules] = KW_RANGE

    def model(self, horizon: Horizon) -> DeviceModel:
        """p = −d, with min ≤ d ≤ max at a cost of h · (utility_quadratic · d² − utility_linear · d)."""
        import cvxpy as cp

        demand = cp.Variable(horizon.intervals)
        low = spread(self.min_kw, horizon.intervals)
        cost = -horizon.hours * spread(self.utility_linear, horizon.intervals) @ demand
        if self.utility_quadratic:
            cost += horizon.hours * self.utility_quadratic * cp.sum_squares(demand)
        return DeviceModel(
            p=-demand,
            q=np.zeros(horizon.intervals),
            cost=cost,
            constraints=[demand >= low, demand <= spread(self.max_kw, horizon.intervals)],
            decisions={"demand_kw": demand},
            idle={"demand_kw": low},
        )

    def operate(self, horizon: Horizon, plan: SetPoints, home: Home, before: State) -> Operation:
        utility = spread(self.utility_linear, horizon.intervals)
        wanted = plan["p_kw"] if plan else home.best(utility, self.utility_quadratic)
        kw = np.clip(home.allowed(wanted), *self.kw_range(horizon))
        return Operation(kw, horizon.hours * float((utility + self.utility_quadratic * kw) @ kw))

    def kw_range(self, horizon: Horizon) -> tuple[Power, Power]:
        return np.negative(self.max_kw), np.negative(self.min_kw)

    def reach(self) -> Reach:
        return Reach(drawn=peak(self.max_kw))

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return np.negative(self.min_kw), 0.0

    def typical_price(self) -> float:
        return peak(self.utility_linear)

    def free_kw(self) -> Power:
        return np.negative(self.max_kw)

    def jumps(self) -> bool:
        return not self.utility_quadratic and self.min_kw != self.max_kw
