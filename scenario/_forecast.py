"""A series as a market can know it: forecast from the readings that have arrived when it clears."""

from typing import Literal, TypeAlias

import numpy as np

from peerwatt.protocol._program import Floats
from peerwatt.readers._references import ForecastReference, Reference
from peerwatt.readers._series import SeriesReader
from peerwatt.readers._tables.stated import Kind
from peerwatt.schema._faults import Fault

Sight: TypeAlias = Literal["stated", "hindsight", "beforehand"]
"""Each series as its `forecast` key says, as it turned out, or as it could be known beforehand."""

_DAYS, _HALF_LIFE_DAYS = 28, 4
"""Fewer days follow the weather sooner, and more smooth out a household's whims. benchmarks/forecasts.py."""
_AGREED = ("max_import_kw", "max_export_kw")
"""Like prices, these are known beforehand."""


class NoHistory(Exception):
    """No day's readings have arrived yet. It is no `ValueError`, so that it ends the loading at once."""


def weighted_mean(history: Floats, half_life_days: float = _HALF_LIFE_DAYS) -> Floats:
    """Over the days of [days back, intervals] that have a reading. NaN where none has."""
    weights = 0.5 ** (np.arange(len(history))[:, None] / half_life_days) * ~np.isnan(history)
    with np.errstate(invalid="ignore"):
        mean = (weights * np.nan_to_num(history)).sum(axis=0) / weights.sum(axis=0)
    # Rounding must not lift a steady series past a limit that it just meets.
    return np.asarray(mean.clip(np.fmin.reduce(history), np.fmax.reduce(history)))


def as_seen(reader: SeriesReader, reference: ForecastReference, key: str, kind: Kind, sight: Sight) -> Floats:
    forecast, blind = reference.forecast, sight == "beforehand"
    if sight == "hindsight":
        forecast = False
    elif forecast is None:
        forecast = blind and kind != "price" and key not in _AGREED
    if forecast is not True:
        return reader.series(
            forecast if isinstance(forecast, Reference) else reference, kind, ahead=not blind
        )
    values = weighted_mean(reader.history(reference, kind, _DAYS))
    if not np.isnan(values).any():
        return values
    if blind:
        raise NoHistory(reference.series)
    message = (
        f"cannot be forecast: no whole day of readings has arrived in the {_DAYS} days before the horizon"
    )
    raise Fault(message, "Add earlier rows, lower delay_hours, or set a later horizon.start")
