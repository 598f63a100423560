"""A vehicle: cells that exchange power only while they are plugged in, and leave with a required charge.

In a market its stay comes again in each period, and the trip between two stays takes energy from the cells.
A stay that outlasts the horizon must by then have come as far as steady charging would.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt

from peerwatt.devices._device import Power
from peerwatt.devices._model import DeviceModel, as_share
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.devices._storage import Cells, Storage
from peerwatt.protocol._program import Floats
from peerwatt.schema._rules import Finding, Findings, Rules, at_most
from peerwatt.schema._values import HasHorizon, Horizon, Share


class Vehicle(Storage):
    discharge_kw: NonNegativeFloat = 0.0
    """Most power delivered. By default it only charges."""
    arrival: NonNegativeInt = 0
    """First interval in which it is plugged in, with `soc_start`."""
    departure: PositiveInt
    """It leaves at the start of this interval. In a market, one before `arrival` is of the next day."""
    soc_required: Share
    """Least state of charge at departure."""
    trip_kwh: NonNegativeFloat | None = None
    """What it uses between two stays. By default `soc_required` less `soc_start`."""
    soc_now: Share | None = None
    """For a stay overnight, its charge as the horizon begins. By default what steady charging has reached."""

    interval_keys = ("arrival", "departure")

    def _stay(self, scenario: HasHorizon) -> Findings:
        period = scenario.horizon.period
        if self.departure == self.arrival or (self.overnight and not scenario.recurs):
            message = f"{self.departure} is not after arrival = {self.arrival}"
            yield Finding(("departure",), message, "For a stay over midnight, start the horizon at noon")
        elif self.departure > period:
            remedy = f"Give at most {period}, or " + (
                "for a stay overnight its interval on the next day"
                if scenario.recurs
                else "lengthen the horizon"
            )
            yield Finding(("departure",), f"{self.departure} is after the horizon's end", remedy)
        elif self.arrival >= period:
            yield Finding(
                ("arrival",), f"{self.arrival} is after the horizon's end", f"Give less than {period}"
            )
        elif self.soc_now is not None and not self.overnight:
            yield Finding(("soc_now",), "applies only to a stay overnight", "Give soc_start instead")

    def _reachable(self, scenario: HasHorizon) -> Findings:
        horizon = scenario.horizon
        stays = [(self.soc_start, self._length(horizon))] if scenario.recurs or not self.overnight else []
        for soc, intervals in stays + ([] if self.soc_now is None else [(self.soc_now, self.departure)]):
            if intervals > 0 and (reached := soc + self.gain(horizon, intervals)) < self.soc_required - 1e-12:
                hours = intervals * horizon.hours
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

    @property
    def overnight(self) -> bool:
        return self.departure < self.arrival

    @property
    def band(self) -> tuple[float, float]:
        low, high = super().band
        return (low, high) if self.soc_now is None else (min(low, self.soc_now), max(high, self.soc_now))

    def model(self, horizon: Horizon) -> DeviceModel:
        model = self._cells(
            horizon,
            self.first_soc(horizon),
            self.plugged(horizon),
            self._steady(horizon),
            self.used_kwh(horizon),
        )
        stored = model.decisions["stored_kwh"]
        charged = [stored[end - 1] >= soc * self.capacity_kwh for _, end, soc in self._stays(horizon)]
        return replace(model, constraints=[*model.constraints, *charged])

    def cells(self, horizon: Horizon) -> Cells:
        band = np.outer(self.band, np.ones(horizon.intervals))
        for _, end, soc in self._stays(horizon):
            band[0, end - 1] = max(band[0, end - 1], soc)
        cells = self._limits(
            horizon, self.first_soc(horizon), self.plugged(horizon), self.used_kwh(horizon), band
        )
        return replace(cells, least_kw=self.least_kw(horizon))

    def least_kw(self, horizon: Horizon) -> float:
        """The least power that it charges with, if it charges at all."""
        return 0.0

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return -self._steady(horizon), 0.0

    def kw_range(self, horizon: Horizon) -> tuple[Power, Power]:
        return -self.charge_kw * self.plugged(horizon), self.discharge_kw * self.plugged(horizon)

    def outlasts(self, horizon: Horizon) -> bool:
        return self.overnight or super().outlasts(horizon)

    def after(self, before: State, horizon: Horizon) -> Self:
        if self.overnight:
            # Where the clocks have shortened the night, it could otherwise have no schedule at all.
            soc = as_share(before["soc"])
            required = min(self.soc_required, soc + self.gain(horizon, self.departure))
            trip = self.trip(horizon.period)
            return self.model_copy(update={"soc_now": soc, "soc_required": required, "trip_kwh": trip})
        trip = self.trip(int(before["interval"]) + 1)
        soc = as_share(before["soc"] - trip / self.capacity_kwh)
        return self.model_copy(update={"soc_start": soc, "trip_kwh": trip})

    def operate(self, horizon: Horizon, plan: SetPoints, home: Home, before: State) -> Operation:
        """Whatever the plan and the meter's limits say, it charges at full power once it must."""
        car = self.after(before, horizon) if before else self
        least, departures = np.zeros(horizon.intervals), []
        for begin, end, _ in car._stays(horizon):
            leaves = self.departure + (horizon.period if self.overnight and begin else 0)
            least[begin:end] = self.soc_required - self.gain(horizon, leaves - 1 - np.arange(begin, end))
            departures += [end - 1] * (end == leaves)
        wanted = home.allowed(plan["p_kw"] if plan else -car._steady(horizon))
        if least_kw := car.least_kw(horizon):  # It takes the nearer of off and on, if there is room for that.
            on = (wanted <= -least_kw / 2) & (home.least_kw <= -least_kw)
            wanted = np.where(on, wanted, wanted.clip(min=0))
        operation, kwh = car._run(
            horizon,
            car.first_soc(horizon),
            wanted,
            car.plugged(horizon),
            car.used_kwh(horizon),
            least * car.capacity_kwh,
            least_kw,
        )
        unmet = (self.soc_required * self.capacity_kwh - kwh[departures]).clip(min=0).sum()
        return replace(operation, unmet_kwh=float(unmet))

    def _length(self, horizon: Horizon) -> int:
        return self.departure - self.arrival + self.overnight * horizon.period

    def gain(self, horizon: Horizon, intervals: Any) -> Any:
        """In its state of charge, at full power."""
        return intervals * horizon.hours * self.charge_kw * self.charge_efficiency / self.capacity_kwh

    def trip(self, period: int) -> float:
        """One that is plugged in throughout makes no trip, unless it is given one."""
        away = self.arrival > 0 or self.departure < period
        usual = away * max(self.soc_required - self.soc_start, 0) * self.capacity_kwh
        return usual if self.trip_kwh is None else self.trip_kwh

    def _on_the_way(self, horizon: Horizon, soc: float, intervals: int) -> float:
        """What steady charging from `soc` reaches in so many intervals of a stay."""
        return soc + max(self.soc_required - soc, 0) * intervals / self._length(horizon)

    def first_soc(self, horizon: Horizon) -> float:
        """Its state of charge as the horizon begins."""
        if self.soc_now is not None or not self.overnight:
            return self.soc_start if self.soc_now is None else self.soc_now
        return self._on_the_way(horizon, self.soc_start, horizon.period - self.arrival)

    def _stays(self, horizon: Horizon) -> list[tuple[int, int, float]]:
        """Where each begins and ends within the horizon, and the least state of charge that it ends with."""
        period, length, last = horizon.period, self._length(horizon), horizon.intervals
        back = self.soc_required - self.trip(period) / self.capacity_kwh
        return [
            (max(begin, 0), begin + length, self.soc_required)
            if begin + length <= last
            else (begin, last, self._on_the_way(horizon, back, last - begin))
            for begin in range(self.arrival - self.overnight * period, last, period)
        ]

    def plugged(self, horizon: Horizon) -> Floats:
        plugged = np.zeros(horizon.intervals)
        for begin, end, _ in self._stays(horizon):
            plugged[begin:end] = 1
        return plugged

    def used_kwh(self, horizon: Horizon) -> Floats:
        """Each trip counts when the vehicle comes back."""
        used = np.zeros(horizon.intervals)
        used[[begin for begin, _, _ in self._stays(horizon)[1:]]] = self.trip(horizon.period)
        return used

    def _needs(self, horizon: Horizon) -> Iterator[tuple[int, int, float, float]]:
        """Each stay, with the kWh that its cells need and those that they have room for."""
        used, soc = self.used_kwh(horizon), self.first_soc(horizon)
        for begin, end, target in self._stays(horizon):
            soc -= used[begin] / self.capacity_kwh
            yield (
                begin,
                end,
                max(target - soc, 0) * self.capacity_kwh,
                (self.band[1] - soc) * self.capacity_kwh,
            )
            soc = max(soc, target)

    def _steady(self, horizon: Horizon) -> Floats:
        """The even charge that just meets each stay's target. One that would be too weak ends early."""
        charge, least, ahead = np.zeros(horizon.intervals), self.least_kw(horizon), 0.0
        for begin, end, needed, _ in self._needs(horizon):
            due = max(needed - ahead, 0)
            charge[begin:end] = due / (self.charge_efficiency * (horizon.hours * (end - begin)))
            if 0 < (total := charge[begin:end].sum()) < least * (end - begin):
                count = max(int(total / least), math.ceil(total / self.charge_kw - 1e-9))
                charge[begin:end] = (np.arange(end - begin) < count) * max(total / max(count, 1), least)
            if least:
                ahead += charge[begin:end].sum() * self.charge_efficiency * horizon.hours - needed
        return charge
