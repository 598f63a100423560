"""A series as a market can know it: forecast from the readings that have arrived when it clears."""

from typing import Literal, TypeAlias

import numpy as np

from peerwatt.protocol._program import Floats
from peerwatt.readers._references import ForecastReference
from peerwatt.readers._series import SeriesReader
from peerwatt.readers._tables.facts import Kind
from peerwatt.schema._faults import Fault

Sight: TypeAlias = Literal["stated", "hindsight", "beforehand"]
"""Each series as its `forecast` key says, as it turned out, or as it could be known beforehand."""

DAYS = 14
"""Fewer days follow the weather sooner, and more smooth out a household's whims."""
_AGREED = ("max_import_kw", "max_export_kw")
"""Like prices, these are known beforehand."""


class NoHistory(Exception):
    """No day's readings have arrived yet. It is no `ValueError`, so that it ends the loading at once."""


def mean_day(history: Floats) -> Floats:
    """Over the days of [days back, intervals] that have a reading. NaN where none has."""
    with np.errstate(invalid="ignore"):
        mean = np.nansum(history, axis=0) / (~np.isnan(history)).sum(axis=0)
    # Rounding must not lift a steady series past a limit that it just meets.
    return np.asarray(mean.clip(np.fmin.reduce(history), np.fmax.reduce(history)))


class Forecaster:
    """Reads the series of one scenario, and adds up how far its forecasts of power have been off."""

    def __init__(self, sight: Sight) -> None:
        self._sight, self._errors = sight, list[Floats]()

    def series(
        self, reader: SeriesReader, reference: ForecastReference, key: str, kind: Kind, sign: int
    ) -> Floats:
        """`sign` is that of the series in its owner's injection, and 0 if it is no part of that."""
        forecast, blind = reference.forecast, self._sight == "beforehand"
        if forecast is None:
            forecast = blind and kind != "price" and key not in _AGREED
        if forecast is False or self._sight == "hindsight":
            return reader.series(reference, kind, ahead=not blind)
        history = reader.history(reference, kind, DAYS, solar=sign > 0)
        if forecast is True:
            values = expected = mean_day(history)
        else:
            values, expected = (
                reader.series(forecast, kind, ahead=not blind),
                reader.history(forecast, kind, DAYS, solar=sign > 0),
            )
            history, expected = history[:DAYS], expected[:DAYS]
        if np.isnan(values).any():
            message = f"cannot be forecast: no whole day of readings has arrived in the last {DAYS} days"
            remedy = "Add earlier rows, lower delay_hours, or set a later horizon.start"
            raise NoHistory(reference.series) if blind else Fault(message, remedy)
        if sign:
            self._errors.append(sign * (history - expected)[:DAYS])
        return values

    @property
    def error_kw(self) -> tuple[float, ...] | None:
        """The standard deviation of the summed error, in which the members' errors offset each other."""
        if not self._errors:
            return None
        summed, days = np.nansum(self._errors, axis=0), (~np.isnan(self._errors)).any(axis=0).sum(axis=0)
        error = np.sqrt((summed**2).sum(axis=0) / np.maximum(days - 1, 1)).round(6)
        return tuple(error.tolist()) if error.any() else None
