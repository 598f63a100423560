"""Batteries and vehicles.

With charge c, discharge d and the energy e at an interval's end:

    p = d − c,    e = e_before + h · (η_c · c − d / η_d),    cost = h · wear · (η_c · c + d / η_d)

c and d exclude each other. The constraints are the convex hull of that rule within one interval; whoever
solves the model enforces the rule itself, through `DeviceModel.exclusive`.
"""

from dataclasses import replace
from typing import Annotated, ClassVar, TypeAlias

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
    """State of charge at the start. A battery ends the horizon there."""
    wear_cost: NonNegativeFloat = 0.0
    """Cost of each kWh into or out of the cells."""

    cost_group = "storage"

    def _start_in_band(self, _: object) -> Findings:
        if self.soc_min <= self.soc_max and not self.soc_min <= self.soc_start <= self.soc_max:
            message = (
                f"{self.soc_start:g} is outside soc_min = {self.soc_min:g} to soc_max = {self.soc_max:g}"
            )
            yield Finding(("soc_start",), message, "Move it into that band, or widen the band")

    rules: ClassVar[Rules] = (at_most("soc_min", "soc_max"), _start_in_band)

    def reach(self) -> Reach:
        return Reach(self.charge_kw, self.discharge_kw)

    def _cells(self, horizon: Horizon, plugged: Floats, idle: Floats) -> DeviceModel:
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
            filled <= self.soc_max * self.capacity_kwh,
            stored - gain * charge >= self.soc_min * self.capacity_kwh,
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
                "charge_kw": idle,
                "discharge_kw": np.zeros(intervals),
                "stored_kwh": start + gain * np.cumsum(idle),
            },
            states={"soc": stored / self.capacity_kwh},
            exclusive=(charge, discharge),
            exclusive_max_kw=(self.charge_kw, self.discharge_kw),
        )


class Battery(Storage):
    max_kvar: NonNegativeFloat = 0.0
    """Reactive power that its inverter can give or take for voltage support."""

    def model(self, horizon: Horizon) -> DeviceModel:
        """It ends the horizon as full as it began."""
        model = self._cells(horizon, np.ones(horizon.intervals), np.zeros(horizon.intervals))
        ends_as_it_began = model.decisions["stored_kwh"][-1] == self.soc_start * self.capacity_kwh
        return replace(model, constraints=[*model.constraints, ends_as_it_began])

    def kvar_range(self) -> tuple[float, float]:
        return -self.max_kvar, self.max_kvar

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return 0.0, 0.0


class Vehicle(Storage):
    discharge_kw: NonNegativeFloat = 0.0
    """Most power delivered. By default it only charges."""
    arrival: NonNegativeInt = 0
    """First interval in which it is plugged in, with `soc_start`."""
    departure: PositiveInt
    """It leaves at the start of this interval."""
    soc_required: Share
    """Least state of charge at departure."""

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

    rules: ClassVar[Rules] = (_stay, at_most("soc_required", "soc_max"), _reachable)

    def model(self, horizon: Horizon) -> DeviceModel:
        """It exchanges power only while plugged in, and leaves with its required charge."""
        plugged = np.zeros(horizon.intervals)
        plugged[self.arrival : self.departure] = 1
        model = self._cells(horizon, plugged, self._even_charge(horizon))
        charged = model.decisions["stored_kwh"][self.departure - 1] >= self.soc_required * self.capacity_kwh
        return replace(model, constraints=[*model.constraints, charged])

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return -self._even_charge(horizon), 0.0

    def _even_charge(self, horizon: Horizon) -> Floats:
        """What just meets the departure target."""
        needed = max(self.soc_required - self.soc_start, 0) * self.capacity_kwh
        hours = horizon.hours * (self.departure - self.arrival)
        charge = np.zeros(horizon.intervals)
        charge[self.arrival : self.departure] = needed / (self.charge_efficiency * hours)
        return charge
