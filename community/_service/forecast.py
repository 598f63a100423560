"""Forecasts from a service's own readings, by the method of `forecast = true`."""

import numpy as np

from peerwatt.community._service.clock import DAY, Calendar
from peerwatt.protocol._program import Floats, Indices
from peerwatt.scenario._forecast import DAYS, mean_day

_MOST_GAPS = 0.1
"""Of the times of day. More lets a new member trade sooner, on a forecast that is more of a guess."""


class Hindsight:
    """The intervals of the last days that stand for those to come. Arrays are [days back, intervals]."""

    def __init__(self, calendar: Calendar, starts: Indices, now: float) -> None:
        back = DAY * np.arange(1, DAYS + int(starts[-1] - now) // DAY + 2)[:, None]
        offsets = np.vectorize(calendar.offset)
        self.by_sun: Indices = starts - back
        self.by_clock: Indices = self.by_sun + offsets(starts) - offsets(self.by_sun)
        self._known = (self.by_sun >= now - DAYS * DAY) & (self.by_sun < now)

    def recent(self, readings: Floats) -> Floats:
        return np.where(self._known, readings, np.nan)

    def mean(self, readings: Floats) -> Floats | None:
        """None while no whole day has been read."""
        mean = mean_day(self.recent(readings))
        if (gaps := np.isnan(mean)).mean() > _MOST_GAPS:
            return None
        return np.interp(np.arange(len(mean)), np.flatnonzero(~gaps), mean[~gaps])

    def net(self, by_sun: Floats, by_clock: Floats) -> Floats | None:
        """Of a meter that shows both ways. What it feeds in follows the sun, and what it draws the clock."""
        fed, drawn = self.mean(by_sun.clip(min=0)), self.mean(by_clock.clip(max=0))
        return None if fed is None or drawn is None else fed + drawn
