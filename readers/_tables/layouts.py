"""The layouts of meter exports, each brought to one row for each time."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise

from peerwatt.readers._tables.stamps import clock_columns, is_date
from peerwatt.readers._tables.table import SEPARATOR, InputTable
from peerwatt.readers._text import loose
from peerwatt.schema._errors import InputError

VALUE = "value"
"""The one series of a table with one row a day."""
_DAY = timedelta(days=1)
_HOUR = timedelta(hours=1)
_HOURS = "hour|hora|ora|heure|stunde|uur|godzina|timme|he|hr"
_COUNTERS = re.compile(
    rf"(?:settlement|trading|delivery)?(?:{_HOURS}|period[eo]?|interval|quarter|slot)(?:ending|end|no|number)?"
)


def by_column(table: InputTable, wanted: Iterable[str]) -> InputTable:
    """A column for each date as a row for each, unless one of those columns is `wanted` by itself."""
    names = list(table.columns)
    while names and not names[-1]:
        names.pop()
    first = next((at + 1 for at in reversed(range(len(names))) if not is_date(names[at])), 0)
    dates = names[first:]
    few = len(set(dates)) < max(len(dates), 1 if table.exporter else 2)
    if few or not first or not len(table) or {*map(loose, dates)} & {*map(loose, wanted)}:
        return table
    packed = [SEPARATOR.join([column] * len(dates)) for column in table.packed[:first]]
    packed.append(SEPARATOR.join([date for date in dates for _ in range(len(table))]))
    packed.append(SEPARATOR.join(table.packed[first : len(names)]))
    numbers = [*table.row_numbers] * len(dates)
    return replace(
        table, columns=(*names[:first], "date", VALUE), packed=packed, row_numbers=numbers, under=()
    )


def by_day(
    table: InputTable, rows: Sequence[int], days: Sequence[datetime], zone: tzinfo | None
) -> tuple[InputTable, list[datetime]] | None:
    """One row a day as one row for each time, with the start of each. None for any other layout."""
    columns = clock_columns(table.columns)
    if not columns:
        return None
    order = [label if isinstance(label, int) else label.total_seconds() for label in columns.values()]
    if order == sorted(order, reverse=True):
        columns = dict(reversed(columns.items()))
    labels = list(columns.values())
    if isinstance(labels[0], timedelta):
        times = [label for label in labels if isinstance(label, timedelta)]
        step = Counter(later - earlier for earlier, later in pairwise(times)).most_common(1)[0][0]
        if step <= timedelta():
            return None
        ends = times[0] == step and times[-1] in (_DAY, timedelta())
        starts = [(time - step * ends) % _DAY for time in times]
    else:
        step = _DAY / _in_a_day(len(labels))
        starts = [at * step for at in range(len(labels))]
    cells = list(zip(*(table.packed[at].split(SEPARATOR) for at in columns), strict=True))
    values, origins, stamps = [], [], []
    for row, day in zip(rows, days, strict=True):
        filled = [cell for cell in cells[row] if cell]
        in_turn = _in_turn(day, max(step, _DAY / 1440), zone)
        own = zip(cells[row], (day + start for start in starts if start < _DAY), strict=False)
        # On the day that the clocks change, a value for each step of real time says where it belongs.
        for value, stamp in zip(filled, in_turn, strict=True) if len(in_turn) == len(filled) else own:
            values.append(value)
            origins.append(row)
            stamps.append(stamp)
        if len(filled) > len(in_turn) and zone is None:
            message = f"has {len(filled)} values, where a day has {len(in_turn)}"
            raise InputError(
                table.problem(
                    row, table.columns[0], message, "If the clocks changed then, set horizon.timezone"
                )
            )
    others = [
        at for at in range(len(table.columns)) if at not in columns and loose(table.columns[at]) != VALUE
    ]
    kept = table.narrowed(others).part(origins)
    return replace(
        kept, columns=(*kept.columns, VALUE), packed=[*kept.packed, SEPARATOR.join(values)]
    ), stamps


def by_number(
    table: InputTable, rows: Sequence[int], days: Sequence[datetime], zone: tzinfo | None, *, hourly: bool
) -> list[datetime] | None:
    """The starts of rows that have a date and the number of an hour or a period. None for other layouts.

    Less than a day of numbers says too little, unless they are known to be `hourly` ends.
    """
    if len(set(days)) == len(days):
        return None
    for at in (at for at, name in enumerate(table.columns) if _COUNTERS.fullmatch(loose(name))):
        cells = table.cells(at)
        found = [re.fullmatch(r"[A-Za-z]{0,2} ?([0-9]{1,3})[AB*]?", cells[row]) for row in rows]
        numbers = [int(match[1]) for match in found if match]
        if len(numbers) == len(rows) and (max(numbers) >= 23 or hourly):
            step = _DAY / _in_a_day(max(numbers))
            if min(numbers) == 0:
                return [day + number * step for day, number in zip(days, numbers, strict=True)]
            return _counted(days, numbers, step, zone)
    return None


def by_hour(days: Sequence[datetime], hours: Sequence[int], zone: tzinfo | None) -> list[datetime]:
    """The ends of hours that run from 01:00 to 24:00, and to 23:00 or 25:00 when the clocks change."""
    last = dict(sorted(zip(days, hours, strict=True)))
    turns = {day: _in_turn(day, _HOUR, zone) for day, count in last.items() if count != 24}
    return [
        (turns[day][hour - 1].astimezone(UTC) + _HOUR).astimezone(zone)
        if len(turns.get(day, ())) == last[day] and zone and not day.tzinfo
        else day + hour * _HOUR
        for day, hour in zip(days, hours, strict=True)
    ]


def _counted(
    days: Sequence[datetime], numbers: list[int], step: timedelta, zone: tzinfo | None
) -> list[datetime]:
    """A day that has as many numbers as steps of real time takes them in turn, even if it skips a number."""
    own: dict[datetime, set[int]] = {}
    for day, number in zip(days, numbers, strict=True):
        own.setdefault(day, set()).add(number)
    starts: dict[datetime, dict[int, datetime]] = {}
    for day, seen in own.items():
        turn = _in_turn(day, step, zone)
        order = range(1, len(turn) + 1) if max(seen) == len(turn) else sorted(seen)
        starts[day] = dict(zip(order, turn, strict=True)) if len(order) == len(turn) else {}
    return [starts[day].get(one) or day + (one - 1) * step for day, one in zip(days, numbers, strict=True)]


def _in_a_day(about: int) -> int:
    return min((24, 48, 96, 144, 288), key=lambda count: abs(count - about))


def _in_turn(day: datetime, step: timedelta, zone: tzinfo | None) -> list[datetime]:
    """The start of each step of a day, in real time."""
    if day.tzinfo or zone is None:
        return [day + at * step for at in range(_DAY // step)]
    begin, end = (one.replace(tzinfo=zone).astimezone(UTC) for one in (day, day + _DAY))
    return [(begin + at * step).astimezone(zone) for at in range((end - begin) // step)]
