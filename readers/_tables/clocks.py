"""Finds the columns that hold a table's times, and gives each row's start and end as one text each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise

from peerwatt.readers._tables.stamps import (
    NO_DATE,
    TIME_NAMES,
    names_a_time,
    parse_serial,
    parse_stamp,
    unix_time,
)
from peerwatt.readers._tables.stated import names_a_start, names_an_end
from peerwatt.readers._tables.table import InputTable
from peerwatt.readers._tables.zones import zones_in
from peerwatt.readers._text import loose
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import show

_PROBED_ROWS, _MOVING_ROWS = 5, 700  # More find the time column more surely, and take longer.
_PROBED_COLUMNS = 1000
_PARTS = ("year|jahr|yyyy", "month|monat|mo", "day|tag|dy", "hour|stunde|hr", "minute|min")
_RANGE = re.compile(
    r"(.*\d:\d\d.*?|.*\d[AB]:\d\d)(?: [-–] |–| to | bis |(?<=[\dZ])/(?=\d{4}-))(.*\d[AB]?:\d\d.*)"
)
_TIGHT_RANGE = re.compile(r"((?:.*[ T])?(\d\d?):(\d\d)(?::00)?) ?- ?((\d\d?):(\d\d)(?::00)?)")
_HOUR_RANGE = re.compile(r"(\d\d)[h\s]*[-–]\s*(\d\d)h?|(\d\d?)[h\s]*[-–]\s*(\d\d?)h?")
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? AM)$")


@dataclass(frozen=True)
class TimeCells:
    positions: tuple[int, ...]
    """The column of dates, and that of times of day if they stand apart."""
    cells: list[str]
    ends: list[str] | None = None
    """Each row's end, if the table gives both."""
    end_column: str | None = None
    rival: str | None = None
    """Another column of times, which are not the same."""


def time_cells(table: InputTable, column: str | None, *, counted: bool) -> TimeCells | None:
    """None if there are no times. A table that is meant to be `counted` has them only if that is plain."""
    finder = _Finder(table, counted)
    position = finder.find() if column is None else table.position(column)
    if position is None:
        return None if counted else _from_parts(table)
    found = finder.joined(position)
    if ranges := _ranges(found.cells, beside_date=len(found.positions) > 1):
        return replace(found, cells=ranges[0], ends=ranges[1])
    return finder.with_ends(found)


class _Finder:
    def __init__(self, table: InputTable, counted: bool) -> None:
        self._table, self._names = table, table.columns[:_PROBED_COLUMNS]
        self._probes = {at: stamps for at in range(len(self._names)) if (stamps := self._probe(at, counted))}
        self._dated = [at for at, stamps in self._probes.items() if stamps[0].date() != NO_DATE]
        self._clocks = [at for at in self._probes if at not in self._dated]

    def _probe(self, at: int, counted: bool) -> list[datetime]:
        name, cells = self._names[at], self._table.cells(at, _PROBED_ROWS)
        plainly = loose(name) in TIME_NAMES
        named = plainly or (not counted and names_a_time(name))
        if all(re.fullmatch(r"[-+]?\d*[.,]?\d*", cell) for cell in cells):
            # Eight digits may be a date, but in an unnamed column they are more likely a meter's number.
            stamps = (
                [stamp for cell in cells if (stamp := parse_stamp(cell) or parse_serial(cell))]
                if named
                else []
            )
            if stamps or (counted and not named):
                return stamps
            if unix := _unix_times(self._table.cells(at, _MOVING_ROWS // 10)):
                return unix
        cells = _as_clocks(self._table.cells(at, _MOVING_ROWS), named)[:_PROBED_ROWS]
        return [stamp for cell in cells if (stamp := parse_stamp(cell) or parse_stamp(cell, day_first=False))]

    def _moves(self, at: int) -> bool:
        return len(set(self._table.cells(at, _MOVING_ROWS))) > 1

    def find(self) -> int | None:
        """The first column of dates, else of times of day, else one named like a time that is no counter."""
        if self._dated:
            return self._one_of()
        named = (at for at, name in enumerate(self._names) if loose(name) in TIME_NAMES)
        unread = [at for at in named if any(map(_is_no_counter, self._table.cells(at, _PROBED_ROWS)[1:]))]
        return next(iter([*self._clocks, *unread]), None)

    def _one_of(self) -> int:
        """Of several columns of dates, the start. If they differ in any other way, the user must choose."""
        names, probes = self._names, self._probes
        spelled = [at for at in self._dated if not parse_serial(self._table.cells(at, 1)[0])] or self._dated
        moving = list(filter(self._moves, spelled)) or spelled
        starts = [at for at in moving if not names_an_end(names[at])] or moving
        sure = [at for at in starts if probes[at][0].tzinfo or zones_in(names[at])]
        first, *others = [at for at in starts if names_a_start(names[at])][:1] or sure[:1] or starts
        if others and _are_days(probes[first]) and len(set(probes[first])) < len(probes[first]):
            first, *others = others
        if unlike := [at for at in others if self._differs(at, first) and not self._follows(at, first)]:
            one, other = show(names[first]), show(names[unlike[0]])
            remedy = f"Name the one that the readings go by, with time = {one} or {other}"
            raise InputError(Problem(self._table.file, "", f"has the time columns {one} and {other}", remedy))
        return first

    def _differs(self, at: int, other: int) -> bool:
        """Two columns that begin with the same texts may still part where the clocks change."""
        cells = self._table.cells
        if cells(at, _PROBED_ROWS) == cells(other, _PROBED_ROWS):
            return self._table.packed[at] != self._table.packed[other] and not _are_days(self._probes[at])
        return self._probes[at] != self._probes.get(other) and not _are_days(self._probes[at])

    def _follows(self, at: int, start: int) -> bool:
        """Whether each of its times is the next row's start. Whole hours could also be another zone's."""
        ends, starts = (
            [one.replace(tzinfo=None) for one in self._probes.get(key, ())] for key in (at, start)
        )
        return (
            len(ends) > 1
            and ends[:-1] == starts[1:]
            and timedelta() < ends[0] - starts[0] < timedelta(hours=1)
        )

    def joined(self, position: int) -> TimeCells:
        """A column of bare dates with that of the times of day, or the other way round."""
        ends, clock = names_an_end(self._table.columns[position]), None
        days = [at for at in self._dated if self._is_bare(at)]
        if position in self._clocks and days:
            position, clock = min(days, key=lambda at: names_an_end(self._names[at]) != ends), position
        elif self._clocks and position not in self._clocks and self._is_bare(position):
            clock = min(
                self._clocks, key=lambda at: (not self._moves(at), names_an_end(self._names[at]) != ends)
            )
        cells = self._clock_cells(position) if position in self._clocks else self._table.cells(position)
        if clock is None:
            return TimeCells((position,), cells)
        pairs = zip(cells, self._clock_cells(clock), strict=True)
        days_alone = {cell: _MIDNIGHT.sub("", cell) for cell in set(cells)}
        return TimeCells((position, clock), [f"{days_alone[day]} {time}".strip() for day, time in pairs])

    def _is_bare(self, at: int) -> bool:
        cells = self._table.cells(at, _MOVING_ROWS)
        if not any(":" in cell for cell in cells[:_PROBED_ROWS]):
            return _are_days(self._probes.get(at, ()))
        return any(map(self._moves, self._clocks)) and all(map(_MIDNIGHT.search, filter(None, cells[:-2])))

    def _clock_cells(self, at: int) -> list[str]:
        return _as_clocks(self._table.cells(at), names_a_time(self._names[at]))

    def with_ends(self, found: TimeCells) -> TimeCells:
        own, names = found.positions, self._table.columns
        alike = self._clocks if own[-1] in self._clocks else self._dated
        others = [at for at in alike if at not in own and self._moves(at) and self._differs(at, own[-1])]
        if any(names_an_end(names[at]) for at in own):
            return found
        for at in others:
            if names_an_end(names[at]) or self._follows(at, own[-1]):
                cells = self._clock_cells(at) if at in self._clocks else self._table.cells(at)
                return replace(found, ends=cells, end_column=names[at])
        return replace(found, rival=names[others[0]] if others else None)


def _are_days(stamps: Sequence[datetime]) -> bool:
    return not any(one.hour or one.minute for one in stamps)


def _is_no_counter(cell: str) -> bool:
    return parse_serial(cell) is not None or not re.fullmatch(r"\d{0,5}([.,]\d+)?", cell)


def _unix_times(cells: list[str]) -> list[datetime]:
    """Under any name, if they are whole minutes and evenly spaced."""
    stamps = [stamp for cell in [*dict.fromkeys(cells)][:_PROBED_ROWS] if (stamp := unix_time(cell))]
    steps = {later - earlier for earlier, later in pairwise(stamps)}
    even = len(stamps) > 2 and len(steps) == 1 and all(steps)
    return stamps if even and not any(one.second or one.microsecond for one in stamps) else []


def _as_clocks(cells: list[str], named: bool) -> list[str]:
    """`00 - 01` as a range of times. Also `10.30` or `1030`, if `named` like a time or running all day."""
    distinct = set(cells) - {""}
    ranges = {cell: match for cell in distinct if (match := _HOUR_RANGE.fullmatch(cell))}
    hours = {
        cell: [int(one) for one in match.groups() if one]
        for cell, match in ranges.items()
        if named or match[1]
    }
    if 2 * sum((end - start) % 24 == 1 for start, end in hours.values()) > len(distinct):
        spelled = {cell: f"{start}:00 - {end}:00" for cell, (start, end) in hours.items()}
    else:
        found = {cell: re.fullmatch(r"(2[0-4]|[01]?\d|)[.h]?([0-5][05]|[05])", cell) for cell in distinct}
        spelled = {cell: f"{one[1] or 0}:{one[2]:0>2}" for cell, one in found.items() if one}
        whole = sum(len(cell) > 2 and cell.endswith("00") for cell in spelled)
        if (
            not (named or len({cell[:3] for cell in spelled if re.match(r"\d\d[.h]", cell)}) >= 24)
            or not whole
            or len(spelled) < len(distinct)
            or any(re.search(r"\.\d$", one) for one in spelled)
        ):
            return cells
    return [spelled.get(cell, cell) for cell in cells]


def _ranges(cells: list[str], *, beside_date: bool) -> tuple[list[str], list[str]] | None:
    """The starts and the ends. `03:00-04:00` after a date is a range only if its end moves with its start."""
    sample = list(dict.fromkeys(cell for cell in cells[:_MOVING_ROWS] if len(cell) < 100))[:50]
    tight = [match for cell in sample if (match := _TIGHT_RANGE.fullmatch(cell))]
    spans = [(60 * (int(one[5]) - int(one[2])) + int(one[6]) - int(one[3])) % 1440 for one in tight]
    moving = len({one[4] for one in tight}) > min(2, len(set(spans))) or beside_date
    if 2 * len(tight) > len(sample) and (moving or " " not in tight[0][1].replace("T", " ")):
        pattern, end = _TIGHT_RANGE, 4
    elif 2 * sum(bool(_RANGE.fullmatch(cell)) for cell in sample) > len(sample):
        pattern, end = _RANGE, 2
    else:
        return None
    found = [(cell, pattern.fullmatch(cell) if len(cell) < 100 else None) for cell in cells]
    return [one[1] if one else cell for cell, one in found], [one[end] if one else "" for _, one in found]


def _from_parts(table: InputTable) -> TimeCells | None:
    """A column each for the year, the month and the day, and perhaps for the hour and the minute."""
    found = [
        next((table.position(name) for name in part.split("|") if table.has(name)), None) for part in _PARTS
    ]
    positions = [at for at in (found if None not in found else found[:3]) if at is not None]
    if None in found[:3] or not re.fullmatch(r"\d{4}", table.cells(positions[0], 1)[0]):
        return None
    spelling = "{}-{:0>2}-{:0>2}" + " {:0>2}:{:0>2}" * (len(positions) > 3)
    return TimeCells((positions[0],), list(map(spelling.format, *map(table.cells, positions))))
