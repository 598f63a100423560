"""An owner's scenario for one market: its forecasts, and its stores as they really stand."""

from collections import defaultdict
from typing import Any

import numpy as np

from peerwatt.community._files.market import PublicMarket
from peerwatt.community._files.sides import alone_in
from peerwatt.community._service.clock import DAY, Period
from peerwatt.community._service.days import window
from peerwatt.community._service.forecast import Hindsight
from peerwatt.community._service.member.owner import Owner
from peerwatt.community._service.member.plan import Plan
from peerwatt.devices._device import Device
from peerwatt.devices._load import Load
from peerwatt.devices._renewable import Renewable
from peerwatt.devices._shiftable_load import ShiftableLoad
from peerwatt.devices._storage import Battery
from peerwatt.devices._vehicle import Vehicle
from peerwatt.protocol._program import Floats, Indices
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import Horizon


def forecasts(owner: Owner, starts: Indices, now: float) -> dict[str, tuple[Device, ...]]:
    """The loads and plants that the owner's file leaves to the readings. Raises while those are too few."""
    agent, meters, past = owner.agent, owner.meters, Hindsight(owner.calendar, starts, now)
    has_pv, made = meters.has("pv"), dict[str, tuple[Device, ...]]()
    times = np.array([past.by_sun, past.by_clock])

    def known(kw: Floats | None, of: str) -> Floats:
        if kw is None:
            raise InputError(Problem("", "", f"{of} has no whole day of readings yet to forecast from"))
        return kw

    sun = meters.mean("pv", times).clip(min=0) if has_pv else np.zeros(times.shape)
    if has_pv and not owner.listed("pv"):
        kw = known(past.mean(sun[0]), "the input pv")
        made["pv"] = (Renewable(kw=tuple(kw.tolist()), curtailable=owner.home.curtail_pv),)
    if owner.listed("load"):
        return made
    if owner.listed("pv", "wind") and not has_pv:
        remedy = "Give the input pv, or a load of your own"
        raise InputError(
            Problem("", "", "the meter alone cannot tell the load from the listed plants", remedy)
        )
    known(past.mean((rest := meters.net(times))[1]), "the meter")
    for name, _, device in agent.devices():
        if device.is_steered:
            known(past.mean((own := meters.injection(name, device, times))[1]), name)
            rest = rest - own
    kw = known(past.net(*(rest - sun)), "the home as a whole")
    made["load"] = (Load(kw=tuple((0.0 - kw).clip(min=0).tolist())),)
    if kw.max() > 0:  # What no input explains cannot be curtailed.
        plants = made.get("pv", owner.listed("pv"))
        made["pv"] = (*plants, Renewable(kw=tuple(kw.clip(min=0).tolist()), curtailable=False))
    return made


def refuse_short_sight(owner: Owner, intervals: int) -> None:
    for name, _, device in owner.agent.devices():
        if isinstance(device, Vehicle | ShiftableLoad) and intervals * owner.calendar.length < DAY - 3600:
            raise InputError(Problem("", "", f"{name} needs markets that plan a day ahead"))


def own_scenario(
    owner: Owner, market: PublicMarket, period: Period, before: Plan | None, now: float
) -> MarketScenario:
    day, horizon = owner.on(period.day), market.horizon
    refuse_short_sight(owner, horizon.intervals)
    if any(isinstance(device, Vehicle | ShiftableLoad) for *_, device in owner.agent.devices()):
        # Their habits come again each day, however often a market clears.
        horizon = horizon.model_copy(update={"fixed_intervals": min(day.horizon.period, horizon.intervals)})
    agent, devices = window(day.agent[0], day.horizon, period.offset, horizon.intervals), defaultdict(list)
    for name, kind, device in agent.devices():
        devices[kind].append(_as_it_stands(name, device, owner, horizon, period, before, now))
    starts = period.start + owner.calendar.length * np.arange(horizon.intervals)
    changes = {kind: tuple(own) for kind, own in devices.items()} | forecasts(owner, starts, now)
    alone = alone_in(market, agent.model_copy(update=changes))
    return alone.model_copy(update={"horizon": horizon}).completed()


def _as_it_stands(
    name: str, device: Device, owner: Owner, horizon: Horizon, period: Period, before: Plan | None, now: float
) -> Device:
    """What was measured a moment ago, moved on by what the plan in force does until the market begins."""
    planned = before.at(name, period.start - 1) if before else {}
    state = {key: value for key, value in planned.items() if value is not None}
    if sample := owner.meters.latest(f"{name}_soc", now):
        then, due = (before and before.charge(name, instant) for instant in (sample[0], period.start))
        state["soc"] = float(np.clip(sample[1] + (due or 0.0) - (then or 0.0), 0, 1))
    if isinstance(device, Vehicle):
        plug = owner.meters.latest(f"{name}_plug", now)
        is_imminent = period.start - now <= owner.calendar.length
        plugged = bool(plug[1]) if plug and is_imminent else None
        known = plugged or (state.get("expected") and plugged is None)
        return _car(device, horizon, period, state.get("soc") if known else None, plugged)
    if isinstance(device, Battery):
        device = device.model_copy(update={"soc_end": None})
    return device.after(state, horizon) if state else device


def _car(car: Vehicle, horizon: Horizon, period: Period, soc: float | None, plugged: bool | None) -> Vehicle:
    """Its times count from midnight in the owner's file, and from the market's start here."""
    day, is_daily = horizon.period, period.count >= horizon.period
    arrival, departure = (car.arrival - period.offset) % day, (car.departure - period.offset - 1) % day + 1
    if arrival == departure:  # It never leaves, but a stay must have a beginning.
        arrival = (arrival + 1) % day
    if plugged and 0 < arrival < departure and not is_daily:
        arrival = 0
    elif plugged is False and arrival == 0 and period.count < departure and not is_daily:
        arrival = period.count
    times: dict[str, Any] = {
        "arrival": arrival,
        "departure": departure,
        "trip_kwh": car.trip(day),
        "soc_now": None,
    }
    car = car.model_copy(update=times)
    if soc is not None and car.overnight:
        return car.after({"soc": soc}, horizon)
    soc = soc if soc is not None and arrival == 0 else car.soc_start
    stay = (departure - arrival) % day or day
    required = min(car.soc_required, soc + car.gain(horizon, stay))
    return car.model_copy(update={"soc_start": soc, "soc_required": required})
