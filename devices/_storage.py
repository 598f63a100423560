"""Batteries and vehicles.

With charge c, discharge d and the energy e at an interval's end:

    p = d − c,    e = e_before + h · (η_c · c − d / η_d),    cost = h · wear · (η_c · c + d / η_d)

c and d exclude each other. The constraints are the convex hull of that rule within one interval; whoever
solves the model enforces the rule itself, through `DeviceModel.exclusive`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, ClassVar, Self, TypeAlias

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from peerwatt.devices._device import Device, Power, Reach
from peerwatt.devices._model import DeviceModel, previous
from peerwatt.protocol._program import Floats
from peerwatt.schema._rules import Finding, Findings, Rules, at_most
from peerwatt.schema._values import HasHorizon, Horizon, Share

Efficiency: TypeAlias = Annotated[float, Field(gt=0, le=1)]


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

    def _cells(self, horizon: Horizon, plugged: Floats, idle: Floats) -> DeviceModel:
        """`idle` is what it draws when nobody steers it."""
        import cvxpy as cp

        intervals = horizon.intervals
        charge, discharge, stored = (cp.Variable(intervals) for _ in range(3))
        gain, drain = horizon.hours * self.charge_efficiency, horizon.hours / self.discharge_efficiency
        start = self.soc_start * self.capacity_kwh
        filled = previous(stored, start) + gain * charge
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
                "stored_kwh": start + np.where(idle < 0, drain, gain) * np.cumsum(idle),
            },
            states={"soc": stored / self.capacity_kwh},
            exclusive=(charge, discharge),
            exclusive_max_kw=(self.charge_kw, self.discharge_kw),
        )


class Battery(Storage):
    max_kvar: NonNegativeFloat = 0.0
    """Reactive power that its inverter can give or take for voltage support."""
    soc_end: Share | None = None
    """State of charge at the end of the horizon. By default `soc_start`."""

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
        model = self._cells(
            horizon, np.ones(horizon.intervals), np.full(horizon.intervals, self._even_kw(horizon))
        )
        ends = model.decisions["stored_kwh"][-1] == self.soc_last * self.capacity_kwh
        return replace(model, constraints=[*model.constraints, ends])

    def after(self, before: Mapping[str, float]) -> Self:
        return self.model_copy(update={"soc_start": _share(before["soc"]), "soc_end": self.soc_last})

    def _even_kw(self, horizon: Horizon) -> float:
        """What it must draw throughout to end where it should."""
        kw = (self.soc_last - self.soc_start) * self.capacity_kwh / (horizon.hours * horizon.intervals)
        return kw / self.charge_efficiency if kw > 0 else kw * self.discharge_efficiency

    def kvar_range(self) -> tuple[float, float]:
        return -self.max_kvar, self.max_kvar

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return 0.0 - self._even_kw(horizon), 0.0


class Vehicle(Storage):
    discharge_kw: NonNegativeFloat = 0.0
    """Most power delivered. By default it only charges."""
    arrival: NonNegativeInt = 0
    """First interval in which it is plugged in, with `soc_start`."""
    departure: PositiveInt
    """It leaves at the start of this interval."""
    soc_required: Share
    """Least state of charge at departure."""
    trip_kwh: NonNegativeFloat | None = None
    """What it uses while away, for `market.carry_over`. By default `soc_required` less `soc_start`."""

    interval_keys = ("arrival", "departure")

    def _stay(self, scenario: HasHorizon) -> Findings:
        if self.departure <= self.arrival:
            message = f"{self.departure} is not after arrival = {self.arrival}"
            yield Finding(("departure",), message, "For a stay over midnight, start the horizon at noon")
        elif self.departure > (intervals := scenario.horizon.intervals):
            message = f"{self.departure} is after the horizon's end"
            yield Finding(("departure",), message, f"Give at most {intervals}, or lengthen the horizon")

    def _reachable(self, scenario: HasHorizon) -> Findings:
        hours = (self.departure - self.arrival) * scenario.horizon.hours
        reached = self.soc_start + hours * self.charge_kw * self.charge_efficiency / self.capacity_kwh
        if hours > 0 and reached < self.soc_required - 1e-12:
            message = (
                f"{self.soc_required:g} cannot be reached: {hours:g} h of charging lead to {reached:.4g}"
            )
            yield Finding(
                ("soc_required",), message, "Lower it, raise charge_kw, or let the vehicle stay longer"
            )

    def _within_band(self, scenario: HasHorizon) -> Findings:
        if self.soc_required > self.soc_start:
            yield from at_most("soc_required", "soc_max")(self, scenario)

    rules: ClassVar[Rules] = (_stay, _within_band, _reachable)

    def model(self, horizon: Horizon) -> DeviceModel:
        """It exchanges power only while plugged in, and leaves with its required charge."""
        model = self._cells(horizon, self._plugged(horizon), self._even_charge(horizon))
        charged = model.decisions["stored_kwh"][self.departure - 1] >= self.soc_required * self.capacity_kwh
        return replace(model, constraints=[*model.constraints, charged])

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return -self._even_charge(horizon), 0.0

    def kw_range(self, horizon: Horizon) -> tuple[Power, Power]:
        return -self.charge_kw * self._plugged(horizon), self.discharge_kw * self._plugged(horizon)

    def after(self, before: Mapping[str, float]) -> Self:
        """One that is plugged in throughout makes no trip, unless it is given one."""
        away = self.arrival > 0 or self.departure <= before["interval"]
        usual = away * max(self.soc_required - self.soc_start, 0) * self.capacity_kwh
        trip = usual if self.trip_kwh is None else self.trip_kwh
        return self.model_copy(
            update={"soc_start": _share(before["soc"] - trip / self.capacity_kwh), "trip_kwh": trip}
        )

    def _plugged(self, horizon: Horizon) -> Floats:
        plugged = np.zeros(horizon.intervals)
        plugged[self.arrival : self.departure] = 1
        return plugged

    def _even_charge(self, horizon: Horizon) -> Floats:
        """What just meets the departure target."""
        needed = max(self.soc_required - self.soc_start, 0) * self.capacity_kwh
        hours = horizon.hours * (self.departure - self.arrival)
        charge = np.zeros(horizon.intervals)
        charge[self.arrival : self.departure] = needed / (self.charge_efficiency * hours)
        return charge


def _share(soc: float) -> float:
    """Without the solver's rounding."""
    return min(max(round(soc, 6), 0.0), 1.0)
