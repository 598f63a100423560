"""Batteries, and the cells that they share with vehicles.

With charge c, discharge d and the energy e at an interval's end:

    p = d − c,    e = e_before + h · (η_c · c − d / η_d),    cost = h · wear · (η_c · c + d / η_d)

c and d exclude each other. The constraints are the convex hull of that rule within one interval; whoever
solves the model enforces the rule itself, through `DeviceModel.exclusive`.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Self, TypeAlias

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from peerwatt.devices._device import Device, Power, Reach
from peerwatt.devices._model import DeviceModel, as_share, previous
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.protocol._program import Floats
from peerwatt.schema._rules import Finding, Findings, Rules, at_most
from peerwatt.schema._values import HasHorizon, Horizon, Share

Efficiency: TypeAlias = Annotated[float, Field(gt=0, le=1)]


@dataclass(frozen=True)
class Cells:
    """A store's limits in each interval, for a search that follows its energy."""

    gain: float
    drain: float
    """The kWh that a kW of charge adds, and that a kW of discharge takes."""
    charge_kw: Floats
    discharge_kw: Floats
    low: Floats
    high: Floats
    """What charging and discharging may have added by the interval's end, in kWh."""
    least_kw: float = 0.0
    """It charges with at least this, or not at all."""


class Storage(Device):
    capacity_kwh: PositiveFloat
    """Energy of the cells when full."""
    charge_kw: NonNegativeFloat
    """Most power drawn."""
    discharge_kw: NonNegativeFloat
    """Most power delivered."""
    charge_efficiency: Efficiency = 0.95
    """Share of the energy drawn that reaches the cells."""
    discharge_efficiency: Efficiency = 0.95
    """Share of the energy taken from the cells that is delivered."""
    soc_min: Share = 0.0
    """Lowest state of charge."""
    soc_max: Share = 1.0
    """Highest state of charge."""
    soc_start: Share = 0.5
    """State of charge at the start. If that is outside the band, the store never moves further out."""
    wear_cost: NonNegativeFloat = 0.0
    """Cost of each kWh into or out of the cells."""

    cost_group = "storage"

    rules: ClassVar[Rules] = (at_most("soc_min", "soc_max"),)

    @property
    def band(self) -> tuple[float, float]:
        return min(self.soc_min, self.soc_start), max(self.soc_max, self.soc_start)

    def reach(self) -> Reach:
        return Reach(self.charge_kw, self.discharge_kw)

    def wear(self, horizon: Horizon, kw: Floats) -> float:
        """The cost of this injection."""
        cells = np.where(kw > 0, kw / self.discharge_efficiency, -kw * self.charge_efficiency)
        return self.wear_cost * horizon.hours * float(cells.sum())

    @abstractmethod
    def cells(self, horizon: Horizon) -> Cells: ...

    def _limits(self, horizon: Horizon, soc: float, plugged: Floats, used: Floats, band: Floats) -> Cells:
        """`band` is the least and the most state of charge at each interval's end."""
        gain, drain = horizon.hours * self.charge_efficiency, horizon.hours / self.discharge_efficiency
        low, high = (band - soc) * self.capacity_kwh + np.cumsum(used)
        return Cells(gain, drain, self.charge_kw * plugged, self.discharge_kw * plugged, low, high)

    def _cells(
        self, horizon: Horizon, soc: float, plugged: Floats, idle: Floats, used: Floats
    ) -> DeviceModel:
        """It begins at `soc`, draws `idle` unless it is steered, and loses `used` kWh before an interval."""
        import cvxpy as cp

        intervals = horizon.intervals
        charge, discharge, stored = (cp.Variable(intervals) for _ in range(3))
        gain, drain = horizon.hours * self.charge_efficiency, horizon.hours / self.discharge_efficiency
        start = soc * self.capacity_kwh
        filled = previous(stored, start) + gain * charge
        filled = filled - used if used.any() else filled
        constraints = [
            charge >= 0,
            discharge >= 0,
            stored == filled - drain * discharge,
            filled <= self.band[1] * self.capacity_kwh,
            stored - gain * charge >= self.band[0] * self.capacity_kwh,
        ]
        if self.charge_kw and self.discharge_kw:
            ratio = self.charge_kw / self.discharge_kw
            constraints.append(charge + ratio * discharge <= self.charge_kw * plugged)
        else:
            constraints += [charge <= self.charge_kw * plugged, discharge <= self.discharge_kw * plugged]
        wear = np.full(intervals, self.wear_cost)
        return DeviceModel(
            p=discharge - charge,
            q=np.zeros(intervals),
            cost=gain * wear @ charge + drain * wear @ discharge,
            constraints=constraints,
            decisions={"charge_kw": charge, "discharge_kw": discharge, "stored_kwh": stored},
            idle={
                "charge_kw": np.maximum(idle, 0),
                "discharge_kw": np.maximum(-idle, 0) + 0.0,
                "stored_kwh": start + np.where(idle < 0, drain, gain) * np.cumsum(idle) - np.cumsum(used),
            },
            states={"soc": stored / self.capacity_kwh},
            exclusive=(charge, discharge),
            exclusive_max_kw=(self.charge_kw, self.discharge_kw),
        )

    def _run(
        self,
        horizon: Horizon,
        soc: float,
        wanted: Floats,
        plugged: Floats,
        used: Floats,
        least: Floats,
        least_kw: float = 0.0,
    ) -> tuple[Operation, Floats]:
        """Injects what is `wanted`, but ends each interval with `least` kWh. Also gives those ends.

        It charges with `least_kw` or more, until it is full.
        """
        gain, drain = horizon.hours * self.charge_efficiency, horizon.hours / self.discharge_efficiency
        low, high = (share * self.capacity_kwh for share in self.band)
        stored, changes, levels = soc * self.capacity_kwh, [], []
        for kw, plug, away, floor in zip(*(x.tolist() for x in (wanted, plugged, used, least)), strict=True):
            stored = max(stored - away, 0.0)
            change = max(-kw * (drain if kw > 0 else gain), floor - stored, min(low - stored, 0.0))
            change = max(change, gain * least_kw) if change > 1e-6 * gain * least_kw else change
            change = min(change, max(high - stored, 0.0), gain * self.charge_kw)
            changes.append(plug * max(change, -drain * self.discharge_kw))
            levels.append(stored := stored + changes[-1])
        kwh, state = np.array(changes), {"soc": stored / self.capacity_kwh, "interval": len(levels) - 1}
        injected = 0.0 - kwh / np.where(kwh > 0, gain, drain)
        return Operation(injected, self.wear(horizon, injected), state), np.array(levels)


class Battery(Storage):
    max_kvar: NonNegativeFloat = 0.0
    """Reactive power that its inverter can give or take for voltage support."""
    soc_end: Share | None = None
    """State of charge at the end of the horizon. By default `soc_start`, or any if the market looks ahead."""

    def _end_is_reachable(self, scenario: HasHorizon) -> Findings:
        (low, high), kw = self.band, self._even_kw(scenario.horizon)
        if self.soc_end is not None and not low <= self.soc_end <= high:
            yield Finding(("soc_end",), f"{self.soc_end:g} is outside {low:g} to {high:g}", "Widen the band")
        elif not -self.discharge_kw - 1e-9 <= kw <= self.charge_kw + 1e-9:
            message = f"cannot be reached: it would take {abs(kw):.4g} kW throughout"
            yield Finding(("soc_end",), message, "Move it nearer to soc_start")

    rules: ClassVar[Rules] = (_end_is_reachable,)

    @property
    def soc_last(self) -> float:
        return self.soc_start if self.soc_end is None else self.soc_end

    def model(self, horizon: Horizon) -> DeviceModel:
        always = np.ones(horizon.intervals)
        model = self._cells(horizon, self.soc_start, always, always * self._even_kw(horizon), 0 * always)
        if horizon.fixed_intervals and self.soc_end is None:
            return model
        ends = model.decisions["stored_kwh"][-1] == self.soc_last * self.capacity_kwh
        return replace(model, constraints=[*model.constraints, ends])

    def cells(self, horizon: Horizon) -> Cells:
        always = np.ones(horizon.intervals)
        band = np.outer(self.band, always)
        if not horizon.fixed_intervals or self.soc_end is not None:
            band[:, -1] = self.soc_last
        return self._limits(horizon, self.soc_start, always, 0 * always, band)

    def after(self, before: State, horizon: Horizon) -> Self:
        end = self.soc_end if horizon.fixed_intervals else self.soc_last
        return self.model_copy(update={"soc_start": as_share(before["soc"]), "soc_end": end})

    def operate(self, horizon: Horizon, plan: SetPoints, home: Home, before: State) -> Operation:
        """Unsteered, it is on self-consumption: it stores its home's surplus, and serves its demand."""
        always, soc = np.ones(horizon.intervals), before.get("soc", self.soc_start)
        wanted = home.allowed(plan["p_kw"] if plan else -home.others_kw)
        cells = self.model_copy(update={"soc_start": soc})
        return cells._run(horizon, soc, wanted, always, 0 * always, 0 * always)[0]

    def _even_kw(self, horizon: Horizon) -> float:
        """What it must draw throughout to end where it should."""
        kw = (self.soc_last - self.soc_start) * self.capacity_kwh / (horizon.hours * horizon.intervals)
        return kw / self.charge_efficiency if kw > 0 else kw * self.discharge_efficiency

    def kvar_range(self) -> tuple[float, float]:
        return -self.max_kvar, self.max_kvar

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return 0.0 - self._even_kw(horizon), 0.0
