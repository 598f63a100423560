"""A table's rows laid out in time, and their averages over the intervals of a horizon.

A row's value holds for one step from its time. Instants are whole milliseconds: since 1970 in UTC where the
zone is known, else by the table's own clock.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from peerwatt.scenario._tables.table import Table
from peerwatt.scenario._tables.times import Times
from peerwatt.schema._errors import InputError, Problem

MINUTE = 60_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR

Integers: TypeAlias = NDArray[np.int64]
_EPOCH = datetime(1970, 1, 1)
_CLOCK_CHANGE = 'If the clocks changed then, set horizon.timezone, such as "Europe/Berlin"'


@dataclass(frozen=True)
class Window:
    """The rows under a horizon, cut into pieces that each lie in one row and one interval."""

    rows: list[int]
    piece_rows: Integers
    piece_intervals: Integers
    piece_shares: NDArray[np.float64]

    def average(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """From one value for each of `rows` to one an interval."""
        return np.bincount(self.piece_intervals, values[self.piece_rows] * self.piece_shares).astype(float)


@dataclass(frozen=True)
class Timeline:
    table: Table
    column: str | None
    """The time column. With none, the rows simply follow each other."""
    rows: Integers
    instants: Integers
    offsets: Integers | None
    """Each row's offset from UTC, if known."""
    step: int

    @classmethod
    def counted(cls, table: Table, step: int) -> "Timeline":
        rows = np.arange(len(table))
        return cls(table, None, rows, rows * step, None, step)

    @classmethod
    def timed(cls, table: Table, times: Times, *, step: int | None, lone_step: int, ends: bool) -> "Timeline":
        """`step` is by default the commonest one. With `ends`, a row's time is the end of its step."""
        offsets = np.array([_offset(stamp) for stamp in times.stamps])
        instants = np.array([_wall(stamp) for stamp in times.stamps]) - offsets
        order = np.argsort(instants, kind="stable")
        steps = np.diff(instants[order])
        lengths, counts = np.unique(steps[steps > 0], return_counts=True)
        step = step or (int(lengths[counts.argmax()]) if len(lengths) else lone_step)
        zoned = offsets[order] if times.stamps[0].tzinfo else None
        return cls(
            table, times.column, np.array(times.rows)[order], instants[order] - ends * step, zoned, step
        )

    @property
    def first(self) -> int:
        return int(self.instants[0])

    @property
    def end(self) -> int:
        return int(self.instants[-1]) + self.step

    def instant(self, moment: datetime) -> int:
        """Where either side states no zone, the two are matched by the clock on the wall."""
        if self.offsets is not None and moment.tzinfo:
            return _wall(moment) - _offset(moment)
        return self._at_wall(_wall(moment))

    def moment(self, instant: int) -> datetime:
        offset = self._offset_at(instant)
        zone = None if self.offsets is None else timezone(timedelta(milliseconds=offset))
        return (_EPOCH + timedelta(milliseconds=instant + offset)).replace(tzinfo=zone)

    def days_before(self, instant: int, days: int) -> int:
        """The same time on the clock."""
        return self._at_wall(instant + self._offset_at(instant) - days * DAY)

    def window(self, start: int, intervals: int, length: int) -> Window:
        """Raises if the rows there have a gap or a repeat, or do not reach."""
        end = start + intervals * length
        if start < self.first or end > self.end:
            raise InputError(self._out_of_reach(start, end))
        low = int(np.searchsorted(self.instants, start, side="right")) - 1
        low = int(np.searchsorted(self.instants, self.instants[low]))
        high = int(np.searchsorted(self.instants, end))
        self._check_steps(low, high, end)
        begins = self.instants[low:high]
        cuts = np.union1d(np.arange(start, end + 1, length), begins[begins > start])
        return Window(
            rows=self.rows[low:high].tolist(),
            piece_rows=np.searchsorted(begins, cuts[:-1], side="right") - 1,
            piece_intervals=(cuts[:-1] - start) // length,
            piece_shares=np.diff(cuts) / length,
        )

    @cached_property
    def _walls(self) -> Integers:
        return np.maximum.accumulate(self.instants + (0 if self.offsets is None else self.offsets))

    def _at_wall(self, wall: int) -> int:
        if self.offsets is None:
            return wall
        row = int(np.searchsorted(self._walls, wall))
        if row == len(self._walls) or self._walls[row] > wall:
            row = max(row - 1, 0)
        return wall - int(self.offsets[row])

    def _offset_at(self, instant: int) -> int:
        row = max(int(np.searchsorted(self.instants, instant, side="right")) - 1, 0)
        return 0 if self.offsets is None else int(self.offsets[row])

    def _check_steps(self, low: int, high: int, end: int) -> None:
        reaches = self.instants[high - 1] + self.step >= end
        steps = np.diff(self.instants[low : high + (not reaches)])
        faults = [self._step_fault(low + int(at) + 1) for at in np.flatnonzero(steps != self.step)]
        self.table.refuse(self.column or "", faults)

    def _step_fault(self, at: int) -> tuple[int, str, str]:
        before, here = int(self.instants[at - 1]), int(self.instants[at])
        other = f"row {self.table.row_numbers[self.rows[at - 1]]}"
        if here == before:
            message, remedy = f"the time {self._spell(here)} repeats that of {other}", "Remove one of the two"
        elif here - before > self.step:
            message = (
                f"a gap: there is no row from {self._spell(before + self.step)} until {self._spell(here)}"
            )
            remedy = "Add the missing rows"
        else:
            message = f"comes {_span(here - before)} after {other}, but a row lasts {_span(self.step)}"
            remedy = "Space the rows evenly"
        moment = self.moment(here)
        if self.offsets is None and moment.hour <= 4 and here - before in (0, self.step + HOUR):
            remedy += f". {_CLOCK_CHANGE}"
        return int(self.rows[at]), message, remedy

    def _out_of_reach(self, start: int, end: int) -> Problem:
        row = int(self.rows[0 if start < self.first else -1])
        if self.column is None:
            message = f"the table ends after {len(self.rows)} rows, but {-(-end // self.step)} are needed"
            place = f"row {self.table.row_numbers[row]}"
            return Problem(self.table.file, place, message, "Add rows, or shorten the horizon")
        message = (
            f"the table runs from {self._spell(self.first)} until {self._spell(self.end)}, "
            f"but is needed from {self._spell(start)} until {self._spell(end)}"
        )
        remedy = "Add rows, change horizon.start or horizon.intervals, or give the table a start of its own"
        return self.table.problem(row, self.column, message, remedy)

    def _spell(self, instant: int) -> str:
        try:
            moment = self.moment(instant)
        except OverflowError:
            return "beyond the calendar"
        return moment.isoformat(" ", "seconds" if moment.second else "minutes")


def _wall(moment: datetime) -> int:
    """To the second, which drops the rounding noise of a spreadsheet's times."""
    return round(moment.replace(tzinfo=UTC).timestamp()) * 1000


def _offset(moment: datetime) -> int:
    return (moment.utcoffset() or timedelta()) // timedelta(milliseconds=1)


def _span(milliseconds: int) -> str:
    return f"{milliseconds / MINUTE:g} minutes"
