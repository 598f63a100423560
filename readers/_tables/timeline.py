"""A table's rows laid out in time, and their averages over the intervals of a horizon.

A row's value holds for one step from its time, and the step may change midway. Instants are whole
milliseconds: since 1970 in UTC where the zone is known, else by the table's own clock.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from peerwatt.readers._tables.layouts import telling_apart
from peerwatt.readers._tables.table import InputTable
from peerwatt.readers._tables.times import NO_TIME, Times
from peerwatt.schema._errors import InputError, Problem

MINUTE = 60_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR

Integers: TypeAlias = NDArray[np.int64]
_LEAST_RUN, _MOST_FAULTS = 3, 1000
_EPOCH = datetime(1970, 1, 1)
_CLOCK_CHANGE = 'If the clocks changed then, set horizon.timezone, such as "Europe/Berlin"'


@dataclass(frozen=True)
class Coverage:
    """The periods under a horizon, cut into pieces that each lie in one period and one interval."""

    places: Integers
    """Each period's place in the timeline, or −1 where it has no row."""
    begins: Integers
    lengths: Integers
    piece_rows: Integers
    piece_intervals: Integers
    piece_shares: NDArray[np.float64]

    def average(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """From one value for each period to one an interval."""
        return np.bincount(self.piece_intervals, values[self.piece_rows] * self.piece_shares).astype(float)


@dataclass(frozen=True)
class Timeline:
    table: InputTable
    column: str | None
    """The time column. With none, the rows simply follow each other."""
    rows: Integers
    instants: Integers
    offsets: Integers | None
    """Each row's offset from UTC, if known."""
    lengths: Integers
    times: Times | None = None

    @classmethod
    def counted(cls, table: InputTable, step: int) -> "Timeline":
        rows = np.arange(len(table))
        return cls(table, None, rows, rows * step, None, np.full(len(rows), step))

    @classmethod
    def numbered(cls, table: InputTable, column: str, step: int) -> "Timeline":
        """Rows with no times, whose `column` holds the numbers of their intervals."""
        numbers = table.numbers(column)
        rows = np.argsort(numbers, kind="stable")
        ordered = numbers[rows]
        odd = (ordered < 0) | (ordered > 1e9) | (ordered % 1 > 0) | (np.diff(ordered, prepend=-1) == 0)
        remedy = "Give each interval once, counted from 0"
        table.refuse(column, [(row, "is repeated, or is no interval", remedy) for row in rows[odd].tolist()])
        return cls(table, None, rows, ordered.astype(np.int64) * step, None, np.full(len(rows), step))

    @classmethod
    def timed(cls, times: Times, *, step: int | None, lone_step: int) -> "Timeline":
        """Without a `step`, the rows show their own."""
        offsets = np.array([_offset(stamp) for stamp in times.stamps])
        instants = np.array([_wall(stamp) for stamp in times.stamps]) - offsets
        order, ends = np.argsort(instants, kind="stable"), bool(times.ends)
        instants = instants[order]
        lengths = np.full(len(order), step) if step else _lengths(instants, lone_step, ends=ends)
        zoned = offsets[order] if times.stamps[0].tzinfo else None
        return cls(
            times.table,
            times.column,
            np.array(times.rows)[order],
            instants - ends * lengths,
            zoned,
            lengths,
            times,
        )

    @property
    def looks_like_ends(self) -> bool:
        """Whole days, but for the first step, and with the midnight after them."""
        first, last = (int(self._walls[at]) % DAY for at in (0, -1))
        return bool(first == self.lengths[0] < DAY / 8 and last == 0 and len(self.rows) >= 8)

    @property
    def zone_name(self) -> str | None:
        if self.offsets is None:
            return None
        zone = self.times and self.times.zone
        return (
            str(zone)
            if zone
            else " and ".join(
                str(timezone(timedelta(milliseconds=int(ms)))) for ms in np.unique(self.offsets)[:2]
            )
        )

    @property
    def first(self) -> int:
        return int(self.instants[0])

    @property
    def end(self) -> int:
        return int(self.instants[-1] + self.lengths[-1])

    def instant(self, moment: datetime) -> int:
        """Where either side states no zone, the two are matched by the clock on the wall."""
        if self.offsets is not None and moment.tzinfo:
            return _wall(moment) - _offset(moment)
        return self._at_wall(_wall(moment))

    def moment(self, instant: int) -> datetime:
        offset = self._offset_at(instant)
        zone = None if self.offsets is None else timezone(timedelta(milliseconds=offset))
        return (_EPOCH + timedelta(milliseconds=instant + offset)).replace(tzinfo=zone)

    def days_after(self, instant: int, days: int) -> int:
        """The same time on the clock."""
        return self._at_wall(instant + self._offset_at(instant) + days * DAY)

    def window(self, start: int, intervals: int, length: int, *, gaps: bool) -> Coverage:
        """Raises if the rows there have a repeat or do not reach, or have `gaps` that are not allowed."""
        end, spare = start + intervals * length, DAY * (gaps and self.column is not None)
        if start < self.first - spare or end > self.end + spare or end <= self.first or start >= self.end:
            raise InputError(self._out_of_reach(start, end))
        low = max(int(np.searchsorted(self.instants, start, side="right")) - 1, 0)
        low = int(np.searchsorted(self.instants, self.instants[low]))
        high = int(np.searchsorted(self.instants, end))
        self._check_steps(low, high, end, gaps=gaps)
        places, begins, lengths = np.arange(low, high), self.instants[low:high], self.lengths[low:high]
        if gaps:
            opens = np.r_[min(start, begins[0]), begins + lengths]
            closes = np.r_[begins, max(end, begins[-1] + lengths[-1])]
            steps = np.r_[lengths[0], lengths]
            missing = [
                np.arange(opens[at], min(closes[at], end), steps[at]) for at in np.flatnonzero(opens < closes)
            ]
            order = np.argsort(begins := np.concatenate([begins, *missing]), kind="stable")
            places, begins = np.r_[places, np.full(len(begins) - len(places), -1)][order], begins[order]
            lengths = np.where(
                places < 0, np.diff(begins, append=max(end, begins[-1] + 1)), self.lengths[places]
            )
            used = begins + lengths > start
            places, begins, lengths = places[used], begins[used], lengths[used]
        cuts = np.union1d(np.arange(start, end + 1, length), begins[begins > start])
        pieces = np.searchsorted(begins, cuts[:-1], side="right") - 1, (cuts[:-1] - start) // length
        return Coverage(places, begins, lengths, *pieces, np.diff(cuts) / length)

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

    def _check_steps(self, low: int, high: int, end: int, *, gaps: bool) -> None:
        reaches = self.instants[high - 1] + self.lengths[high - 1] >= end
        steps = np.diff(self.instants[low : high + (not reaches)])
        lengths = self.lengths[low : low + len(steps)]
        wrong = np.flatnonzero(steps < lengths if gaps else steps != lengths)
        faults = [self._step_fault(low + int(at) + 1) for at in wrong[:_MOST_FAULTS]]
        self.table.refuse(self.column or "", faults[:1] if faults and "where" in faults[0][2] else faults)

    def _step_fault(self, at: int) -> tuple[int, str, str]:
        before, here, step = int(self.instants[at - 1]), int(self.instants[at]), int(self.lengths[at - 1])
        one, other_row = int(self.rows[at - 1]), int(self.rows[at])
        unread = self.times.unread if self.times else {}
        if here - before > step and (
            between := [row for row in unread if min(one, other_row) < row < max(one, other_row)]
        ):
            return between[0], unread[between[0]], NO_TIME
        other = f"row {self.table.row_numbers[one]}"
        if here == before:
            message = f"the time {self._spell(here)} repeats that of {other}"
            remedy = telling_apart(self.table, one, other_row, self.column or "") or "Remove one of the two"
        elif here - before > step:
            message = f"a gap: there is no row from {self._spell(before + step)} until {self._spell(here)}"
            remedy = 'Add the missing rows, or set fill = "zero" or "linear"'
        else:
            message = f"comes {_span(here - before)} after {other}, but a row lasts {_span(step)}"
            remedy = "Space the rows evenly"
        moment = self.moment(here)
        if self.offsets is None and moment.hour <= 4 and here - before in (0, step + HOUR):
            remedy += f". {_CLOCK_CHANGE}"
        return int(self.rows[at]), message, remedy

    def _out_of_reach(self, start: int, end: int) -> Problem:
        row = int(self.rows[0 if start < self.first else -1])
        if self.column is None:
            message = (
                f"the table ends after {len(self.rows)} rows, but {-(-end // self.lengths[0])} are needed"
            )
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


def _lengths(instants: Integers, lone_step: int, *, ends: bool) -> Integers:
    """Each row's step: the commonest, or another that lasts for a day or up to the table's start or end."""
    distinct, inverse = np.unique(instants, return_inverse=True)
    if len(distinct) == 1:
        return np.full(len(instants), lone_step)
    steps = np.diff(distinct)
    sizes, counts = np.unique(steps, return_counts=True)
    first = np.flatnonzero(np.diff(steps, prepend=0))
    runs, size = np.diff(first, append=len(steps)), steps[first]
    lasting = (runs * size >= DAY) | (first == 0) | (first + runs == len(steps))
    sound = np.repeat(
        (size == sizes[counts.argmax()]) | ((runs >= _LEAST_RUN) & (size <= HOUR) & lasting), runs
    )
    # Beside a gap, a row lasts as long as its neighbour on the other side.
    steps, sound = (steps[::-1], sound[::-1]) if ends else (steps, sound)
    lengths = steps[np.maximum.accumulate(np.where(sound, np.arange(len(steps)), sound.argmax()))]
    lengths = np.r_[lengths, lengths[-1]]
    return np.asarray((lengths[::-1] if ends else lengths)[inverse])


def _wall(moment: datetime) -> int:
    """To the second, which drops the rounding noise of a spreadsheet's times."""
    return round(moment.replace(tzinfo=UTC).timestamp()) * 1000


def _offset(moment: datetime) -> int:
    return (moment.utcoffset() or timedelta()) // timedelta(milliseconds=1)


def _span(milliseconds: int) -> str:
    return f"{milliseconds / MINUTE:g} minutes"
