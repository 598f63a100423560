"""A column of texts as times. It settles whether days or months come first, and dates bare times of day."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np

from peerwatt.readers._tables.clocks import TimeCells
from peerwatt.readers._tables.stamps import NO_DATE, has_open_order, parse_serial, parse_stamp
from peerwatt.readers._tables.table import SEPARATOR, InputTable
from peerwatt.readers._tables.zones import DAY, EPOCH, HOUR, MILLISECOND, MINUTE, Flags, Integers
from peerwatt.schema._errors import InputError
from peerwatt.schema._wording import show

NO_TIME = "Write it like 2024-06-30 14:00"
_PROBED_ROWS = 5
_NO_DAY = (NO_DATE - EPOCH.date()).days


@dataclass(frozen=True)
class Moments:
    """In milliseconds: times on the clock since 1970, and its offset from UTC where they are `zoned`."""

    rows: Integers
    walls: Integers
    offsets: Integers
    zoned: Flags
    spans: Integers
    """How long each row says that it lasts, or 0."""

    @classmethod
    def of(cls, rows: Iterable[int], stamps: Sequence[datetime]) -> "Moments":
        return cls(
            np.array(list(rows), dtype=np.int64),
            np.array(list(map(wall_of, stamps)), dtype=np.int64),
            np.array(list(map(offset_of, stamps)), dtype=np.int64),
            np.array([stamp.tzinfo is not None for stamp in stamps], dtype=bool),
            np.zeros(len(stamps), dtype=np.int64),
        )

    def only(self, which: Flags | Integers) -> "Moments":
        return Moments(*(values[which] for values in vars(self).values()))

    def datetimes(self) -> list[datetime]:
        facts = zip(self.walls.tolist(), self.offsets.tolist(), self.zoned.tolist(), strict=True)
        return [
            (EPOCH + wall * MILLISECOND).replace(tzinfo=timezone(offset * MILLISECOND) if zoned else None)
            for wall, offset, zoned in facts
        ]


class Parsed(NamedTuple):
    moments: Moments
    unread: dict[int, str]
    undated: bool
    ends: bool
    """Whether its days close with 00:00, which only ends do."""


def wall_of(moment: datetime) -> int:
    """To the second, which drops the rounding noise of a spreadsheet's times."""
    return round((moment.replace(tzinfo=None) - EPOCH).total_seconds()) * 1000


def offset_of(moment: datetime) -> int:
    return (moment.utcoffset() or timedelta()) // MILLISECOND


def parse_moments(
    table: InputTable,
    name: str,
    found: TimeCells,
    day_first: bool | None,
    usually: bool | None,
    day: date | None,
) -> Parsed:
    """`day_first` is the user's word, and `usually` the exporter's, for dates that allow both orders."""
    cells, body = found.cells, _body(found.cells)
    orders = [True if day_first is None else day_first]
    if day_first is None and any(has_open_order(cells[row]) for row in body[:_PROBED_ROWS]):
        orders.append(False)
    readings = {order: _read(table, cells, body, order) for order in orders}
    most = max(len(one.rows) for one in readings.values())
    readings = {order: one for order, one in readings.items() if len(one.rows) == most}
    order, moments = next(iter(readings.items()))
    if len(readings) > 1 and not np.array_equal(readings[True].walls, readings[False].walls):
        order = _day_first(table, name, readings, day) if usually is None else usually
        moments = readings[order]
    bad = [] if most == len(body) else sorted({*body} - {*moments.rows.tolist()})
    unread = {
        row: f"{show(cells[row])} is not a time" if cells[row] else "the time is missing" for row in bad
    }
    if len(bad) > len(body) / 2:
        table.refuse(name, [(row, message, NO_TIME) for row, message in unread.items()])
    if not most:
        return Parsed(moments, unread, False, False)
    if found.ends:
        moments = replace(moments, spans=_spans(moments, _read(table, found.ends, body, order)))
    if moments.walls[0] // DAY - _NO_DAY in (0, 1):
        return Parsed(_dated(moments, day or NO_DATE), unread, True, False)
    late = _closing_midnights(moments.walls)
    return Parsed(replace(moments, walls=moments.walls + DAY * late), unread, False, bool(late.any()))


def _body(cells: list[str]) -> range:
    """Without remarks on top, and totals below."""

    def is_data(row: int) -> bool:
        cell = cells[row]
        return bool(re.search(r"\d", cell)) and (cell[0].isdigit() or parse_stamp(cell) is not None)

    rows = range(len(cells))
    return range(next(filter(is_data, rows), 0), next(filter(is_data, reversed(rows)), len(cells) - 1) + 1)


def _read(table: InputTable, cells: list[str], body: range, day_first: bool) -> Moments:
    """The members of a long table mostly have the same times, which are read once."""

    def read() -> Moments:
        own = cells[body.start : body.stop]
        known = {cell: parse_stamp(cell, day_first=day_first) or parse_serial(cell) for cell in set(own)}
        stamps = {cell: stamp for cell, stamp in known.items() if stamp}
        places = {cell: at for at, cell in enumerate(stamps)}
        distinct = Moments.of(range(len(stamps)), list(stamps.values()))
        at = np.array([places.get(cell, -1) for cell in own], dtype=np.int64)
        return replace(distinct.only(at[at >= 0]), rows=np.flatnonzero(at >= 0) + body.start)

    return table.shared.kept((SEPARATOR.join(cells), body, day_first), read)


def _day_first(table: InputTable, name: str, readings: dict[bool, Moments], day: date | None) -> bool:
    """The order in which the days follow each other, else the one that holds `day`."""
    days = [np.unique(readings[order].walls // DAY) for order in (True, False)]
    fits = [dates[-1] - dates[0] == len(dates) - 1 for dates in days]
    if fits[0] == fits[1]:
        fits = [day is not None and (day - EPOCH.date()).days in dates for dates in days]
    if fits[0] != fits[1]:
        return bool(fits[0])
    at = np.flatnonzero(readings[True].walls != readings[False].walls)[:1]
    (one,), (other,) = (readings[order].only(at).datetimes() for order in (True, False))
    message, row = f"the date could be {one:%d %B %Y} or {other:%d %B %Y}", int(readings[True].rows[at[0]])
    raise InputError(table.problem(row, name, message, "Set day_first = true or false for the table"))


def _spans(starts: Moments, ends: Moments) -> Integers:
    """An end such as 00:14:59 or 00:59 stands for the full minute after it."""
    spans = np.zeros(len(starts.rows), dtype=np.int64)
    _, own, other = np.intersect1d(starts.rows, ends.rows, return_indices=True)
    starts, ends = starts.only(own), ends.only(other)
    lengths = ends.walls - starts.walls - (ends.offsets - starts.offsets) * (ends.zoned & starts.zoned)
    lengths = np.where(ends.walls // DAY - _NO_DAY <= 1, lengths % DAY, lengths)
    short = -lengths % (5 * MINUTE)
    spans[own] = np.maximum(lengths + short * np.isin(short, (1000, MINUTE)) * (lengths > 4 * MINUTE), 0)
    return spans


def _dated(moments: Moments, day: date) -> Moments:
    """Bare times of day begin on `day`, and a step back of over an hour is midnight."""
    days = np.cumsum(np.diff(moments.walls, prepend=moments.walls[0]) < -HOUR) + (day - NO_DATE).days
    return replace(moments, walls=moments.walls + days * DAY)


def _closing_midnights(walls: Integers) -> Flags:
    """Rows at 00:00 that keep the date of the evening before them, in place of 24:00."""
    back = -np.diff(walls, prepend=walls[0])
    rose = np.r_[False, False, np.diff(walls)[:-1] > 0][: len(walls)]
    late = (walls % DAY == 0) & (back >= DAY - HOUR) & (back < DAY) & rose
    # In a table that starts anew for each meter, the row after it is of the same day.
    return np.asarray(late & np.r_[np.diff(walls) > DAY, True] & (walls[0] % DAY > 0))
