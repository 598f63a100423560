"""Places tables against a horizon: where in each it begins, and what had to be assumed of their times."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone
from functools import partial

from peerwatt.readers._calendar import LocalDay, local_day
from peerwatt.readers._references import SeriesTable
from peerwatt.readers._shelf import Opener
from peerwatt.readers._tables.facts import Source
from peerwatt.readers._tables.stamps import NO_DATE, has_open_order, parse_stamp
from peerwatt.readers._tables.timeline import Coverage, Timeline
from peerwatt.readers._tables.times import Times
from peerwatt.readers._tables.zones import DAY, MILLISECOND, MINUTE, offset_at, parse_zone
from peerwatt.readers._text import refusal
from peerwatt.schema._errors import InputError
from peerwatt.schema._faults import Fault, Skipped
from peerwatt.schema._values import Horizon
from peerwatt.schema._wording import show


def parse_start(text: str) -> datetime:
    readings = {parse_stamp(text.strip(), day_first=first) for first in (True, not has_open_order(text))} - {
        None
    }
    moment = readings.pop() if len(readings) == 1 else None
    if moment is None or moment.date() == NO_DATE:
        raise Fault(f"{show(text)} is not a clear date and time", 'Write it like "2024-06-30 00:00"')
    return moment


@dataclass
class Placed:
    timeline: Timeline
    spec: SeriesTable
    first: int
    """Where the first day's horizon begins."""
    begin: int = 0
    """Where this day's does."""
    filled: bool = False
    """Whether its rows fill whole days, on its own clock or the horizon's, and are ends by neither."""
    admitted: set[bool] = field(default_factory=set)
    windows: dict[tuple[int, int, bool], Coverage] = field(default_factory=dict)

    @property
    def stamps_source(self) -> Source:
        """Times that fill whole days show themselves to be starts."""
        source = self.timeline.times.ends_source if self.timeline.times else "assumed"
        return "file" if source == "assumed" and self.filled else source


class Placing:
    def __init__(
        self, horizon: Horizon, main: SeriesTable | None, day: int, opener: Opener, notes: list[str]
    ) -> None:
        self.intervals, self.length = horizon.period, round(horizon.minutes * MINUTE)
        self._reach = max(horizon.intervals, horizon.period) * self.length
        self._day, self._shift = day, day * self.intervals * self.length
        self.zone = parse_zone(horizon.timezone) if horizon.timezone else None
        self._start = self._moment(horizon.start)
        self._main, self._opener, self._notes = main, opener, notes
        self._placed: dict[str, Placed | InputError] = {}
        self._first_zoned: Placed | None = None
        self._on_the_wall: dict[bool, str] = {}
        self.calendar: LocalDay | None = None

    def follow_calendar(self) -> None:
        first, zone = self._first_moment(), self.zone
        timeline = self._open(self._main).timeline if self._main else None
        if first is None or first.tzinfo is None or not (zone or (timeline and timeline.offsets is not None)):
            return
        offset = partial(self.offset_at, timeline)
        self.calendar = local_day(first, self.intervals, self.length, self._day, offset)
        if self.calendar:
            self.intervals, wall = len(self.calendar.places), round(first.timestamp() * 1000)
            begin = wall + self.calendar.days * DAY
            self._shift = begin + offset(wall) - offset(begin + offset(wall) - offset(begin)) - wall

    def offset_at(self, timeline: Timeline | None, instant: int) -> int:
        if self.zone or not timeline:
            return offset_at(self.zone or UTC, instant)
        return (timeline.moment(instant).utcoffset() or timedelta()) // MILLISECOND

    def start(self) -> str | None:
        first, shift = self._first_moment(), timedelta(milliseconds=self._shift)
        if self._main and not self._main.start and (placed := self._open(self._main)).timeline.column:
            begin = placed.first + self._shift
            if begin < placed.timeline.end and not (self.zone and placed.timeline.offsets is not None):
                moment = placed.timeline.moment(begin)
                return moment.isoformat() if moment.year > NO_DATE.year + 1 else None
        if first is None or first.tzinfo is None:
            return (first + shift).isoformat() if first else None
        return (first.astimezone(UTC) + shift).astimezone(self.zone or first.tzinfo).isoformat()

    def place(self, spec: SeriesTable, series: str) -> Placed:
        """A table with a start of its own, or with no zone, keeps to its own clock."""
        placed = self._open(self._opener.with_rows_of(spec, series))
        timeline = placed.timeline
        if self.calendar and timeline.column and (spec.start or timeline.offsets is None):
            placed.begin = timeline.days_after(placed.first, self.calendar.days)
        else:
            placed.begin = placed.first + self._shift
        return placed

    def admit(self, placed: Placed, *, total: bool) -> None:
        """Before a table's values are used: asks what its times leave open, and notes what is assumed."""
        timeline = placed.timeline
        if total in placed.admitted:
            return
        if times := timeline.times:
            if times.ends_source == "assumed" and timeline.looks_like_ends:
                message = "runs from one step after midnight up to a midnight, so its times may be ends"
                raise refusal(times.table.file, message, 'Set stamps = "end" or "start" for the table')
            self._ask_about_summer_time(placed, times)
            self._notes.extend(_of_stamps(placed, times, total=total))
            self._notes.extend(self._of_zone(placed, times))
        self._notes.extend((*timeline.table.notes, *timeline.notes))
        placed.admitted.add(total)

    def _ask_about_summer_time(self, placed: Placed, times: Times) -> None:
        if not times.zone or not times.other_zone:
            return
        span = (placed.begin, placed.begin + self._reach - 1)
        instants = [
            min(max(at, placed.timeline.first), placed.timeline.end) for at in (*span, sum(span) // 2)
        ]
        if any(offset_at(times.zone, at) != offset_at(times.other_zone, at) for at in instants):
            hours, rest = divmod(offset_at(times.other_zone, instants[0]), 60 * MINUTE)
            fixed = "the name of a zone that keeps none" if rest else f'"Etc/GMT{-hours:+}"'
            remedy = f'If it does, set timezone = "{times.zone}" for the table, or else {fixed}'
            raise refusal(times.table.file, "names its zone, but not whether it keeps summer time", remedy)

    def _of_zone(self, placed: Placed, times: Times) -> Iterator[str]:
        name, offsets = times.table.name, placed.timeline.offsets
        start = self._moment(placed.spec.start) or self._start
        if times.zone_source == "assumed" and (self.zone or times.rival or (start and start.tzinfo)):
            clock = f"in {self.zone}" if self.zone else "on the horizon's clock"
            yield (
                f"{name} states no zone, so its times are taken to be {clock}. If they are not, set timezone"
            )
        if self.zone or (start and start.tzinfo) or placed.spec.start or times.undated:
            return
        universal = offsets is not None and placed.timeline.memo.kept("in UTC", lambda: not offsets.any())
        if start and times.zone_source != "key" and (universal or isinstance(times.zone, timezone)):
            yield (
                f"the horizon names no zone, so it is taken to be in that of {name}, "
                f"{placed.timeline.zone_name}. If it is not, set horizon.timezone"
            )
            return
        self._on_the_wall.setdefault(offsets is None, name)
        if len(self._on_the_wall) > 1:
            yield (
                f"{self._on_the_wall[True]} states no zone, so it is taken to keep the clock of "
                f"{self._on_the_wall[False]}. If it does not, set its timezone and horizon.timezone"
            )

    def _first_moment(self) -> datetime | None:
        if self._main and not self._main.start and (placed := self._open(self._main)).timeline.column:
            with suppress(OverflowError):
                if (moment := placed.timeline.moment(placed.first)).year > NO_DATE.year + 1:
                    return moment
        return self._start

    def _moment(self, text: str | None) -> datetime | None:
        moment = None if text is None else parse_start(text)
        return moment.replace(tzinfo=self.zone) if moment and not moment.tzinfo else moment

    def _open(self, spec: SeriesTable) -> Placed:
        key = spec.model_dump_json(exclude={"fill"})
        if key not in self._placed:
            try:
                self._placed[key] = self._read(spec)
            except InputError as error:
                self._placed[key] = error
        if isinstance(placed := self._placed[key], InputError):
            raise InputError(placed.problems)
        return placed

    def _read(self, spec: SeriesTable) -> Placed:
        self._opener.table(spec)
        begin = self._moment(spec.start) or self._start or self._start_of_main(spec)
        timeline = self._opener.timeline(spec, self.zone, self.length, begin.date() if begin else None)
        if timeline.times is None:
            return self._counted(spec, timeline)
        placed = Placed(timeline, spec, timeline.instant(begin) if begin else timeline.first)
        placed.filled = self._fills_days(timeline)
        if begin and not begin.tzinfo and not spec.start and timeline.offsets is not None:
            self._first_zoned = other = self._first_zoned or placed
            if other.first != placed.first:
                message = (
                    f"is in another zone than {other.timeline.table.name}, and the horizon's start names none"
                )
                raise refusal(timeline.table.file, message, 'Set horizon.timezone, such as "Europe/Berlin"')
        return placed

    def _fills_days(self, timeline: Timeline) -> bool:
        edges = timeline.first, timeline.end
        clocks = [
            {(at + (timeline.moment(at).utcoffset() or timedelta()) // MILLISECOND) % DAY for at in edges}
        ]
        if self.zone and timeline.offsets is not None:
            clocks.append({(at + offset_at(self.zone, at)) % DAY for at in edges})
        return {0} in clocks and {int(timeline.lengths[0])} not in clocks

    def _start_of_main(self, spec: SeriesTable) -> datetime | None:
        """With no `horizon.start`, other tables keep in step with that of `[series]`."""
        if self._main is None or spec.model_copy(update={"fill": self._main.fill}) == self._main:
            return None
        try:
            return self._first_moment()
        except InputError:
            raise Skipped from None

    def _counted(self, spec: SeriesTable, timeline: Timeline) -> Placed:
        table = timeline.table
        if spec.start:
            raise refusal(table.file, "has no time column, so start does not apply", "Set first_row instead")
        if timeline.end > self._reach and not (spec.first_row or spec.row_minutes):
            self._notes.append(
                f"{table.name} has no time column and {len(timeline.rows)} rows. They are read from the top, "
                "one an interval: for finer data, set row_minutes, "
                "and if a column holds times, name it with time"
            )
        numbers = table.row_numbers
        if len(table.columns) == 1 and numbers[-1] - numbers[0] >= len(numbers):
            self._notes.append(f"{table.name} has no time column, so the values after an empty row move up")
        return Placed(timeline, spec, ((spec.first_row or 1) - 1) * int(timeline.lengths[0]))


def _of_stamps(placed: Placed, times: Times, *, total: bool) -> Iterator[str]:
    name, timeline = times.table.name, placed.timeline
    if total and times.end_column and not placed.spec.time:
        yield (
            f"the totals of {name} are taken to hold at the start of each period. "
            f"If they hold at its end, set time = {show(times.end_column)}"
        )
    elif placed.stamps_source == "assumed":
        yield (
            f"{name} does not say whether its times start or end their periods, so they are taken as starts. "
            'If they are ends, set stamps = "end"'
        )
    elif times.ends and times.ends_source != "key" and timeline.ends_like_starts:
        yield (
            f"the times of {name} are taken as ends, though they fill whole days as starts would. "
            'If they are starts, set stamps = "start"'
        )
    if placed.spec.where and timeline.lengths[0] >= DAY and not placed.spec.row_minutes:
        yield (
            f"the rows that where picks from {name} are a day apart, and each holds all day. "
            "If not, set row_minutes"
        )
