"""A table's rows laid out in time, and their averages over the intervals of a horizon.

A row's value holds for one step from its time, and the step may change midway. Instants are whole
milliseconds: since 1970 in UTC where the zone is known, else by the table's own clock.
"""

from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from peerwatt.readers._tables import steps
from peerwatt.readers._tables.moments import NO_TIME, offset_of, wall_of
from peerwatt.readers._tables.selection import telling_apart
from peerwatt.readers._tables.table import InputTable, Memo
from peerwatt.readers._tables.times import Times
from peerwatt.readers._tables.zones import DAY, EPOCH, HOUR, MINUTE, Integers
from peerwatt.schema._errors import InputError, Problem

_MOST_MISSING = 2_000_000
"""Rows that stand for the gaps of one window. Beyond that they are longer than the table's own."""
_MOST_FAULTS = 1000
_CLOCK_CHANGE = 'If the clocks changed then, set horizon.timezone, such as "Europe/Berlin"'
_OTHER_ZONE = 'If the table keeps no summer time, give it its own zone, such as timezone = "UTC"'
_UNEVEN = "The rows come at uneven times. If each holds until the next, or is a total, set uneven = true"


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
    uneven: bool = False
    notes: tuple[str, ...] = ()
    """On the rows that were left out."""
    memo: Memo = field(default_factory=Memo)
    """Work on whole columns, so that no horizon costs more in a longer table."""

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
    def timed(cls, times: Times, *, step: int | None, lone_step: int, uneven: bool = False) -> "Timeline":
        """Without a `step`, the rows show their own."""
        moments, ends, notes = times.moments, times.ends, list[str]()
        moments = moments.only(np.argsort(moments.walls - moments.offsets, kind="stable"))
        if uneven := uneven and not step:
            # Of two states within one second, the later holds.
            moments = moments.only(~_superseded(times.table, moments.rows, moments.walls - moments.offsets))
        else:
            moments, notes = steps.without_strays(times.table, moments)
        instants = moments.walls - moments.offsets
        if step:
            lengths = np.full(len(instants), step)
        elif uneven:
            lengths = np.maximum(steps.uneven_lengths(instants, lone_step, ends=ends), 1)
        else:
            lengths = steps.usual_lengths(instants, lone_step, ends=ends)
            lengths = lengths if ends else steps.stated_lengths(moments, lengths)
        offsets = moments.offsets if moments.zoned[0] else None
        begins = instants - ends * lengths
        return cls(
            times.table, times.column, moments.rows, begins, offsets, lengths, times, uneven, tuple(notes)
        )

    @cached_property
    def looks_like_ends(self) -> bool:
        """Whole days, but for the first step, and with the midnight after them."""
        first, last = (int(self.walls[at]) % DAY for at in (0, -1))
        return bool(first == self.lengths[0] < DAY / 8 and last == 0 and len(self.rows) >= 8)

    @cached_property
    def ends_like_starts(self) -> bool:
        """Whether its times, which are ends, run from a midnight to one step before a midnight."""
        first, last = (int(self.walls[at] + self.lengths[at]) for at in (0, -1))
        return not (first % DAY or (last + self.lengths[-1]) % DAY) and self.lengths[0] < DAY

    @cached_property
    def hourly(self) -> bool:
        return bool((self.lengths == HOUR).all())

    @cached_property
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
            return wall_of(moment) - offset_of(moment)
        return self._at_wall(wall_of(moment))

    def moment(self, instant: int) -> datetime:
        offset = self._offset_at(instant)
        zone = None if self.offsets is None else timezone(timedelta(milliseconds=offset))
        return (EPOCH + timedelta(milliseconds=instant + offset)).replace(tzinfo=zone)

    def days_after(self, instant: int, days: int) -> int:
        """The same time on the clock."""
        return self._at_wall(instant + self._offset_at(instant) + days * DAY)

    def window(self, start: int, intervals: int, length: int, *, gaps: bool) -> Coverage:
        """Raises if the rows there have a repeat or do not reach, or have `gaps` that are not allowed."""
        key = start, intervals, length, gaps
        if (
            self.memo.get("window", (None,))[0] != key
        ):  # All the columns of a table ask for the same one in turn.
            self.memo["window"] = key, self._window(start, intervals, length, gaps=gaps)
        latest: Coverage = self.memo["window"][1]
        return latest

    def _window(self, start: int, intervals: int, length: int, *, gaps: bool) -> Coverage:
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
            sizes = np.r_[lengths[0], lengths].clip(min=(end - opens[0]) // _MOST_MISSING)
            missing = [
                np.arange(opens[at], min(closes[at], end), sizes[at]) for at in np.flatnonzero(opens < closes)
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
    def walls(self) -> Integers:
        return np.maximum.accumulate(self.instants + (0 if self.offsets is None else self.offsets))

    def _at_wall(self, wall: int) -> int:
        if self.offsets is None:
            return wall
        row = int(np.searchsorted(self.walls, wall))
        if row == len(self.walls) or self.walls[row] > wall:
            row = max(row - 1, 0)
        return wall - int(self.offsets[row])

    def _offset_at(self, instant: int) -> int:
        row = max(int(np.searchsorted(self.instants, instant, side="right")) - 1, 0)
        return 0 if self.offsets is None else int(self.offsets[row])

    def _check_steps(self, low: int, high: int, end: int, *, gaps: bool) -> None:
        reaches = self.instants[high - 1] + self.lengths[high - 1] >= end
        apart = np.diff(self.instants[low : high + (not reaches)])
        lengths = self.lengths[low : low + len(apart)]
        wrong = np.flatnonzero(apart < lengths if gaps else apart != lengths)[:_MOST_FAULTS] + low + 1
        if not len(wrong):
            return
        first = self._step_fault(int(wrong[0]), self._remedy_for_all(int(wrong[0])))
        others = [] if self._remedy_for_all(int(wrong[0])) else map(self._step_fault, wrong[1:].tolist())
        self.table.refuse(self.column or "", [first, *others])

    def _remedy_for_all(self, at: int) -> str:
        """If the fault at this place is one of the whole table."""

        def found() -> str:
            if self.instants[at] != self.instants[at - 1]:
                return _UNEVEN if not self.uneven and steps.is_uneven(self.instants) else ""
            rows = int(self.rows[at - 1]), int(self.rows[at])
            rare = np.count_nonzero(np.diff(self.instants) == 0) < len(self.rows) / 4
            if rare and self._may_be_clock_change(at):
                return ""
            return telling_apart(self.table, self.rows, self.instants, *rows)

        return self.memo.kept(("remedy", at), found)

    def _may_be_clock_change(self, at: int) -> bool:
        leap = int(self.instants[at] - self.instants[at - 1])
        if self.offsets is not None or leap not in (0, self.lengths[at - 1] + HOUR):
            return False
        moment = self.moment(int(self.instants[at]))
        return moment.hour <= 4 and moment.month in (3, 4, 9, 10, 11) and moment.weekday() >= 4

    def _step_fault(self, at: int, better: str = "") -> tuple[int, str, str]:
        before, here, step = int(self.instants[at - 1]), int(self.instants[at]), int(self.lengths[at - 1])
        one, other_row = int(self.rows[at - 1]), int(self.rows[at])
        unread = self.times.unread if self.times else {}
        if here - before > step and (
            between := [row for row in unread if min(one, other_row) < row < max(one, other_row)]
        ):
            return between[0], unread[between[0]], NO_TIME
        other = f"row {self.table.row_numbers[one]}"
        if here == before:
            message, remedy = f"the time {self._spell(here)} repeats that of {other}", "Remove one of the two"
        elif here - before > step:
            message = f"a gap: there is no row from {self._spell(before + step)} until {self._spell(here)}"
            remedy = 'Add the missing rows, or set fill = "zero" or "linear"'
        else:
            message = f"comes {_span(here - before)} after {other}, but a row lasts {_span(step)}"
            remedy = "Space the rows evenly"
        if self._may_be_clock_change(at):
            remedy = f"{_CLOCK_CHANGE}. If not: {remedy[0].lower()}{remedy[1:]}"
        elif (
            self.times
            and self.times.zone_source == "assumed"
            and self._offset_at(before) != self._offset_at(here)
        ):
            remedy = f"{_OTHER_ZONE}. If not: {remedy[0].lower()}{remedy[1:]}"
        return other_row, message, better or remedy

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


def _superseded(table: InputTable, rows: Integers, instants: Integers) -> NDArray[np.bool_]:
    """Rows with another of the same second after them, unless a column of words tells the two apart."""
    twice = np.r_[np.diff(instants) == 0, False]
    pairs = np.flatnonzero(twice)[:1].tolist()
    told_apart = any(telling_apart(table, rows, instants, rows[at], rows[at + 1]) for at in pairs)
    return np.asarray(twice & (not told_apart))


def _span(milliseconds: int) -> str:
    return f"{milliseconds / MINUTE:g} minutes"
