"""A household's own contract: its tariff, the limits at its meter, and its battery's and charger's."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from peerwatt.devices._device import Device
from peerwatt.devices._kinds import Portfolio
from peerwatt.devices._storage import Battery
from peerwatt.devices._vehicle import Vehicle
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Grid
from peerwatt.schema._rules import Finding, Findings, Rules, at_most, first_excess, not_negative
from peerwatt.schema._values import HasHorizon, Horizon, Series

BEHIND_INVERTER = "pv", "battery"
"""The kinds that share `inverter_kw`."""


class HomeBattery(Battery):
    grid_charge: bool = True
    """If false, it charges only from what its owner's plants give beyond the fixed demand."""
    grid_discharge: bool = True
    """If false, it only serves the demand that its owner's plants leave over."""

    def allowed_kw(self, others_kw: Floats) -> tuple[Floats, Floats]:
        """The least and the most that those two let it inject, beside its owner's other devices."""
        least = np.where(self.grid_charge, -np.inf, -others_kw.clip(min=0))
        return least, np.where(self.grid_discharge, np.inf, -others_kw.clip(max=0))


class HomeVehicle(Vehicle):
    min_charge_kw: NonNegativeFloat = 0.0
    """Its charger is off, or gives at least this for a whole interval. 6 A on one phase are 1.38 kW."""

    rules: ClassVar[Rules] = (at_most("min_charge_kw", "charge_kw"),)

    def least_kw(self, horizon: Horizon) -> float:
        """Less than its charger's, if that would overfill it: a car that is full ends its interval early."""
        least, gain = self.min_charge_kw, horizon.hours * self.charge_efficiency
        for _, _, needed, room in self._needs(horizon) if least else ():
            if needed > 1e-9:
                least = min(least, room / gain / math.ceil(needed / (gain * self.charge_kw) - 1e-12))
        return least


def in_market(kind: type[Device]) -> type[Device]:
    variants: dict[type[Device], type[Device]] = {Battery: HomeBattery, Vehicle: HomeVehicle}
    return variants.get(kind, kind)


class Contracted(Portfolio):
    buy_price: Series | None = None
    """What it pays its own retailer for a kWh. By default `grid.buy_price`."""
    sell_price: Series | None = None
    """What its own retailer pays it for a kWh. By default `grid.sell_price`."""
    peak_price: NonNegativeFloat = 0.0
    """For each kW of its highest draw in the horizon, whoever supplies it."""
    max_import_kw: Series | None = None
    """Most power drawn at its meter."""
    max_export_kw: Series | None = None
    """Most power fed in at its meter."""
    inverter_kw: PositiveFloat | None = None
    """Most power, either way, through one inverter that all its PV and batteries share."""

    @property
    def has_own_terms(self) -> bool:
        return any(getattr(self, key) != spec.default for key, spec in Contracted.model_fields.items())

    @property
    def is_steered(self) -> bool:
        return any(device.is_steered for *_, device in self.devices())

    def tariff(self, grid: Grid | None) -> Grid | None:
        own = {key: price for key in ("buy_price", "sell_price") if (price := getattr(self, key)) is not None}
        return grid.model_copy(update=own) if grid and own else grid

    def meter_limits(self, intervals: int) -> Floats:
        """[2, intervals]: the least and the most that it may inject."""
        most = (
            np.full(intervals, np.inf if kw is None else kw)
            for kw in (self.max_import_kw, self.max_export_kw)
        )
        return np.array([sign * kw for sign, kw in zip((-1, 1), most, strict=True)])

    def kw_ranges(self, horizon: Horizon) -> Floats:
        """[devices, 2, intervals]"""
        ranges = [
            [np.full(horizon.intervals, kw, float) for kw in one.kw_range(horizon)]
            for *_, one in self.devices()
        ]
        return np.array(ranges).reshape(-1, 2, horizon.intervals)

    def _meter_suffices(self, scenario: HasHorizon) -> Findings:
        if self.max_import_kw is None and self.max_export_kw is None:
            return
        low, high = self.kw_ranges(scenario.horizon).sum(axis=0)
        for key, needed, remedy in (
            ("max_import_kw", -high, "give a load a shed_price"),
            ("max_export_kw", low, "let a plant be curtailed"),
        ):
            if (limit := getattr(self, key)) is not None and (excess := first_excess(needed - 1e-9, limit)):
                message = f"is {excess[1]:g}, but its devices need {excess[0]:.4g} kW{excess[2]}"
                yield Finding((key,), message, f"Raise it, or {remedy}")

    def _inverter_suffices(self, scenario: HasHorizon) -> Findings:
        if self.inverter_kw is None:
            return
        behind = [kind in BEHIND_INVERTER for _, kind, _ in self.devices()]
        least = self.kw_ranges(scenario.horizon)[behind, 0].sum(axis=0)
        if not any(behind):
            yield Finding(("inverter_kw",), "is given, but there is no PV and no battery", "Remove it")
        elif excess := first_excess(least - 1e-9, self.inverter_kw):
            message = f"is {excess[1]:g}, but its PV needs {excess[0]:.4g} kW{excess[2]}"
            yield Finding(("inverter_kw",), message, "Raise it, or let the PV be curtailed")

    def inverted_kw(self, kw: Mapping[str, Floats]) -> Floats:
        """What passes the shared inverter, of these devices' injections."""
        return np.asarray(
            sum(kw[name] for name, kind, _ in self.devices() if kind in BEHIND_INVERTER and name in kw)
        )

    rules: ClassVar[Rules] = (
        not_negative("max_import_kw"),
        not_negative("max_export_kw"),
        _meter_suffices,
        _inverter_suffices,
    )
