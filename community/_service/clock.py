"""The host's time, on whichever machine, and how it falls into days, markets and intervals.

Instants are seconds since 1970. A rehearsal makes the clock fast by skipping the idle time.
"""

import os
import time
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache
from pathlib import Path

import numpy as np

from peerwatt.protocol._program import Indices

SKIPPED, ERROR = "PEERWATT_SKIPPED_FILE", "PEERWATT_CLOCK_ERROR_S"
"""A rehearsal's variables: the file with the seconds skipped so far, and how wrong this clock is."""
DAY, HOUR = 86_400, 3_600
_STALE_S = 10.0
_UPTIME = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class Clock:
    """Once it has been `set`, it counts on from there, and the machine's own date plays no part."""

    def __init__(self, offset_s: float = 0.0) -> None:
        """`offset_s` is how far the host was ahead of this machine when it was last heard."""
        self._file = Path(name) if (name := os.environ.get(SKIPPED)) else None
        self._error_s, self.offset_s = float(os.environ.get(ERROR, 0)), offset_s
        self._ahead_of_steady: float | None = None
        self.tick_s = 0.04 if self._file else 1.0
        """How often a service looks whether anything is due."""

    @property
    def is_set(self) -> bool:
        return self._ahead_of_steady is not None

    def steady(self) -> float:
        return time.clock_gettime(_UPTIME) + self._skipped()

    def now(self) -> float:
        if self._ahead_of_steady is None:
            return self._own() + self.offset_s
        return self.steady() + self._ahead_of_steady

    def set(self, now: float, asked_at: float) -> None:
        """By an answer to a question of that `steady` time. One from before a sleep would set it back."""
        if (steady := self.steady()) < asked_at + _STALE_S:
            self._ahead_of_steady = now - steady
            self.offset_s = self.now() - self._own()

    def _own(self) -> float:
        return time.time() + self._skipped() + self._error_s

    def _skipped(self) -> float:
        return float(self._file.read_bytes()) if self._file else 0.0


@dataclass(frozen=True)
class Period:
    """The intervals that one market fixes."""

    day: date
    offset: int
    """The number of its first interval within the day."""
    count: int
    start: int
    end: int

    @property
    def key(self) -> str:
        return f"{datetime.fromtimestamp(self.start, UTC):%Y-%m-%dT%H%MZ}"


@dataclass(frozen=True)
class Calendar:
    """Intervals all have one length. Days and markets follow the wall clock, so theirs may vary."""

    zone: tzinfo
    length: int
    every_minutes: int

    def moment(self, instant: float) -> datetime:
        return datetime.fromtimestamp(int(instant), self.zone)

    def spelt(self, instant: float) -> str:
        return f"{self.moment(instant):%Y-%m-%d %H:%M}"

    def offset(self, instant: float) -> int:
        return round((self.moment(instant).utcoffset() or timedelta()).total_seconds())

    def floor(self, instant: float) -> int:
        """The start of the interval that holds it."""
        return int(instant) - (int(instant) + self.offset(1_577_836_800)) % self.length

    def day_of(self, instant: float) -> date:
        return self.moment(self.floor(instant)).date()

    def intervals(self, day: date) -> Indices:
        return _intervals(self, day)

    def periods(self, day: date) -> list[Period]:
        starts = self.intervals(day).tolist()
        due = (at for at, one in enumerate(starts) if at and self._minute(one) % self.every_minutes == 0)
        # Where the clocks go back to midnight, a day has that time twice.
        firsts = [0, *(at for at in due if self.every_minutes <= 60 or self._minute(starts[at]))]
        return [
            Period(day, first, end - first, starts[first], starts[end - 1] + self.length)
            for first, end in zip(firsts, [*firsts[1:], len(starts)], strict=True)
        ]

    def period_at(self, instant: float) -> Period:
        return next(period for period in self.periods(self.day_of(instant)) if instant < period.end)

    def _minute(self, instant: int) -> int:
        return 60 * (moment := self.moment(instant)).hour + moment.minute


@lru_cache(maxsize=64)
def _intervals(calendar: Calendar, day: date) -> Indices:
    noon = calendar.floor(datetime(day.year, day.month, day.day, 12, tzinfo=calendar.zone).timestamp())
    near = range(noon - 15 * HOUR, noon + 15 * HOUR, calendar.length)
    return np.array([start for start in near if calendar.moment(start).date() == day])
