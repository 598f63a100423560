"""What each device is told now. Whenever anything is in doubt, it is told to look after itself.

A set-point is what the device is to draw, in kW. It lies within the device's limits, and soon expires.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from peerwatt.community._service.history import History
from peerwatt.community._service.home.meters import HomeMeters
from peerwatt.community._service.home.payloads import number, truth
from peerwatt.community._service.member.plan import Plan
from peerwatt.devices._device import Device
from peerwatt.devices._renewable import Renewable
from peerwatt.devices._storage import Storage
from peerwatt.devices._vehicle import Vehicle
from peerwatt.schema._values import Horizon

HOLDS_S, REPEAT_S = 120, 30
"""A set-point expires after the first, and is sent again after the second. evcc forgets one after 60 s."""
OVERRIDE_MINUTES, _LONGEST_OVERRIDE_MINUTES = 60, 7 * 24 * 60
_BEHIND = 0.05
"""Of a car's capacity. One that is further behind its plan might not be ready, and so charges by itself."""
_AIMS = ("stored_heat_kwh", "backlog_kwh", "soc", "shed_kw")


@dataclass(frozen=True)
class Order:
    mode: Literal["market", "override", "own"]
    kw: float | None = None
    why: str = ""
    aims: dict[str, float | None] = field(default_factory=dict)
    """Where the plan would have it at the interval's end, or for a plant the most that it is to give."""


@dataclass(frozen=True)
class Moment:
    """One interval of the owner's own day."""

    now: float
    horizon: Horizon
    interval: int


def order_for(
    name: str, device: Device, moment: Moment, plan: Plan | str, meters: HomeMeters, override: Any
) -> Order:
    """With no `plan` to follow, it is the reason for that."""
    soc = (meters.latest(f"{name}_soc", moment.now) or (0, None))[1]
    if override and moment.now < override["until"]:
        return Order("override", _within_limits(override["kw"], device, moment, soc), "the owner has set it")
    if isinstance(plan, str):
        return Order("own", why=plan)
    if name not in plan.set_points:
        return Order("own", why="the market did not know this device")
    planned = plan.at(name, moment.now)
    if isinstance(device, Renewable):
        return Order("market", aims=planned)
    if isinstance(device, Vehicle) and (why := _of_car(name, moment, plan, meters, soc)):
        return Order("own", why=why)
    aims = {key: round(value, 6) for key in _AIMS if (value := planned.get(key)) is not None}
    return Order("market", _within_limits(-(planned["p_kw"] or 0.0), device, moment, soc), aims={**aims})


def _of_car(name: str, moment: Moment, plan: Plan, meters: HomeMeters, soc: float | None) -> str:
    if not (meters.latest(f"{name}_plug", moment.now) or (0, 0))[1]:
        return "it is not plugged in"
    if not plan.at(name, moment.now).get("expected"):
        return "it was not expected at this time"
    begun = plan.start + (moment.now - plan.start) // plan.length * plan.length
    arrived_now = begun == plan.start or not plan.at(name, begun - 1).get("expected")
    due = None if arrived_now else plan.charge(name, begun)
    return "it has fallen behind its plan" if soc is not None and due and soc < due - _BEHIND else ""


def _within_limits(kw: float, device: Device, moment: Moment, soc: float | None) -> float:
    if isinstance(device, Storage):
        full, empty = soc is not None and soc >= device.soc_max, soc is not None and soc <= device.soc_min
        least, most = -device.discharge_kw * (not empty), device.charge_kw * (not full)
    else:
        most, least = (
            -np.full(moment.horizon.intervals, one)[moment.interval]
            for one in device.kw_range(moment.horizon)
        )
    kw, weakest = float(np.clip(kw, least, most)), getattr(device, "min_charge_kw", 0.0)
    return round((weakest if kw >= weakest / 2 else 0.0) if 0 < kw < weakest else kw, 4) + 0.0


def switch(history: History, value: Any, setting: bool) -> None:
    """It holds until the next, or until the owner's file has another `setting`."""
    history.put("switch", "", {"on": truth(value), "setting": setting})


def is_switched_on(history: History, setting: bool) -> bool:
    switched = history.get("switch")
    return bool(switched["on"]) if switched and switched["setting"] == setting else setting


def override(history: History, name: str, value: Any, now: float) -> None:
    """`value` is a power, a table with `kw` and `minutes`, or a word that ends the override."""
    given: Mapping[str, Any] = value if isinstance(value, dict) else {"kw": value}
    if str(given.get("kw", "?")).strip().lower() in ("", "none", "off", "auto"):
        history.drop("override", name)
        return
    kw, minutes = number(given.get("kw")), number(given.get("minutes", OVERRIDE_MINUTES))
    if not 0 < minutes <= _LONGEST_OVERRIDE_MINUTES:
        raise ValueError(f"an override lasts up to {_LONGEST_OVERRIDE_MINUTES} minutes, and not {minutes:g}")
    history.put("override", name, {"kw": kw, "until": now + 60 * minutes})
