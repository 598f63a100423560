"""A household's own contract: its tariff, the limits at its meter, and what its battery may do."""

from typing import ClassVar

import numpy as np
from pydantic import NonNegativeFloat

from peerwatt.devices._device import Device
from peerwatt.devices._kinds import Portfolio
from peerwatt.devices._storage import Battery
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Grid
from peerwatt.schema._rules import Finding, Findings, Rules, first_excess, not_negative
from peerwatt.schema._values import HasHorizon, Horizon, Series


class HomeBattery(Battery):
    grid_charge: bool = True
    """If false, it charges only from what its owner's plants give beyond the fixed demand."""
    grid_discharge: bool = True
    """If false, it only serves the demand that its owner's plants leave over."""


def in_market(kind: type[Device]) -> type[Device]:
    return HomeBattery if kind is Battery else kind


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

    rules: ClassVar[Rules] = (not_negative("max_import_kw"), not_negative("max_export_kw"), _meter_suffices)
