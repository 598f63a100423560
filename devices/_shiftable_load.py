"""A load that can run earlier or later."""

from typing import ClassVar

import numpy as np
from pydantic import NonNegativeFloat

from peerwatt.devices._device import Device, Power, Reach
from peerwatt.devices._model import DeviceModel, previous
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.schema._rules import Finding, Findings, Rules, first_excess
from peerwatt.schema._values import Horizon, Series, peak, spread


class ShiftableLoad(Device):
    """Demand that may run earlier or later. Its energy over the horizon stays the same."""

    kw: Series
    """Demand when nothing is shifted."""
    min_kw: Series = 0.0
    """Least demand."""
    max_kw: Series
    """Most demand."""
    shift_cost: NonNegativeFloat = 0.0
    """Cost of each kWh moved to another interval."""
    max_shift_kwh: NonNegativeFloat | None = None
    """How far it may get behind or ahead. By default there is no limit."""
    kvar_per_kw: float = 0.0
    """Its reactive demand as a share of its active one."""

    cost_group = "flexible"

    def _within_limits(self, _: object) -> Findings:
        for low, high in ((0, self.min_kw), (self.min_kw, self.kw), (self.kw, self.max_kw)):
            if excess := first_excess(low, high):
                yield Finding((), f"0 ≤ min_kw ≤ kw ≤ max_kw does not hold{excess[2]}", "Widen its limits")
                return

    rules: ClassVar[Rules] = (_within_limits,)

    def model(self, horizon: Horizon) -> DeviceModel:
        """p = −(demand + raised − lowered), between its limits, at a cost of h · shift_cost · lowered.

        The backlog, Σ h · (lowered − raised) so far, stays within ±max_shift_kwh, and each period clears it.
        """
        import cvxpy as cp

        intervals, hours = horizon.intervals, horizon.hours
        kw, low, high = (spread(series, intervals) for series in (self.kw, self.min_kw, self.max_kw))
        raised, lowered, backlog = (cp.Variable(intervals) for _ in range(3))
        constraints = [
            raised >= 0,
            raised <= high - kw,
            lowered >= 0,
            lowered <= kw - low,
            backlog == previous(backlog, 0.0) + hours * (lowered - raised),
            backlog[-1] == 0,
        ]
        if horizon.period < intervals:
            constraints.append(backlog[horizon.period - 1 : -1 : horizon.period] == 0)
        if self.max_shift_kwh is not None:
            constraints += [backlog <= self.max_shift_kwh, backlog >= -self.max_shift_kwh]
        decisions = {"raised_kw": raised, "lowered_kw": lowered, "backlog_kwh": backlog}
        p = lowered - raised - kw
        return DeviceModel(
            p=p,
            q=self.kvar_per_kw * p,
            cost=hours * self.shift_cost * cp.sum(lowered),
            constraints=constraints,
            decisions=decisions,
            idle={name: np.zeros(intervals) for name in decisions},
        )

    def operate(self, horizon: Horizon, plan: SetPoints, home: Home, before: State) -> Operation:
        """It keeps as near to the planned backlog as it can. What is left of one is made up the next day."""
        hours, backlog = horizon.hours, before.get("backlog_kwh", 0.0)
        kw, low, high = (spread(series, horizon.intervals) for series in (self.kw, self.min_kw, self.max_kw))
        demand = np.zeros_like(kw)
        for at, aim in enumerate(plan["backlog_kwh"] if plan else 0 * kw):
            wanted = min(kw[at] + (backlog - aim) / hours, max(-home.least_kw[at], kw[at]))
            demand[at] = min(max(wanted, low[at]), high[at])
            backlog += hours * (kw[at] - demand[at])
        cost = hours * self.shift_cost * float((kw - demand).clip(min=0).sum())
        return Operation(-demand, cost, {"backlog_kwh": backlog})

    def kw_range(self, horizon: Horizon) -> tuple[Power, Power]:
        return np.negative(self.max_kw), np.negative(self.min_kw)

    def reach(self) -> Reach:
        return Reach(drawn=peak(self.max_kw))

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return np.negative(self.kw), np.multiply(-self.kvar_per_kw, self.kw)
