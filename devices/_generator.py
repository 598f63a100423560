"""A generator with a convex cost."""

from typing import ClassVar

import numpy as np
from pydantic import NonNegativeFloat

from peerwatt.devices._device import Device, Power, Reach
from peerwatt.devices._model import DeviceModel
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.schema._rules import KW_RANGE, Rules, at_most
from peerwatt.schema._values import Horizon, Series, peak, spread


class Generator(Device):
    min_kw: Series = 0.0
    """Least output."""
    max_kw: Series
    """Most output."""
    min_kvar: float = 0.0
    """Least reactive output."""
    max_kvar: float = 0.0
    """Most reactive output."""
    cost_quadratic: NonNegativeFloat = 0.0
    """Cost an hour is cost_quadratic × kW² + cost_linear × kW + cost_fixed."""
    cost_linear: Series = 0.0
    """See `cost_quadratic`."""
    cost_fixed: float = 0.0
    """See `cost_quadratic`."""

    cost_group = "generator"
    rules: ClassVar[Rules] = (*KW_RANGE, at_most("min_kvar", "max_kvar"))

    def model(self, horizon: Horizon) -> DeviceModel:
        """min ≤ p ≤ max at a cost of h · (cost_quadratic · p² + cost_linear · p + cost_fixed)."""
        import cvxpy as cp

        output = cp.Variable(horizon.intervals)
        low = spread(self.min_kw, horizon.intervals)
        cost = horizon.hours * spread(self.cost_linear, horizon.intervals) @ output
        if self.cost_quadratic:
            cost += horizon.hours * self.cost_quadratic * cp.sum_squares(output)
        if self.cost_fixed:
            cost += horizon.hours * horizon.intervals * self.cost_fixed
        return DeviceModel(
            p=output,
            q=np.zeros(horizon.intervals),
            cost=cost,
            constraints=[output >= low, output <= spread(self.max_kw, horizon.intervals)],
            decisions={"output_kw": output},
            idle={"output_kw": low},
        )

    def operate(self, horizon: Horizon, plan: SetPoints, home: Home, before: State) -> Operation:
        linear = spread(self.cost_linear, horizon.intervals)
        wanted = plan["p_kw"] if plan else home.best(linear, self.cost_quadratic)
        kw = np.clip(home.allowed(wanted), self.min_kw, self.max_kw)
        hourly = (linear + self.cost_quadratic * kw) * kw + self.cost_fixed
        return Operation(kw, horizon.hours * float(hourly.sum()))

    def kw_range(self, horizon: Horizon) -> tuple[Power, Power]:
        return self.min_kw, self.max_kw

    def reach(self) -> Reach:
        return Reach(delivered=peak(self.max_kw))

    def kvar_range(self) -> tuple[float, float]:
        return self.min_kvar, self.max_kvar

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return self.min_kw, np.clip(0.0, self.min_kvar, self.max_kvar)

    def typical_price(self) -> float:
        return peak(self.cost_linear) or self.cost_quadratic * peak(self.max_kw)

    def jumps(self) -> bool:
        return not self.cost_quadratic and self.min_kw != self.max_kw
