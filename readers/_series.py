"""Turns references to columns into one number an interval. Each table is read once."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from peerwatt.readers._calendar import LocalDay, local_day
from peerwatt.readers._column import LEAVE, Column
from peerwatt.readers._references import Reference, SampleReference, SeriesTable, TableFormat, TimeFormat
from peerwatt.readers._tables import InputTable, read_table
from peerwatt.readers._tables.layouts import where
from peerwatt.readers._tables.stamps import NO_DATE, has_open_order, parse_stamp
from peerwatt.readers._tables.stated import Kind
from peerwatt.readers._tables.timeline import DAY, HOUR, MINUTE, Coverage, Timeline
from peerwatt.readers._tables.times import TIME_NAMES, Clock, read_times
from peerwatt.readers._text import refusal
from peerwatt.schema._errors import InputError
from peerwatt.schema._faults import Fault, Skipped
from peerwatt.schema._values import Horizon
from peerwatt.schema._wording import closest, show


def parse_start(text: str) -> datetime:
    readings = {parse_stamp(text.strip(), day_first=first) for first in (True, not has_open_order(text))} - {
        None
    }
    moment = readings.pop() if len(readings) == 1 else None
    if moment is None or moment.date() == NO_DATE:
        raise Fault(f"{show(text)} is not a clear date and time", 'Write it like "2024-06-30 00:00"')
    return moment


def parse_zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        example = closest(name, available_timezones()) or "Europe/Berlin"
        raise Fault(f"there is no time zone {show(name)}", f"Use a name such as {show(example)}") from None


@dataclass
class _Source:
    timeline: Timeline
    first: int
    """Where the first day's horizon begins."""
    windows: dict[tuple[int, bool], Coverage] = field(default_factory=dict)


@dataclass(frozen=True)
class Reading:
    """How a series was read, for `check`. The figures are those of the horizon, after any scale."""

    file: str
    column: str
    unit: str | None
    zone: str | None
    stamps: str | None
    least: float
    most: float
    energy_kwh: float | None


class SeriesReader:
    def __init__(
        self,
        horizon: Horizon,
        main: SeriesTable | None,
        *,
        day: int,
        columns: Iterable[str],
        locate: Callable[[str], Path],
        notes: list[str],
    ) -> None:
        self._intervals, self._length = horizon.intervals, round(horizon.minutes * MINUTE)
        self._day, self._shift = day, day * self._intervals * self._length
        self._zone = parse_zone(horizon.timezone) if horizon.timezone else None
        self._start = self._moment(horizon.start)
        self._main, self._columns, self._locate, self._notes = main, tuple(columns), locate, notes
        self._tables: dict[str, InputTable] = {}
        self._sources: dict[str, _Source | InputError] = {}
        self._first_zoned: _Source | None = None
        self.calendar: LocalDay | None = None
        self.readings: dict[Reading, None] = {}

    def follow_calendar(self) -> None:
        """Where the zone is known, whole days begin at the same time on the clock. It may raise."""
        first, zone = self._first_moment(), self._zone
        timeline = self._open(self._main).timeline if self._main else None
        if first is None or first.tzinfo is None or not (zone or (timeline and timeline.offsets is not None)):
            return

        def offset_at(instant: int) -> int:
            moment = (
                datetime.fromtimestamp(instant / 1000, zone)
                if zone or not timeline
                else timeline.moment(instant)
            )
            return (moment.utcoffset() or timedelta()) // timedelta(milliseconds=1)

        self.calendar = local_day(first, self._intervals, self._length, self._day, offset_at)
        if self.calendar:
            self._intervals, wall = len(self.calendar.places), round(first.timestamp() * 1000)
            begin = wall + self.calendar.days * DAY
            self._shift = (
                begin + offset_at(wall) - offset_at(begin + offset_at(wall) - offset_at(begin)) - wall
            )

    def start(self) -> str | None:
        """When the horizon begins, if that is known. It opens the table of `[series]`, and so may raise."""
        first, shift = self._first_moment(), timedelta(milliseconds=self._shift)
        if self._main and not self._main.start and (source := self._open(self._main)).timeline.column:
            begin = source.first + self._shift
            if begin < source.timeline.end and not (self._zone and source.timeline.offsets is not None):
                moment = source.timeline.moment(begin)
                return moment.isoformat() if moment.year > NO_DATE.year + 1 else None
        if first is None or first.tzinfo is None:
            return (first + shift).isoformat() if first else None
        return (first.astimezone(UTC) + shift).astimezone(self._zone or first.tzinfo).isoformat()

    def _first_moment(self) -> datetime | None:
        if self._main and not self._main.start and (source := self._open(self._main)).timeline.column:
            with suppress(OverflowError):
                if (moment := source.timeline.moment(source.first)).year > NO_DATE.year + 1:
                    return moment
        return self._start

    def series(self, reference: Reference, kind: Kind) -> NDArray[np.float64]:
        spec = self._table_of(reference)
        source = self._open(spec)
        column = Column(reference, source.timeline, kind, spec.fill, self._notes)
        (values,) = column.over([self._window(source, self._begin(source, spec), spec)])
        times = source.timeline.times
        stamps = None if times is None or reference.cumulative else "end" if times.ends else "start"
        energy = float(values.sum()) * self._length / HOUR if kind == "power" else None
        about = column.file, column.name, column.unit, source.timeline.zone_name, stamps
        self.readings[Reading(*about, float(values.min()), float(values.max()), energy)] = None
        return values

    def measured(self, reference: Reference) -> NDArray[np.float64]:
        """Power from a meter. An interval of which any part has no reading is NaN, whatever `fill` says."""
        spec = self._table_of(reference).model_copy(update={"fill": LEAVE})
        source = self._open(spec)
        timeline, begin = source.timeline, self._begin(source, spec)
        if timeline.column is None and timeline.table.has("interval"):
            timeline = Timeline.numbered(timeline.table, "interval", self._length)
        elif timeline.column is None and timeline.end < begin + self._intervals * self._length:
            message = "has too few rows, and nothing in it says which are missing"
            raise refusal(
                Path(timeline.table.file), message, 'Add a column of times, or one named "interval"'
            )
        column = Column(reference.model_copy(update={"blank": None}), timeline, "power", LEAVE, self._notes)
        if column.unit is None and reference.scale in (1, -1):
            self._notes.append(f"{column.file} states no unit, so it is taken to be in kW")
        values = np.full(self._intervals, np.nan)
        first = max((timeline.first - begin) // self._length, 0)
        last = min(-((begin - timeline.end) // self._length), self._intervals)
        if first < last:
            window = timeline.window(begin + first * self._length, last - first, self._length, gaps=True)
            (values[first:last],) = column.over([window])
        return values

    def samples(self, reference: SampleReference, kind: Kind) -> list[NDArray[np.float64]]:
        """The same intervals of earlier days, oldest first. No two overlap, but for a clock change."""
        spec = self._table_of(reference)
        source = self._open(spec)
        timeline, begin = source.timeline, self._begin(source, spec)
        stride = max(1, math.ceil((self._intervals * self._length - HOUR) / DAY))
        held = max(0, (begin - timeline.first + HOUR) // (stride * DAY))
        if held and timeline.days_after(begin, -held * stride) < timeline.first:
            held -= 1
        if held < reference.days:
            key = "horizon.start" if timeline.column else "series.first_row"
            raise Fault(
                f"too few samples: {reference.days} days are asked for, but {Path(timeline.table.file).name} "
                f"holds {held} before the horizon",
                f"Lower days, add earlier rows, or set a later {key}",
            )
        starts = [timeline.days_after(begin, -back * stride) for back in range(reference.days, 0, -1)]
        column = Column(reference, timeline, kind, spec.fill, self._notes)
        return column.over([self._window(source, start, spec) for start in starts])

    def _begin(self, source: _Source, spec: SeriesTable) -> int:
        """A table with a start of its own, or with no zone, keeps to its own clock."""
        timeline = source.timeline
        if self.calendar and timeline.column and (spec.start or timeline.offsets is None):
            return timeline.days_after(source.first, self.calendar.days)
        return source.first + self._shift

    def _window(self, source: _Source, start: int, spec: SeriesTable) -> Coverage:
        key = start, spec.fill is not None
        if key not in source.windows:
            source.windows[key] = source.timeline.window(start, self._intervals, self._length, gaps=key[1])
        return source.windows[key]

    def _table_of(self, reference: Reference) -> SeriesTable:
        own = reference.model_fields_set & {"file", *TimeFormat.model_fields}
        keys = {key: getattr(reference, key) for key in own}
        keys |= {"stamps": "start"} if reference.cumulative else {}  # A total holds at its own time.
        if reference.file is not None:
            return SeriesTable(**keys)
        if self._main is None:
            raise Fault("there is no table to take the series from", 'Add [series] with file = "…"')
        return self._main.model_copy(update=keys)

    def _moment(self, text: str | None) -> datetime | None:
        moment = None if text is None else parse_start(text)
        return moment.replace(tzinfo=self._zone) if moment and not moment.tzinfo else moment

    def _open(self, spec: SeriesTable) -> _Source:
        key = spec.model_dump_json(exclude={"fill"})
        if key not in self._sources:
            try:
                self._sources[key] = self._read(spec)
            except InputError as error:
                self._sources[key] = error
        if isinstance(source := self._sources[key], InputError):
            raise InputError(source.problems)
        return source

    def _table(self, spec: SeriesTable) -> InputTable:
        key, path = (
            spec.model_dump_json(include={"file", "time", *TableFormat.model_fields}),
            self._locate(spec.file),
        )
        if key not in self._tables:
            hints = (*self._columns, *filter(None, [spec.time]))
            formats: Any = {name: getattr(spec, name) for name in TableFormat.model_fields}
            self._tables[key] = read_table(path, hints=hints, weak_hints=TIME_NAMES, timed=True, **formats)
            self._notes.extend(self._tables[key].notes)
        if not len(self._tables[key]):
            raise refusal(
                path, "has no rows of values", "It needs a row of column names, and values under it"
            )
        return where(self._tables[key], spec.where or {})

    def _read(self, spec: SeriesTable) -> _Source:
        table, path = self._table(spec), self._locate(spec.file)
        begin = self._moment(spec.start) or self._start or self._start_of_main(spec)
        own_zone, ends = (
            parse_zone(spec.timezone) if spec.timezone else None,
            spec.stamps and spec.stamps == "end",
        )
        clock = Clock(spec.time, spec.day_first, ends, own_zone, self._zone, begin.date() if begin else None)
        times, step = read_times(table, clock), round(spec.row_minutes * MINUTE) if spec.row_minutes else None
        if times is None:
            return self._counted(spec, Timeline.counted(table, step or self._length))
        if spec.first_row:
            raise refusal(path, "has a time column, so first_row does not apply", "Set horizon.start instead")
        timeline = Timeline.timed(times, step=step, lone_step=self._length)
        if times.ends is None and timeline.looks_like_ends:
            message = "runs from one step after midnight up to a midnight, so its times may be ends"
            raise refusal(path, message, 'Set stamps = "end" or "start" for the table')
        source = _Source(timeline, timeline.instant(begin) if begin else timeline.first)
        if begin and not begin.tzinfo and not spec.start and timeline.offsets is not None:
            self._first_zoned = other = self._first_zoned or source
            if other.first != source.first:
                name = Path(other.timeline.table.file).name
                message = f"is in another zone than {name}, and the horizon's start names none"
                raise refusal(path, message, 'Set horizon.timezone, such as "Europe/Berlin"')
        return source

    def _start_of_main(self, spec: SeriesTable) -> datetime | None:
        """With no `horizon.start`, other tables keep in step with that of `[series]`."""
        if self._main is None or spec.model_copy(update={"fill": self._main.fill}) == self._main:
            return None
        try:
            return self._first_moment()
        except InputError:
            raise Skipped from None

    def _counted(self, spec: SeriesTable, timeline: Timeline) -> _Source:
        path = Path(timeline.table.file)
        if spec.start:
            raise refusal(path, "has no time column, so start does not apply", "Set first_row instead")
        if timeline.end > self._intervals * self._length and not (spec.first_row or spec.row_minutes):
            self._notes.append(
                f"{path.name} has no time column and {len(timeline.rows)} rows. They are read from the top, "
                "one an interval: for finer data, set row_minutes"
            )
        numbers = timeline.table.row_numbers
        if len(timeline.table.columns) == 1 and numbers[-1] - numbers[0] >= len(numbers):
            self._notes.append(f"{path.name} has no time column, so the values after an empty row move up")
        return _Source(timeline, ((spec.first_row or 1) - 1) * int(timeline.lengths[0]))
