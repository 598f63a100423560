"""Finds a table's time column and reads it."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from itertools import pairwise

from peerwatt.scenario._tables.stamps import NO_DATE, has_open_order, parse_serial, parse_stamp
from peerwatt.scenario._tables.table import Table, loose
from peerwatt.schema._errors import InputError
from peerwatt.schema._wording import show

TIME_NAMES = ("time", "timestamp", "datetime", "date", "datum", "zeit", "zeitstempel")
_PROBED_ROWS = 5
_PROBED_COLUMNS = 1000
_NO_TIME = "Write it like 2024-06-30 14:00"


@dataclass(frozen=True)
class Times:
    column: str
    rows: list[int]
    """The rows that hold data: all but a row of units on top and totals below."""
    stamps: list[datetime]
    """Either all or none have a zone."""


def read_times(
    table: Table, *, column: str | None, day_first: bool | None, zone: tzinfo | None, day: date | None
) -> Times | None:
    """None if there is no time column. `day` is the horizon's, which may settle whether days come first."""
    position = _find(table) if column is None else table.position(column)
    if position is None:
        return None
    name, cells = table.columns[position] or "time", _with_clock(table, position)
    rows = _body(cells)
    stamps = _parse(table, name, rows, cells, day_first, day)
    if not stamps:
        return None
    if stamps[0].date() == NO_DATE:
        stamps = _date_them(stamps, day or NO_DATE)
    if zone:
        stamps = _localise(table, name, rows, stamps, zone)
    zoned = stamps[0].tzinfo is not None
    odd = [row for row, stamp in zip(rows, stamps, strict=True) if (stamp.tzinfo is not None) != zoned]
    message = "some times state their offset from UTC and some do not"
    table.refuse(name, [(row, message, "State it on all, or set horizon.timezone") for row in odd[:1]])
    return Times(name, rows, stamps)


def _probe(table: Table, position: int) -> list[datetime]:
    cells = table.cells(position, _PROBED_ROWS)
    return [stamp for cell in cells if (stamp := parse_stamp(cell) or parse_stamp(cell, day_first=False))]


def _find(table: Table) -> int | None:
    """The first column of dates, else of times of day, else one named like a time that is no counter."""
    positions = range(min(len(table.columns), _PROBED_COLUMNS))
    named = [at for at in positions if loose(table.columns[at]) in TIME_NAMES]
    # Eight digits may be a date, but in an unnamed column they are more likely a meter's number.
    spelled = [at for at in positions if not "".join(table.cells(at, _PROBED_ROWS)).isdigit() or at in named]
    probes = {at: stamps for at in spelled if (stamps := _probe(table, at))}
    dated = [at for at, stamps in probes.items() if stamps[0].date() != NO_DATE]
    unread = [at for at in named if any(map(_is_no_counter, table.cells(at, _PROBED_ROWS)[1:]))]
    return next(iter([*dated, *probes, *unread]), None)


def _is_no_counter(cell: str) -> bool:
    return parse_serial(cell) is not None or not re.fullmatch(r"\d{0,5}([.,]\d+)?", cell)


def _with_clock(table: Table, position: int) -> list[str]:
    """The column's cells, joined with those of a column of times of day if they are bare dates."""
    cells = table.cells(position)
    if any(":" in cell for cell in cells[:_PROBED_ROWS]):
        return cells
    for other in range(min(len(table.columns), _PROBED_COLUMNS)):
        if (stamps := _probe(table, other)) and stamps[0].date() == NO_DATE:
            return [f"{day} {clock}".strip() for day, clock in zip(cells, table.cells(other), strict=True)]
    return cells


def _body(cells: list[str]) -> list[int]:
    rows = [row for row, cell in enumerate(cells) if re.search(r"\d", cell) and not _is_remark(cell)]
    return list(range(rows[0], rows[-1] + 1)) if rows else list(range(len(cells)))


def _is_remark(cell: str) -> bool:
    return not cell[0].isdigit() and parse_stamp(cell) is None


def _parse(
    table: Table, name: str, rows: list[int], cells: list[str], day_first: bool | None, day: date | None
) -> list[datetime]:
    orders = [True if day_first is None else day_first]
    if day_first is None and any(has_open_order(cells[row]) for row in rows[:_PROBED_ROWS]):
        orders.append(False)
    readings = [
        [parse_stamp(cells[row], day_first=order) or parse_serial(cells[row]) for row in rows]
        for order in orders
    ]
    best = min(readings, key=lambda stamps: stamps.count(None))
    bad = [row for row, stamp in zip(rows, best, strict=True) if stamp is None]
    messages = [f"{show(cells[row])} is not a time" if cells[row] else "the time is missing" for row in bad]
    table.refuse(name, [(row, message, _NO_TIME) for row, message in zip(bad, messages, strict=True)])
    whole = [[stamp for stamp in stamps if stamp] for stamps in readings if None not in stamps]
    if len(whole) == 1 or whole[0] == whole[1]:
        return whole[0]
    return _choose(table, name, rows[0], whole, day)


def _choose(
    table: Table, name: str, row: int, readings: list[list[datetime]], day: date | None
) -> list[datetime]:
    """Of day first and month first: the one whose days follow each other, else the one that holds `day`."""
    days = [sorted({stamp.date() for stamp in stamps}) for stamps in readings]
    fits = [(dates[-1] - dates[0]).days == len(dates) - 1 for dates in days]
    if fits[0] == fits[1]:
        fits = [day in dates for dates in days]
    if fits[0] != fits[1]:
        return readings[fits.index(True)]
    message = f"the date could be {readings[0][0]:%d %B %Y} or {readings[1][0]:%d %B %Y}"
    raise InputError(table.problem(row, name, message, "Set day_first = true or false for the table"))


def _date_them(stamps: list[datetime], day: date) -> list[datetime]:
    """Bare times of day begin on `day`, and a step back of over an hour is midnight."""
    shift = day - NO_DATE
    dated = [stamps[0] + shift]
    for before, stamp in pairwise(stamps):
        if before.replace(tzinfo=None) - stamp.replace(tzinfo=None) > timedelta(hours=1):
            shift += timedelta(days=1)
        dated.append(stamp + shift)
    return dated


def _localise(
    table: Table, name: str, rows: list[int], stamps: list[datetime], zone: tzinfo
) -> list[datetime]:
    """Of a time that the clocks show twice, the file's order says which is the earlier."""
    newest_first = stamps[0].replace(tzinfo=None) > stamps[-1].replace(tzinfo=None)
    seen: set[datetime] = set()
    local, skipped = [], []
    for row, stamp in zip(rows, stamps, strict=True):
        if stamp.tzinfo is None:
            early, late = (zone.utcoffset(stamp.replace(fold=fold)) or timedelta() for fold in (0, 1))
            if early < late:
                skipped.append((row, f"the clocks of {zone} skip {stamp}", "Check horizon.timezone"))
            fold = early > late and (stamp in seen) != newest_first
            seen.add(stamp)
            stamp = stamp.replace(tzinfo=zone, fold=fold)
        local.append(stamp)
    table.refuse(name, skipped)
    return local
