"""Turns references to columns into one number an interval. Each table is read once."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from functools import partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from peerwatt.feeder._model import Feeder
from peerwatt.readers._calendar import LocalDay, local_day
from peerwatt.readers._column import LEAVE, Column
from peerwatt.readers._references import Reference, SampleReference, SeriesTable, TableFormat, TimeFormat
from peerwatt.readers._tables import InputTable, read_table
from peerwatt.readers._tables.layouts import where
from peerwatt.readers._tables.stamps import NO_DATE, has_open_order, parse_stamp
from peerwatt.readers._tables.stated import Kind
from peerwatt.readers._tables.timeline import DAY, HOUR, MINUTE, Coverage, Integers, Timeline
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
    windows: dict[tuple[int, int, bool], Coverage] = field(default_factory=dict)


@dataclass
class Shelf:
    """What has been read of files. Whoever loads many days of the same files keeps one for them all."""

    tables: dict[str, InputTable] = field(default_factory=dict)
    timelines: dict[str, Timeline] = field(default_factory=dict)
    networks: dict[Path, Feeder] = field(default_factory=dict)
    recent: dict[str, dict[int, NDArray[np.float64]]] = field(default_factory=dict)
    """For each series, its latest days of readings, by when each begins."""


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
        shelf: Shelf | None = None,
    ) -> None:
        self._intervals, self._length = horizon.period, round(horizon.minutes * MINUTE)
        self._ahead, self._shelf = max(horizon.intervals - horizon.period, 0), shelf or Shelf()
        self._day, self._shift = day, day * self._intervals * self._length
        self._zone = parse_zone(horizon.timezone) if horizon.timezone else None
        self._start = self._moment(horizon.start)
        self._main, self._columns, self._locate, self._notes = main, tuple(columns), locate, notes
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

        offset_at = partial(self._offset_at, timeline)
        self.calendar = local_day(first, self._intervals, self._length, self._day, offset_at)
        if self.calendar:
            self._intervals, wall = len(self.calendar.places), round(first.timestamp() * 1000)
            begin = wall + self.calendar.days * DAY
            self._shift = (
                begin + offset_at(wall) - offset_at(begin + offset_at(wall) - offset_at(begin)) - wall
            )

    def _offset_at(self, timeline: Timeline | None, instant: int) -> int:
        zone = self._zone
        moment = (
            datetime.fromtimestamp(instant / 1000, zone) if zone or not timeline else timeline.moment(instant)
        )
        return (moment.utcoffset() or timedelta()) // timedelta(milliseconds=1)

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

    def series(self, reference: Reference, kind: Kind, *, ahead: bool = True) -> NDArray[np.float64]:
        """The look-ahead repeats earlier values where the table ends before it does, or without `ahead`."""
        spec = self._table_of(reference)
        source = self._open(spec)
        column, begin = (
            Column(reference, source.timeline, kind, spec.fill, self._notes),
            self._begin(source, spec),
        )
        held = (source.timeline.end - begin) // self._length - bool(reference.cumulative)
        count = self._intervals + ahead * min(max(held - self._intervals, 0), self._ahead)
        (values,) = column.over([self._window(source, begin, spec, count)])
        times = source.timeline.times
        stamps = None if times is None or reference.cumulative else "end" if times.ends else "start"
        energy = float(values.sum()) * self._length / HOUR if kind == "power" else None
        about = column.file, column.name, column.unit, source.timeline.zone_name, stamps
        self.readings[Reading(*about, float(values.min()), float(values.max()), energy)] = None
        return self.continued(values)

    def continued(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Up to the end of the look-ahead, with the last day of these values over and over."""
        day, count = values[-max(DAY // self._length, 1) :], self._intervals + self._ahead
        return np.append(values, np.resize(day, max(count - len(values), 0)))[:count]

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
        return self._with_gaps(column, timeline, begin, self._intervals)

    def row_minutes(self, reference: Reference) -> float:
        """The usual step of the rows that `measured` reads."""
        spec = self._table_of(reference).model_copy(update={"fill": LEAVE})
        return float(np.median(self._open(spec).timeline.lengths)) / MINUTE

    def _with_gaps(self, column: Column, timeline: Timeline, begin: int, count: int) -> NDArray[np.float64]:
        values = np.full(count, np.nan)
        first = max((timeline.first - begin) // self._length, 0)
        last = min(-((begin - timeline.end) // self._length), count)
        if first < last:
            window = timeline.window(begin + first * self._length, last - first, self._length, gaps=True)
            (values[first:last],) = column.over([window])
        return values

    def history(self, reference: Reference, kind: Kind, days: int, *, solar: bool) -> NDArray[np.float64]:
        """[days back, intervals]: the same times by the clock or the sun. NaN where none has arrived."""
        spec = self._table_of(reference)
        source = self._open(spec)
        timeline, begin, length = source.timeline, self._begin(source, spec), self._length
        column, size = Column(reference, timeline, kind, LEAVE, self._notes), -(-DAY // length)
        known, count = begin - round(spec.delay_hours * HOUR), self._intervals + self._ahead
        oldest = known - days * DAY
        starts = range(oldest - (oldest - source.first) % (size * length), known, size * length)
        kept = self._shelf.recent.get(key := f"{kind}{reference.model_dump_json()}", {})
        self._shelf.recent[key] = blocks = {
            start: kept[start] if start in kept else self._with_gaps(column, timeline, start, size)
            for start in starts
        }
        instants = np.arange(starts[0], begin + count * length, length)
        arrived = (instants >= oldest) & (instants + length <= known)
        values = np.where(arrived, np.resize(np.concatenate([*blocks.values()]), len(instants)), np.nan)
        walls = instants if solar else instants + self._offsets(timeline, instants)
        back = DAY * np.arange(1, (instants[-1] - oldest) // DAY + 1)[:, None]
        return np.asarray(values[np.searchsorted(np.maximum.accumulate(walls), walls[-count:] - back)])

    def _offsets(self, timeline: Timeline, instants: Integers) -> Integers:
        """From UTC. The clocks are taken to change at most once among these instants."""
        if timeline.offsets is None:
            return 0 * instants
        first, last = (self._offset_at(timeline, int(instants[at])) for at in (0, -1))
        change = bisect_left(instants, True, key=lambda at: self._offset_at(timeline, int(at)) == last)
        return np.where(np.arange(len(instants)) < change, first, last)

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
        windows = [self._window(source, start, spec, self._intervals) for start in starts]
        return list(map(self.continued, column.over(windows)))

    def _begin(self, source: _Source, spec: SeriesTable) -> int:
        """A table with a start of its own, or with no zone, keeps to its own clock."""
        timeline = source.timeline
        if self.calendar and timeline.column and (spec.start or timeline.offsets is None):
            return timeline.days_after(source.first, self.calendar.days)
        return source.first + self._shift

    def _window(self, source: _Source, start: int, spec: SeriesTable, count: int) -> Coverage:
        key = start, count, spec.fill is not None
        if key not in source.windows:
            source.windows[key] = source.timeline.window(start, count, self._length, gaps=key[2])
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
        if key not in (tables := self._shelf.tables):
            hints = (*self._columns, *filter(None, [spec.time]))
            formats: Any = {name: getattr(spec, name) for name in TableFormat.model_fields}
            tables[key] = read_table(path, hints=hints, weak_hints=TIME_NAMES, timed=True, **formats)
        self._notes.extend(tables[key].notes)
        if not len(tables[key]):
            raise refusal(
                path, "has no rows of values", "It needs a row of column names, and values under it"
            )
        return tables[key]

    def _timeline(self, spec: SeriesTable, table: InputTable, begin: datetime | None) -> Timeline:
        own_zone, ends = (
            parse_zone(spec.timezone) if spec.timezone else None,
            spec.stamps and spec.stamps == "end",
        )
        clock = Clock(spec.time, spec.day_first, ends, own_zone, self._zone, begin.date() if begin else None)
        times, step = read_times(table, clock), round(spec.row_minutes * MINUTE) if spec.row_minutes else None
        if times is None:
            return Timeline.counted(table, step or self._length)
        if spec.first_row:
            raise refusal(
                Path(table.file),
                "has a time column, so first_row does not apply",
                "Set horizon.start instead",
            )
        timeline = Timeline.timed(times, step=step, lone_step=self._length)
        if times.ends is None and timeline.looks_like_ends:
            message = "runs from one step after midnight up to a midnight, so its times may be ends"
            raise refusal(Path(table.file), message, 'Set stamps = "end" or "start" for the table')
        return timeline

    def _read(self, spec: SeriesTable) -> _Source:
        table, path = self._table(spec), self._locate(spec.file)
        begin = self._moment(spec.start) or self._start or self._start_of_main(spec)
        if (
            key := f"{spec.model_dump_json(exclude={'fill'})}{self._zone}{self._length}"
        ) not in self._shelf.timelines:
            self._shelf.timelines[key] = self._timeline(spec, where(table, spec.where or {}), begin)
        if (timeline := self._shelf.timelines[key]).times is None:
            return self._counted(spec, timeline)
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
        if timeline.end > (self._intervals + self._ahead) * self._length and not (
            spec.first_row or spec.row_minutes
        ):
            self._notes.append(
                f"{path.name} has no time column and {len(timeline.rows)} rows. They are read from the top, "
                "one an interval: for finer data, set row_minutes"
            )
        numbers = timeline.table.row_numbers
        if len(timeline.table.columns) == 1 and numbers[-1] - numbers[0] >= len(numbers):
            self._notes.append(f"{path.name} has no time column, so the values after an empty row move up")
        return _Source(timeline, ((spec.first_row or 1) - 1) * int(timeline.lengths[0]))
