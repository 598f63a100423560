"""Lays the meters' readings beside the markets, and keeps out those that cannot be right."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from peerwatt.community._homes import OVERLOAD
from peerwatt.community._settlement.day import MarketDay
from peerwatt.community._settlement.meters import Metered, find_meters
from peerwatt.outcome._clock import clock
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.scales import power_scale
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing

_ABSURD = 100.0
"""Times a member's size, where no connection is stated. Forecasts are poor, so only a sentinel is caught."""
_REVERSED, _LEAST_INTERVALS = 0.25, 3
"""Readings have the wrong sign if, turned over, they deviate less than this share as much, over so many."""
_COARSEST_MINUTES = 60
"""No meter beside finer ones records less often, so longer steps mean that rows are missing."""


@dataclass(frozen=True)
class Readings:
    kw: Sequence[Floats]
    """[members, intervals] for each day, with NaN where there is none to bill by."""
    with_devices: Sequence[Mapping[str, Metered]]
    """For each day, of the members whose devices have readings of their own."""
    notes: list[str]


def read_meters(days: Sequence[MarketDay], path: Path, settings: Sequence[str] = ()) -> Readings:
    members = list(dict.fromkeys(id for day in days for id in day.ids))
    others = [agent.id for day in days[-1:] for agent in day.scenario.members if agent.id not in members]
    found = find_meters(path, members + others, days[0].scenario.horizon, settings)
    readings, with_devices, notes, read = [], [], found.notes, False
    for day, metered in zip(days, found.read([day.scenario.horizon for day in days]), strict=True):
        kw = np.full(day.scheduled_kw.shape, np.nan)
        finest = min(one.row_minutes for one in metered.values())
        for row, id in enumerate(day.ids):
            if id in metered and _is_fine_enough(id, metered[id].row_minutes, finest, day, notes):
                kw[row] = metered[id].kw.round(9)
        read = read or not np.isnan(kw).all()
        readings.append(possible(day, kw, notes))
        with_devices.append({id: own for id, own in metered.items() if own.devices and id in members})
    if not read:
        raise InputError(
            Problem(str(path), "", f"has no reading for {days[0].label}", "Give that day's export")
        )
    _check_signs(days, readings, path)
    return Readings(readings, with_devices, list(dict.fromkeys(notes)))


def _is_fine_enough(id: str, minutes: float, finest: float, day: MarketDay, notes: list[str]) -> bool:
    if minutes <= day.scenario.horizon.minutes:
        return True
    if minutes > max(finest, _COARSEST_MINUTES):
        notes.append(f"{id} alone has a reading only every {minutes:g} minutes, so rows seem to be missing")
        return False
    notes.append(f"{id} has a reading every {minutes:g} minutes, which is spread evenly over the intervals")
    return True


def possible(day: MarketDay, kw: Floats, notes: list[str]) -> Floats:
    scale = power_scale(day.scenario)
    most = [OVERLOAD * (one.connection_kw or 0) or _ABSURD * max(one.size_kw(), scale) for one in day.members]
    beyond = np.abs(kw) > np.array(most)[:, None]
    for row in np.flatnonzero(beyond.any(axis=1)):
        at = int(beyond[row].argmax())
        when = clock(day.scenario.horizon, at) or f"{day.label}, interval {at}"
        notes.append(
            f"{day.ids[row]} reads {abs(kw[row, at]):,.6g} kW at {when}, which its connection cannot carry. "
            "That counts as no reading: correct it, or the member's connection_kw"
        )
    return np.where(beyond, np.nan, kw)


def _check_signs(days: Sequence[MarketDay], readings: Sequence[Floats], path: Path) -> None:
    sums: dict[str, Floats] = {}
    for day, kw in zip(days, readings, strict=True):
        turned, straight = (np.nansum(np.abs(kw + sign * day.scheduled_kw), axis=1) for sign in (1, -1))
        count = (~np.isnan(kw) & (day.scheduled_kw != 0)).sum(axis=1) * day.promised
        for id, own in zip(day.ids, np.column_stack([turned, straight, count]), strict=True):
            sums[id] = sums.get(id, 0.0) + own
    turned, straight, count = np.array([*sums.values()]).T
    mirrored = [
        id
        for id, wrong in zip(sums, (turned < _REVERSED * straight) & (count >= _LEAST_INTERVALS), strict=True)
        if wrong
    ]
    if mirrored or turned.sum() < _REVERSED * straight.sum():
        whose = f"the readings of {listing(mirrored, 4)}" if mirrored else "its readings"
        remedy = 'A column counts what is drawn. Name one that counts what is fed in like "NAME export"'
        raise InputError(
            Problem(str(path), "", f"{whose} mirror the schedule, so their signs seem wrong", remedy)
        )
