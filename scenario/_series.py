"""Turns references to columns into one number an interval. Each table is read once."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from peerwatt.scenario._faults import Fault, Skipped
from peerwatt.scenario._references import Reference, SampleReference, SeriesTable, TimeFormat
from peerwatt.scenario._tables import loose, read_table
from peerwatt.scenario._tables.stamps import NO_DATE, has_open_order, parse_stamp
from peerwatt.scenario._tables.timeline import DAY, HOUR, MINUTE, Timeline, Window
from peerwatt.scenario._tables.times import TIME_NAMES, read_times
from peerwatt.scenario._text import refusal
from peerwatt.schema._errors import InputError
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
    start: int
    """Where the horizon begins, with the day's shift."""
    windows: dict[int, Window] = field(default_factory=dict)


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
        self._shift = day * self._intervals * self._length
        self._zone = parse_zone(horizon.timezone) if horizon.timezone else None
        self._start = self._moment(horizon.start)
        self._main, self._columns, self._locate, self._notes = main, tuple(columns), locate, notes
        self._sources: dict[SeriesTable, _Source | InputError] = {}

    def start(self) -> str | None:
        """When the horizon begins, if that is known. It opens the table of `[series]`, and so may raise."""
        if self._main:
            source = self._open(self._main)
            if source.timeline.column and not self._main.start and source.start < source.timeline.end:
                moment = source.timeline.moment(source.start)
                return moment.isoformat() if moment.year > NO_DATE.year + 1 else None
        if self._start is None:
            return None
        shift = timedelta(milliseconds=self._shift)
        if self._start.tzinfo:
            return datetime.fromtimestamp(
                self._start.timestamp() + shift.total_seconds(), self._start.tzinfo
            ).isoformat()
        return (self._start + shift).isoformat()

    def series(self, reference: Reference) -> NDArray[np.float64]:
        source = self._open(self._table_of(reference))
        return self._averages(reference, source, [source.start])[0]

    def samples(self, reference: SampleReference) -> list[NDArray[np.float64]]:
        """The same intervals of earlier days, oldest first. No two overlap, but for a clock change."""
        source = self._open(self._table_of(reference))
        timeline = source.timeline
        stride = max(1, math.ceil((self._intervals * self._length - HOUR) / DAY))
        held = max(0, (source.start - timeline.first + HOUR) // (stride * DAY))
        if held and timeline.days_before(source.start, held * stride) < timeline.first:
            held -= 1
        if held < reference.days:
            key = "horizon.start" if timeline.column else "series.first_row"
            raise Fault(
                f"too few samples: {reference.days} days are asked for, but {Path(timeline.table.file).name} "
                f"holds {held} before the horizon",
                f"Lower days, add earlier rows, or set a later {key}",
            )
        starts = [timeline.days_before(source.start, back * stride) for back in range(reference.days, 0, -1)]
        return self._averages(reference, source, starts)

    def _averages(
        self, reference: Reference, source: _Source, starts: list[int]
    ) -> list[NDArray[np.float64]]:
        table = source.timeline.table
        try:
            name = table.columns[table.position(reference.series)]
        except InputError as error:
            problem = error.problems[0]
            raise Fault(f"in {Path(table.file).name} {problem.message}", problem.remedy) from None
        factor = reference.scale * self._unit_factor(reference, source.timeline)
        for start in set(starts) - set(source.windows):
            source.windows[start] = source.timeline.window(start, self._intervals, self._length)
        windows = [source.windows[start] for start in starts]
        cells = table.numbers(
            name, blank=reference.blank, rows=[row for each in windows for row in each.rows]
        )
        pieces = np.split(cells, np.cumsum([len(window.rows) for window in windows]))
        floor = -math.inf if reference.at_least is None else reference.at_least
        with np.errstate(over="ignore", invalid="ignore"):
            return [
                np.maximum(window.average(piece) * factor + reference.offset, floor)
                for window, piece in zip(windows, pieces, strict=False)
            ]

    def _unit_factor(self, reference: Reference, timeline: Timeline) -> float:
        name = loose(reference.series)
        if reference.unit is None and reference.scale == 1:
            if "permwh" in name or "/mwh" in name:
                message = f"the column {show(reference.series)} is named like a price per MWh"
                raise Fault(message, 'Add unit = "per_MWh", or unit = "per_kWh" if it is not')
            if "kwh" in name and "perkwh" not in name and "/kwh" not in name and timeline.step != HOUR:
                self._notes.append(
                    f'the column {show(reference.series)} is read as kW: for energy, add unit = "kWh"'
                )
        return {"kWh": HOUR / timeline.step, "per_MWh": 1e-3}.get(reference.unit or "", 1.0)

    def _table_of(self, reference: Reference) -> SeriesTable:
        own = reference.model_fields_set & {"file", *TimeFormat.model_fields}
        keys = {key: getattr(reference, key) for key in own}
        if reference.file is not None:
            return SeriesTable(**keys)
        if self._main is None:
            raise Fault("there is no table to take the series from", 'Add [series] with file = "…"')
        return self._main.model_copy(update=keys)

    def _moment(self, text: str | None) -> datetime | None:
        moment = None if text is None else parse_start(text)
        return moment.replace(tzinfo=self._zone) if moment and not moment.tzinfo else moment

    def _open(self, spec: SeriesTable) -> _Source:
        if spec not in self._sources:
            try:
                self._sources[spec] = self._read(spec)
            except InputError as error:
                self._sources[spec] = error
        if isinstance(source := self._sources[spec], InputError):
            raise InputError(source.problems)
        return source

    def _read(self, spec: SeriesTable) -> _Source:
        path = self._locate(spec.file)
        table = read_table(
            path,
            hints=(*self._columns, *filter(None, [spec.time])),
            weak_hints=TIME_NAMES,
            sheet=spec.sheet,
            encoding=spec.encoding,
            decimal=spec.decimal,
        )
        self._notes.extend(table.notes)
        if not len(table):
            raise refusal(
                path, "has no rows of values", "It needs a row of column names, and values under it"
            )
        begin = self._moment(spec.start) or self._start or self._start_of_main(spec)
        times = read_times(
            table,
            column=spec.time,
            day_first=spec.day_first,
            zone=self._zone,
            day=begin.date() if begin else None,
        )
        step = round(spec.row_minutes * MINUTE) if spec.row_minutes else None
        if times is None:
            return self._counted(spec, Timeline.counted(table, step or self._length))
        if spec.first_row:
            raise refusal(path, "has a time column, so first_row does not apply", "Set horizon.start instead")
        timeline = Timeline.timed(table, times, step=step, lone_step=self._length, ends=spec.stamps == "end")
        return _Source(timeline, (timeline.instant(begin) if begin else timeline.first) + self._shift)

    def _start_of_main(self, spec: SeriesTable) -> datetime | None:
        """With no `horizon.start`, other tables keep in step with that of `[series]`."""
        if self._main is None or spec == self._main:
            return None
        try:
            main = self._open(self._main)
        except InputError:
            raise Skipped from None
        moment = main.timeline.moment(main.start - self._shift) if main.timeline.column else None
        return moment if moment and moment.year > NO_DATE.year + 1 else None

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
        return _Source(timeline, ((spec.first_row or 1) - 1) * timeline.step + self._shift)
