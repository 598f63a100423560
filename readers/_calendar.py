"""Successive days by the local calendar, in which a day may have 23 or 25 hours."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from peerwatt.readers._tables.zones import DAY, HOUR, Integers

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class LocalDay:
    """A later horizon that begins at the same time on the clock as the first."""

    days: int
    """After the first."""
    places: Integers
    """For each of its intervals, the one of the scenario file that has the same time on the clock."""

    def listed(self, values: Any) -> Any:
        return np.asarray(values)[self.places]

    def interval(self, number: int, given: int) -> int:
        """Its first interval at or after this one of the file's `given` intervals."""
        return int(np.searchsorted(np.maximum.accumulate(self.places), number)) + max(number - given, 0)


def local_day(
    first: datetime, intervals: int, length: int, day: int, offset_at: Callable[[int], int]
) -> LocalDay | None:
    """None unless the horizon is whole days long. Times are milliseconds, which `offset_at` takes in UTC."""
    begin, span = (first - _EPOCH) // timedelta(milliseconds=1), intervals * length
    days, wall = round(span / DAY), begin + offset_at(begin)

    def instant(after: int) -> int:
        clock = wall + after * DAY
        return clock - offset_at(clock - offset_at(clock - offset_at(begin)))

    def clocks(start: int, end: int) -> Integers:
        return np.array([at + offset_at(at) - start - offset_at(start) for at in range(start, end, length)])

    if not days or HOUR % length or span not in (days * DAY, instant(days) - begin):
        return None
    given = np.arange(intervals) * length if span == days * DAY else clocks(begin, begin + span)
    wanted = clocks(instant(day * days), instant((day + 1) * days))
    if np.array_equal(given, wanted):
        return LocalDay(day * days, np.arange(intervals))
    return LocalDay(day * days, np.searchsorted(np.maximum.accumulate(given), wanted).clip(max=intervals - 1))
