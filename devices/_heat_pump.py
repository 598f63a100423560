"""A heat pump that serves a heat demand, directly or through a thermal store."""

from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, NonNegativeFloat

from peerwatt.devices._device import Device, Power, Reach
from peerwatt.devices._model import DeviceModel, as_share, previous
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.protocol._program import Floats
from peerwatt.schema._rules import Finding, Findings, Rules, not_negative
from peerwatt.schema._values import HasHorizon, Horizon, Series, Share, peak, spread


class HeatPump(Device):
    heat_kw: Series
    """Heat demand, which must be met."""
    cop: Series
    """Heat delivered for each kWh of electricity."""
    max_kw: Series
    """Most electric power drawn."""
    capacity_kwh: NonNegativeFloat = 0.0
    """Heat that the store holds when full. By default there is no store."""
    loss_per_hour: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Share of the stored heat that is lost in an hour."""
    soc_start: Share = 0.5
    """How full the store is at the start. It ends the horizon there, unless the market looks ahead."""
    kvar_per_kw: float = 0.0
    """Its reactive demand as a share of its active one."""

    cost_group = "flexible"

    def _keeps_up(self, scenario: HasHorizon) -> Findings:
        if np.min(self.cop) <= 0:
            yield Finding(("cop",), f"must be above 0, not {np.min(self.cop):g}", "Raise it")
            return
        room = np.r_[self.soc_start, np.ones(scenario.horizon.intervals)] * self.capacity_kwh
        if (short := self._needed(scenario.horizon) > room + 1e-9 * peak(self.heat_kw)).any():
            message = f"cannot be met from interval {np.flatnonzero(short)[-1]} on, even at full power"
            yield Finding(("heat_kw",), message, "Raise max_kw, or give it a larger store")

    rules: ClassVar[Rules] = (not_negative("heat_kw"), not_negative("max_kw"), _keeps_up)

    def model(self, horizon: Horizon) -> DeviceModel:
        """p = −d with 0 ≤ d ≤ max, and stored heat e = (1 − loss)^h · e_before + h · (cop · d − heat)."""
        import cvxpy as cp

        heat, cop, most, kept = self._over(horizon)
        demand, stored = cp.Variable(horizon.intervals), cp.Variable(horizon.intervals)
        start = self.soc_start * self.capacity_kwh
        balance = stored == kept * previous(stored, start) + horizon.hours * (cp.multiply(cop, demand) - heat)
        bounds = [demand >= 0, demand <= most, stored >= 0, stored <= self.capacity_kwh]
        decisions = {"demand_kw": demand, "stored_heat_kwh": stored}
        return DeviceModel(
            p=-demand,
            q=-self.kvar_per_kw * demand if self.kvar_per_kw else np.zeros(horizon.intervals),
            constraints=[*bounds, balance, *([] if horizon.fixed_intervals else [stored[-1] == start])],
            decisions=decisions,
            idle=dict(zip(decisions, self._thermostat(horizon), strict=True)),
        )

    def operate(self, horizon: Horizon, plan: SetPoints, home: Home, before: State) -> Operation:
        """Its thermostat aims at the planned heat in store. Heat that it cannot give is made up later."""
        heat, cop, most, kept = self._over(horizon)
        stored, kw = before.get("stored_heat_kwh", self.soc_start * self.capacity_kwh), np.zeros_like(heat)
        unmet = 0.0
        for at, aim in enumerate(plan["stored_heat_kwh"] if plan else self._aims(horizon)):
            left = min(stored, kept * stored) - horizon.hours * heat[at]
            wanted, needed = ((level - left) / (horizon.hours * cop[at]) for level in (aim, 0.0))
            kw[at] = min(max(min(wanted, -home.least_kw[at]), needed, 0.0), most[at])
            owed, stored = min(stored, 0.0), left + horizon.hours * cop[at] * kw[at]
            unmet += max(owed - stored, 0.0)
        return Operation(-kw, 0.0, {"stored_heat_kwh": stored}, unmet)

    def after(self, before: State, horizon: Horizon) -> Self:
        if not (horizon.fixed_intervals and self.capacity_kwh):
            return self
        return self.model_copy(update={"soc_start": as_share(before["stored_heat_kwh"] / self.capacity_kwh)})

    def kw_range(self, horizon: Horizon) -> tuple[Power, Power]:
        heat, cop, most, _ = self._over(horizon)
        return (-most, 0.0) if self.capacity_kwh else (-heat / cop, -heat / cop)

    def reach(self) -> Reach:
        return Reach(drawn=peak(self.max_kw))

    def _over(self, horizon: Horizon) -> tuple[Floats, Floats, Floats, float]:
        heat, cop, most = (spread(x, horizon.intervals) for x in (self.heat_kw, self.cop, self.max_kw))
        return heat, cop, most, (1 - self.loss_per_hour) ** horizon.hours

    def _needed(self, horizon: Horizon) -> Floats:
        """[intervals + 1]: the least heat in store, as each interval begins, from which it can keep up."""
        heat, cop, most, kept = self._over(horizon)
        needed = [0.0 if horizon.fixed_intervals else self.soc_start * self.capacity_kwh]
        for shortfall in horizon.hours * (heat - cop * most)[::-1]:
            needed.append(max(needed[-1] + shortfall, 0) / max(kept, 1e-12))
        return np.array(needed[::-1])

    def _aims(self, horizon: Horizon) -> Floats:
        """Unsteered, it holds the store at its start, and preheats just in time."""
        return np.asarray(
            self._needed(horizon)[1:].clip(self.soc_start * self.capacity_kwh, self.capacity_kwh)
        )

    def _thermostat(self, horizon: Horizon) -> Floats:
        """[power and stored heat, intervals]"""
        heat, cop, most, kept = self._over(horizon)
        stored, steps = self.soc_start * self.capacity_kwh, []
        for at, aim in enumerate(self._aims(horizon)):
            kw = np.clip(((aim - kept * stored) / horizon.hours + heat[at]) / cop[at], 0, most[at])
            stored = kept * stored + horizon.hours * (cop[at] * kw - heat[at])
            steps.append((kw, stored))
        return np.array(steps).T
