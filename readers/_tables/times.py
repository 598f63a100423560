"""Finds a table's time column and reads it."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from itertools import pairwise

from peerwatt.readers._tables.layouts import by_day, by_number
from peerwatt.readers._tables.stamps import NO_DATE, has_open_order, parse_serial, parse_stamp
from peerwatt.readers._tables.stated import names_a_start, names_an_end, says_ends, stated_zones, zones_in
from peerwatt.readers._tables.table import InputTable, loose
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import show

TIME_NAMES = ("time", "timestamp", "datetime", "date", "datum", "zeit", "zeitstempel")
_PROBED_ROWS, _MOVING_ROWS = 5, 700  # More find the time column more surely, and take longer.
_PROBED_COLUMNS = 1000
NO_TIME = "Write it like 2024-06-30 14:00"


@dataclass(frozen=True)
class Times:
    table: InputTable
    """With one row for each time."""
    column: str
    rows: list[int]
    """The rows that hold data: all but a row of units on top, totals below, and those in the next two."""
    stamps: list[datetime]
    """Either all or none have a zone."""
    ends: bool | None
    """Whether they are the ends of their periods. None if neither the file nor a key says."""
    unread: dict[int, str]
    """The rows whose time is none, each with why. They are a fault only where they leave a gap."""
    skipped: list[int]
    """The rows of times that the clocks skip."""
    zone: tzinfo | None
    assumed: bool
    """Whether the zone is only the horizon's."""


@dataclass(frozen=True)
class Clock:
    """What is known of a table's times besides the file. All but the last two are keys of its own."""

    column: str | None = None
    day_first: bool | None = None
    ends: bool | None = None
    zone: tzinfo | None = None
    usual_zone: tzinfo | None = None
    day: date | None = None
    """The horizon's, which may decide whether days come first."""


def read_times(table: InputTable, clock: Clock) -> Times | None:
    """None if there is no time column."""
    position = _find(table) if clock.column is None else table.position(clock.column)
    if position is None:
        return None
    name, (cells, second) = table.columns[position] or "time", _with_clock(table, position)
    rows, stamps, unread = _parse(table, name, _body(cells), cells, clock.day_first, clock.day)
    if not stamps:
        return None
    if stamps[0].date() == NO_DATE:
        stamps = _date_them(stamps, clock.day or NO_DATE)
    own_zone = clock.zone or _own_zone(table, (position, second), rows[0], stamps, clock.day)
    zone = own_zone or clock.usual_zone
    named_end = any(names_an_end(table.columns[at]) for at in (position, second))
    ends = clock.ends if clock.ends is not None else True if named_end or says_ends(table) else None
    if ends is None and (
        any(names_a_start(table.columns[at]) for at in (position, second)) or " - " in cells[rows[0]]
    ):
        ends = False
    spread, numbered = by_day(table, rows, stamps, zone), by_number(table, rows, stamps, zone)
    if spread:
        (table, stamps), ends, unread = spread, False, {}
        rows = list(range(len(table)))
    elif numbered:
        stamps, ends = numbered, False
    skipped: list[int] = []
    offsets_given = all(stamp.tzinfo for stamp in stamps) and not spread and not numbered
    if zone:
        local = _localise(stamps, zone, ends=bool(ends))
        skipped = [row for row, stamp in zip(rows, local, strict=True) if stamp is None]
        rows = [row for row, stamp in zip(rows, local, strict=True) if stamp]
        stamps = list(filter(None, local))
    if not stamps:
        raise InputError(
            table.problem(skipped[0], name, f"the clocks of {zone} skip this time", "Check the zone")
        )
    zoned = stamps[0].tzinfo is not None
    odd = [row for row, stamp in zip(rows, stamps, strict=True) if (stamp.tzinfo is not None) != zoned]
    message = "some times state their offset from UTC and some do not"
    table.refuse(name, [(row, message, "State it on all, or set horizon.timezone") for row in odd[:1]])
    return Times(
        table, name, rows, stamps, ends, unread, skipped, None if offsets_given else zone, own_zone is None
    )


def _own_zone(
    table: InputTable, positions: tuple[int, int], first: int, stamps: list[datetime], day: date | None
) -> tzinfo | None:
    if all(stamp.tzinfo for stamp in stamps):
        return None
    zones = next(filter(None, (stated_zones(table, at, first) for at in positions)), [])
    days = (
        [datetime.combine(day, time(12))]
        if day
        else [one.replace(tzinfo=None) for one in (stamps[0], stamps[-1])]
    )
    if any(len({zone.utcoffset(moment) for zone in zones}) > 1 for moment in days):
        remedy = f'If it does, set timezone = "{zones[0]}" for the table, or else one such as "Etc/GMT-1"'
        raise InputError(
            Problem(table.file, "", "names its zone, but not whether it keeps summer time", remedy)
        )
    return zones[0] if zones else None


def _probe(table: InputTable, position: int) -> list[datetime]:
    cells = table.cells(position, _PROBED_ROWS)
    return [stamp for cell in cells if (stamp := parse_stamp(cell) or parse_stamp(cell, day_first=False))]


def _find(table: InputTable) -> int | None:
    """The first column of dates, else of times of day, else one named like a time that is no counter."""
    positions = range(min(len(table.columns), _PROBED_COLUMNS))
    named = [at for at in positions if loose(table.columns[at]) in TIME_NAMES]
    # Eight digits may be a date, but in an unnamed column they are more likely a meter's number.
    spelled = [at for at in positions if not "".join(table.cells(at, _PROBED_ROWS)).isdigit() or at in named]
    probes = {at: stamps for at in spelled if (stamps := _probe(table, at))}
    dated = [at for at, stamps in probes.items() if stamps[0].date() != NO_DATE]
    unread = [at for at in named if any(map(_is_no_counter, table.cells(at, _PROBED_ROWS)[1:]))]
    return _one_of(table, dated, probes) if dated else next(iter([*probes, *unread]), None)


def _one_of(table: InputTable, dated: list[int], probes: dict[int, list[datetime]]) -> int:
    """Of several columns of dates, the start. If they differ in any other way, the user must choose."""
    names = {at: table.columns[at] for at in dated}
    moving = [at for at in dated if len(set(table.cells(at, _MOVING_ROWS))) > 1] or dated
    starts = [at for at in moving if not names_an_end(names[at])] or moving
    sure = [at for at in starts if probes[at][0].tzinfo or zones_in(names[at])]
    first, *others = [at for at in starts if names_a_start(names[at])][:1] or sure[:1] or starts
    bare = all(not (one.hour or one.minute) for one in probes[first]) and len(set(probes[first])) < len(
        probes[first]
    )
    if bare and others:
        first, *others = others
    if unlike := [
        at
        for at in others
        if probes[at] != probes[first] and any(one.hour or one.minute for one in probes[at])
    ]:
        message = f"has the time columns {show(names[first])} and {show(names[unlike[0]])}"
        raise InputError(Problem(table.file, "", message, f"Name one with time = {show(names[first])}"))
    return first


def _is_no_counter(cell: str) -> bool:
    return parse_serial(cell) is not None or not re.fullmatch(r"\d{0,5}([.,]\d+)?", cell)


def _with_clock(table: InputTable, position: int) -> tuple[list[str], int]:
    """The column's cells, joined with those of a column of times of day if they are bare dates; and that."""
    cells = table.cells(position)
    if any(":" in cell for cell in cells[:_PROBED_ROWS]):
        return cells, position
    others = range(min(len(table.columns), _PROBED_COLUMNS))
    clocks = [at for at in others if (stamps := _probe(table, at)) and stamps[0].date() == NO_DATE]
    if not clocks:
        return cells, position
    ends = names_an_end(table.columns[position])
    other = min(clocks, key=lambda at: names_an_end(table.columns[at]) != ends)
    return [f"{day} {clock}".strip() for day, clock in zip(cells, table.cells(other), strict=True)], other


def _body(cells: list[str]) -> list[int]:
    rows = [row for row, cell in enumerate(cells) if re.search(r"\d", cell) and not _is_remark(cell)]
    return list(range(rows[0], rows[-1] + 1)) if rows else list(range(len(cells)))


def _is_remark(cell: str) -> bool:
    return not cell[0].isdigit() and parse_stamp(cell) is None


def _parse(
    table: InputTable, name: str, rows: list[int], cells: list[str], day_first: bool | None, day: date | None
) -> tuple[list[int], list[datetime], dict[int, str]]:
    """The rows that have a time, their times, and what is wrong with the others."""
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
    unread = dict(zip(bad, messages, strict=True))
    if len(bad) > len(rows) / 2:
        table.refuse(name, [(row, message, NO_TIME) for row, message in unread.items()])
    whole = [list(filter(None, stamps)) for stamps in readings if stamps.count(None) == len(bad)]
    rows = [row for row in rows if row not in unread]
    if len(whole) == 1 or whole[0] == whole[1]:
        return rows, list(filter(None, best)), unread
    return rows, _choose(table, name, rows[0], whole, day), unread


def _choose(
    table: InputTable, name: str, row: int, readings: list[list[datetime]], day: date | None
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


def _localise(stamps: list[datetime], zone: tzinfo, *, ends: bool) -> list[datetime | None]:
    """None for a time that the clocks skip. Some files stamp an end by the clock that ran up to it."""
    readings = [_in_zone(stamps, zone, timedelta(seconds=back)) for back in range(1 + ends)]
    return (
        max(readings, key=lambda local: len({one.timestamp() for one in local if one}))
        if ends
        else readings[0]
    )


def _in_zone(stamps: list[datetime], zone: tzinfo, back: timedelta) -> list[datetime | None]:
    """Of a time that the clocks show twice, the file's order says which is the earlier."""
    newest_first = stamps[0].replace(tzinfo=None) > stamps[-1].replace(tzinfo=None)
    twice = Counter(stamp.replace(tzinfo=None) for stamp in stamps)
    seen: set[datetime] = set()
    local: list[datetime | None] = []
    for stamp in stamps:
        if stamp.tzinfo is not None:
            local.append(stamp)
            continue
        wall = stamp - back
        early, late = (zone.utcoffset(wall.replace(fold=fold)) or timedelta() for fold in (0, 1))
        offset = late if early > late and twice[stamp] > 1 and (stamp in seen) != newest_first else early
        seen.add(stamp)
        local.append(None if early < late else stamp.replace(tzinfo=timezone(offset)))
    return local
