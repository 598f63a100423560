"""Turns references to columns into one number an interval."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from peerwatt.readers._calendar import LocalDay
from peerwatt.readers._columns import credible
from peerwatt.readers._columns.cells import Cells, find_column
from peerwatt.readers._columns.column import LEAVE, Column
from peerwatt.readers._columns.totals import stated_total
from peerwatt.readers._placing import Placed, Placing, parse_start
from peerwatt.readers._references import Reference, SampleReference, SeriesTable, TimeFormat
from peerwatt.readers._shelf import Opener, Shelf
from peerwatt.readers._tables.facts import Kind, Source
from peerwatt.readers._tables.timeline import Coverage, Timeline
from peerwatt.readers._tables.zones import DAY, HOUR, MINUTE, Integers, parse_zone
from peerwatt.readers._text import refusal
from peerwatt.schema._faults import Fault
from peerwatt.schema._values import Horizon

__all__ = ["Reading", "SeriesReader", "Shelf", "parse_start", "parse_zone"]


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
    cumulative: bool = False
    exporter: str | None = None
    sources: dict[str, Source] = field(default_factory=dict, compare=False)
    """By its key, where each fact comes from."""


@dataclass(frozen=True)
class _Series:
    column: Column
    placed: Placed
    reference: Reference
    """With `cumulative` as the file or its exporter has it."""
    total_source: Source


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
        """`columns` are the names of all that will be asked for."""
        self._ahead, self._shelf = max(horizon.intervals - horizon.period, 0), shelf or Shelf()
        self._main, self._columns, self._notes = main, frozenset(columns), notes
        self._placing = Placing(horizon, main, day, Opener(self._shelf, locate, self._columns), notes)
        self._length = self._placing.length
        self._used: dict[tuple[int, Kind], set[int]] = {}
        self._prices: dict[tuple[str, bool], NDArray[np.float64]] = {}
        self.readings: dict[Reading, None] = {}

    @property
    def calendar(self) -> LocalDay | None:
        return self._placing.calendar

    @property
    def _intervals(self) -> int:
        return self._placing.intervals

    def follow_calendar(self) -> None:
        """Where the zone is known, whole days begin at the same time on the clock. It may raise."""
        self._placing.follow_calendar()

    def start(self) -> str | None:
        """When the horizon begins, if that is known. It opens the table of `[series]`, and so may raise."""
        return self._placing.start()

    def series(self, reference: Reference, kind: Kind, *, ahead: bool = True) -> NDArray[np.float64]:
        """The look-ahead repeats earlier values where the table ends before it does, or without `ahead`."""
        series = self._open(reference, kind)
        placed, total = series.placed, bool(series.reference.cumulative)
        timeline = placed.timeline
        held = (timeline.end - placed.begin) // self._length - total
        count = self._intervals + ahead * min(max(held - self._intervals, 0), self._ahead)
        window = self._window(placed, placed.begin, count, reference)
        (values,) = series.column.over([window])
        if not total:
            self._notes.extend(credible.outlier(series.column.cells, kind, window.places[window.places >= 0]))
        self.readings[self._reading(series, kind, values)] = None
        return self.continued(values)

    def _reading(self, series: _Series, kind: Kind, values: NDArray[np.float64]) -> Reading:
        column, total = series.column, bool(series.reference.cumulative)
        table, times = column.timeline.table, column.timeline.times
        sources: dict[str, Source] = {"unit": column.unit_source, "cumulative": series.total_source}
        if times:
            sources |= {"timezone": times.zone_source, "stamps": series.placed.stamps_source}
        stamps = None if times is None or total else "end" if times.ends else "start"
        with np.errstate(over="ignore", invalid="ignore"):
            energy = float(values.sum()) * self._length / HOUR if kind in ("power", "pv") else None
        name = (
            table.columns[column.cells.position]
            if table.has(series.reference.series)
            else series.reference.series
        )
        about = table.name, name, column.unit, column.timeline.zone_name, stamps
        exporter = table.exporter.title if table.exporter else None
        return Reading(*about, float(values.min()), float(values.max()), energy, total, exporter, sources)

    def compare_price(self, key: str, own: NDArray[np.float64], *, from_table: bool) -> None:
        """Notes a tariff that is so far from the other that one of them is likely in the wrong unit."""
        self._prices[key, from_table] = own
        for (other, tabled), theirs in self._prices.items():
            if (from_table or tabled) and (other, tabled) != (key, from_table):
                for high, low in [(key, other)] * credible.dwarfs(own, theirs) + [
                    (other, key)
                ] * credible.dwarfs(theirs, own):
                    self._notes.append(
                        f"a {high} is over {credible.FAR} times a {low}. Check the unit of each"
                    )

    def continued(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Up to the end of the look-ahead, with the last day of these values over and over."""
        day, count = values[-max(DAY // self._length, 1) :], self._intervals + self._ahead
        return np.append(values, np.resize(day, max(count - len(values), 0)))[:count]

    def measured(self, reference: Reference) -> NDArray[np.float64]:
        """Power from a meter. An interval of which any part has no reading is NaN, whatever `fill` says."""
        spec = self._table_of(reference)
        if spec.fill or reference.blank is not None:
            name = Path(spec.file).name
            self._notes.append(f"fill and blank do not apply to {name}: a missing reading stays missing")
        series = self._open(reference.model_copy(update={"blank": None}), "power", LEAVE)
        column, timeline, begin = series.column, series.placed.timeline, series.placed.begin
        if timeline.column is None and timeline.table.has("interval"):
            table, length = timeline.table, self._length
            timeline = timeline.memo.kept("numbered", lambda: Timeline.numbered(table, "interval", length))
            column = Column(series.reference, timeline, "power", LEAVE, self._notes)
        elif timeline.column is None and timeline.end < begin + self._intervals * self._length:
            message = "has too few rows, and nothing in it says which are missing"
            raise refusal(timeline.table.file, message, 'Add a column of times, or one named "interval"')
        if not series.reference.cumulative:
            places = np.arange(
                *np.searchsorted(timeline.instants, [begin, begin + self._intervals * self._length])
            )
            self._notes.extend(credible.outlier(column.cells, "power", places))
        return self._with_gaps(column, timeline, begin, self._intervals)

    def row_minutes(self, reference: Reference) -> float:
        """The usual step of the rows that `measured` reads."""
        timeline = self._open(reference, "power", LEAVE).placed.timeline
        return timeline.memo.kept("step", lambda: float(np.median(timeline.lengths))) / MINUTE

    def _with_gaps(self, column: Column, timeline: Timeline, begin: int, count: int) -> NDArray[np.float64]:
        values = np.full(count, np.nan)
        first = max((timeline.first - begin) // self._length, 0)
        last = min(-((begin - timeline.end) // self._length), count)
        if first < last:
            span = begin + first * self._length, last - first, self._length
            window = timeline.window(*span, gaps=True)
            (values[first:last],) = column.over([window])
        return values

    def history(self, reference: Reference, kind: Kind, days: int, *, solar: bool) -> NDArray[np.float64]:
        """[days back, intervals]: the same times by the clock or the sun. NaN where none has arrived."""
        series, length = self._open(reference, kind, LEAVE), self._length
        column, source, size = series.column, series.placed, -(-DAY // length)
        timeline, begin, count = source.timeline, source.begin, self._intervals + self._ahead
        known = begin - round(self._table_of(reference).delay_hours * HOUR)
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
        first, last = (self._placing.offset_at(timeline, int(instants[at])) for at in (0, -1))
        change = bisect_left(
            instants, True, key=lambda at: self._placing.offset_at(timeline, int(at)) == last
        )
        return np.where(np.arange(len(instants)) < change, first, last)

    def samples(self, reference: SampleReference, kind: Kind) -> list[NDArray[np.float64]]:
        """The same intervals of earlier days, oldest first. No two overlap, but for a clock change."""
        series = self._open(reference, kind)
        timeline, begin = series.placed.timeline, series.placed.begin
        stride = max(1, math.ceil((self._intervals * self._length - HOUR) / DAY))
        held = max(0, (begin - timeline.first + HOUR) // (stride * DAY))
        if held and timeline.days_after(begin, -held * stride) < timeline.first:
            held -= 1
        if held < reference.days:
            key = "horizon.start" if timeline.column else "series.first_row"
            raise Fault(
                f"too few samples: {reference.days} days are asked for, but {timeline.table.name} "
                f"holds {held} before the horizon",
                f"Lower days, add earlier rows, or set a later {key}",
            )
        starts = [timeline.days_after(begin, -back * stride) for back in range(reference.days, 0, -1)]
        windows = [self._window(series.placed, start, self._intervals, reference) for start in starts]
        return list(map(self.continued, series.column.over(windows)))

    def _window(self, placed: Placed, start: int, count: int, reference: Reference) -> Coverage:
        key = start, count, self._table_of(reference).fill is not None
        if key not in placed.windows:
            placed.windows[key] = placed.timeline.window(start, count, self._length, gaps=key[2])
        return placed.windows[key]

    def _open(self, reference: Reference, kind: Kind, fill: str | None = None) -> _Series:
        """It notes all that is assumed of the series, and all that is hard to believe of it."""
        spec = self._table_of(reference)
        placed, total_source = self._placing.place(spec, reference.series), None
        if (
            reference.cumulative is None
            and kind in ("power", "pv")
            and reference.unit not in ("W", "kW", "MW")
        ):
            cells = Cells.of(placed.timeline, find_column(placed.timeline.table, reference.series))
            if total_source := stated_total(cells):
                reference = reference.model_copy(update={"cumulative": True})
                placed = self._placing.place(self._table_of(reference), reference.series)
        self._placing.admit(placed, total=bool(reference.cumulative))
        column = Column(reference, placed.timeline, kind, fill or spec.fill, self._notes)
        self._judge(column, reference, kind)
        keyed = reference.cumulative is not None
        return _Series(
            column,
            placed,
            reference,
            total_source or ("key" if keyed else "assumed" if column.shape else "file"),
        )

    def _judge(self, column: Column, reference: Reference, kind: Kind) -> None:
        cells, table, memo = column.cells, column.timeline.table, column.timeline.memo
        if memo.kept(("thousands", cells.position), lambda: table.may_be_thousands(cells.position)):
            self._notes.append(
                f"in {cells.loosely}, a mark before three digits is taken for a decimal mark. "
                'If it sets thousands apart, set decimal = "." or ","'
            )
        if kind == "pv" and not reference.cumulative:
            self._notes.extend(
                credible.sun_at_night(cells, math.copysign(1, reference.scale), self._placing.zone)
            )
        if kind in ("power", "pv"):
            used = self._used.setdefault((id(table), kind), set())
            if not used:
                self._notes.extend(
                    memo.kept(("unused", self._columns), lambda: [*credible.unused(table, self._columns)])
                )
            if cells.position not in used and abs(reference.scale) == 1:
                self._notes.extend(credible.counted_twice(table, cells.position, used))
            used.add(cells.position)

    def _table_of(self, reference: Reference) -> SeriesTable:
        own = reference.model_fields_set & {"file", *TimeFormat.model_fields}
        keys = {key: getattr(reference, key) for key in own}
        keys |= {"stamps": "start"} if reference.cumulative else {}  # A total holds at its own time.
        if reference.file is not None:
            return SeriesTable(**keys)
        if self._main is None:
            raise Fault("there is no table to take the series from", 'Add [series] with file = "…"')
        return self._main.model_copy(update=keys)
