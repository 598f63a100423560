"""Reads a table's times, and settles their zone and whether they start or end their periods."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, tzinfo

import numpy as np

from peerwatt.readers._tables.clocks import TimeCells, time_cells
from peerwatt.readers._tables.exporter import Exporter, fits
from peerwatt.readers._tables.facts import Source, settled
from peerwatt.readers._tables.layouts import by_day, by_hour, by_number
from peerwatt.readers._tables.moments import Moments, parse_moments
from peerwatt.readers._tables.stated import (
    names_a_start,
    names_an_end,
    names_local_time,
    says_ends,
    stated_zones,
)
from peerwatt.readers._tables.table import InputTable
from peerwatt.readers._tables.zones import DAY, HOUR, MINUTE, Integers, localise, parse_zone
from peerwatt.schema._errors import InputError


@dataclass(frozen=True)
class Clock:
    """What is known of a table's times besides the file. All but the last two are keys of its own."""

    column: str | None = None
    day_first: bool | None = None
    ends: bool | None = None
    zone: tzinfo | None = None
    counted: bool = False
    """Whether the keys expect a table with no times."""
    usual_zone: tzinfo | None = None
    day: date | None = None
    """The horizon's, which may decide whether days come first."""


@dataclass(frozen=True)
class Times:
    table: InputTable
    """With one row for each time."""
    column: str
    moments: Moments
    """Of the rows that hold data. Either all or none have an offset."""
    unread: dict[int, str]
    """The rows whose time is none, each with why. They are a fault only where they leave a gap."""
    skipped: list[int]
    """The rows of times that the clocks skip."""
    ends: bool
    """Whether they are the ends of their periods."""
    ends_source: Source
    zone: tzinfo | None
    """None if it is unknown, or if each time states its own offset."""
    zone_source: Source
    other_zone: tzinfo | None
    """What a name such as CET may also mean."""
    end_column: str | None
    rival: str | None
    undated: bool


def read_times(table: InputTable, clock: Clock) -> Times | None:
    """None if there is no time column."""
    exporter = table.exporter or Exporter(format_version=1, title="")
    known = next((name for name in table.columns if exporter.time and fits([exporter.time], [name])), None)
    found = time_cells(table, clock.column or known, counted=clock.counted) if len(table) else None
    if found is None:
        return None
    name = table.columns[found.positions[0]] or "time"
    day_first = exporter.day_first if clock.day_first is None else clock.day_first
    read = parse_moments(table, name, found, clock.day_first, day_first, clock.day)
    moments, unread = read.moments, read.unread
    if not len(moments.rows):
        return None
    zone, zone_source, other_zone = _zone(table, found, clock, exporter)
    ends, ends_source = settled(
        clock.ends,
        _says_ends(table, found, moments) or read.ends or _says_starts(table, found),
        exporter.stamps and exporter.stamps == "end",
    )
    offsets_given = bool(moments.zoned.all())
    if not (moments.walls % DAY).any() and (laid_out := _laid_out(table, moments, zone, hourly=bool(ends))):
        (table, moments), ends, ends_source, offsets_given = laid_out, False, "file", False
        unread = {} if len(moments.rows) == len(table) else unread
    elif ends and (hours := _counted_hours(table, name, found, clock, day_first, zone)):
        moments, unread = hours, {}
    moments, skipped = _localised(table, name, _closed(moments) if ends else moments, zone, ends=bool(ends))
    if offsets_given:
        zone, zone_source, other_zone = None, "file", None
    elif zone and not skipped and _shows_a_change(moments):
        zone_source, other_zone = "file" if zone_source == "assumed" else zone_source, None
    facts = bool(ends), ends_source, zone, zone_source, other_zone
    return Times(table, name, moments, unread, skipped, *facts, found.end_column, found.rival, read.undated)


def _zone(
    table: InputTable, found: TimeCells, clock: Clock, exporter: Exporter
) -> tuple[tzinfo | None, Source, tzinfo | None]:
    """The zone, its source, and another that it may be. An exporter settles what a file leaves open."""
    stated = next(filter(None, (stated_zones(table, at) for at in found.positions)), [])
    known = list(map(parse_zone, exporter.timezones))
    usual = clock.usual_zone if clock.usual_zone in known else next(iter(known), None)
    if len(stated) > 1 and usual and _agree(usual, stated[0], months=(1,)):
        stated = []
    elif (
        stated and clock.usual_zone and len(stated) > 1 and _agree(clock.usual_zone, stated[0], months=(1, 7))
    ):
        stated = [clock.usual_zone, stated[1]]
    zone, source = settled(clock.zone, next(iter(stated), None), usual)
    if zone is None and any(names_local_time(table.columns[at]) for at in found.positions):
        source = "file"
    return zone or clock.usual_zone, source, stated[1] if source == "file" and len(stated) > 1 else None


def _agree(one: tzinfo, other: tzinfo, months: Sequence[int]) -> bool:
    days = (datetime(2024, month, 1) for month in months)
    return all(one.utcoffset(day) == other.utcoffset(day) for day in days)


def _says_ends(table: InputTable, found: TimeCells, moments: Moments) -> bool:
    """By a name or a line, by a first day that runs up to 24:00, or by times such as 00:14:59."""
    if any(names_an_end(table.columns[at]) for at in found.positions) or says_ends(table):
        return True
    if found.ends or any(names_a_start(table.columns[at]) for at in found.positions):
        return False
    head = moments.walls[:3]
    if len(head) < 3:
        return False
    first_day = found.cells[: int(moments.rows[0]) + DAY // max(int(head[1] - head[0]), MINUTE) + 1]
    to_24 = 0 < head[0] % DAY == head[1] - head[0] and any(
        re.search(r"(?<![\d:])24:00", one) for one in first_day
    )
    return bool(to_24 or not ((head + 1000) % (5 * MINUTE)).any())


def _says_starts(table: InputTable, found: TimeCells) -> bool | None:
    """False, as the answer to whether the times are ends, or None if nothing says."""
    return False if found.ends or any(names_a_start(table.columns[at]) for at in found.positions) else None


def _closed(moments: Moments) -> Moments:
    """An end such as 00:14:59 or 23:59 stands for the full minute after it."""
    walls, grid = moments.walls, 5 * MINUTE
    short = -walls % grid
    if (
        len(walls) < 2
        or abs(walls[1] - walls[0]) < grid - MINUTE
        or not np.isin(short[:3], (0, 1000, MINUTE)).all()
    ):
        return moments
    return replace(moments, walls=walls + short * np.isin(short, (1000, MINUTE)))


def _laid_out(
    table: InputTable, moments: Moments, zone: tzinfo | None, *, hourly: bool
) -> tuple[InputTable, Moments] | None:
    """For bare dates whose times of day are the names of columns, or numbers in one."""
    rows, days = moments.rows.tolist(), moments.datetimes()
    if spread := by_day(table, rows, days, zone):
        return spread[0], Moments.of(range(len(spread[0])), spread[1])
    starts = by_number(table, rows, days, zone, hourly=hourly)
    return (table, Moments.of(rows, starts)) if starts else None


def _counted_hours(
    table: InputTable, name: str, found: TimeCells, clock: Clock, day_first: bool | None, zone: tzinfo | None
) -> Moments | None:
    """For times of day that really count the hours, up to 25:00."""
    cells = table.cells(found.positions[-1])
    if len(found.positions) < 2 or not all(
        re.fullmatch(r"(0?[1-9]|1\d|2[0-5]):00", one) for one in set(cells)
    ):
        return None
    dates = TimeCells(found.positions[:1], table.cells(found.positions[0]))
    days = parse_moments(table, name, dates, clock.day_first, day_first, clock.day).moments
    hours = [int(cells[row][:-3]) for row in days.rows.tolist()]
    return Moments.of(days.rows.tolist(), by_hour(days.datetimes(), hours, zone))


def _localised(
    table: InputTable, name: str, moments: Moments, zone: tzinfo | None, *, ends: bool
) -> tuple[Moments, list[int]]:
    """With an offset for each time, and without those that the clocks skip, whose rows come second."""
    bare = ~moments.zoned
    if zone is None or not bare.any():
        odd = moments.rows[moments.zoned != moments.zoned[0]][:1].tolist()
        message = "some times state their offset from UTC and some do not"
        table.refuse(name, [(row, message, "State it on all, or set horizon.timezone") for row in odd])
        return moments, []
    offsets, skipped = moments.offsets.copy(), np.zeros(len(bare), dtype=bool)
    offsets[bare], skipped[bare] = localise(moments.walls[bare], zone, ends=ends)
    if skipped.all():
        message = f"the clocks of {zone} skip this time"
        raise InputError(table.problem(int(moments.rows[0]), name, message, "Check the zone"))
    local = replace(moments, offsets=offsets, zoned=np.ones(len(bare), dtype=bool))
    return local.only(~skipped), moments.rows[skipped].tolist()


def _shows_a_change(moments: Moments) -> bool:
    """Whether the rows run on evenly through the first change of the clocks, which bears their zone out."""
    instants: Integers = moments.walls - moments.offsets
    steps = np.abs(np.diff(instants))
    changes = np.flatnonzero(np.diff(moments.offsets))
    return bool(len(changes) and 0 < steps[changes[0]] == np.median(steps) <= HOUR)
