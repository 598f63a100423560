"""The layouts of meter exports, each brought to one row for each time."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise

from peerwatt.readers._tables.stamps import clock_columns
from peerwatt.readers._tables.table import SEPARATOR, InputTable, loose
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing, show

VALUE = "value"
"""The one series of a table with one row a day."""
_DAY = timedelta(days=1)
_COUNTERS = re.compile(
    r"(?:settlement|trading)?(?:hour|hora|ora|heure|stunde|uur|period[eo]?|interval|he)(?:ending|no|number)?"
)


def where(table: InputTable, wanted: Mapping[str, str]) -> InputTable:
    """The rows whose cell is the value or, if there is none, has its words. A row of units stays."""
    rows: set[int] | None = None
    for column, value in wanted.items():
        groups, words = table.rows_by_cell(table.position(column)), _words(value)
        cells = [cell for cell in groups if _words(cell) == words] or [
            cell for cell in groups if words in _words(cell)
        ]
        if not cells:
            remedy = (
                f"Use one of {listing([show(cell.strip('=').strip(chr(34))) for cell in groups if cell])}"
            )
            raise InputError(
                Problem(table.file, f"column {show(column)}", f"no row has {show(value)}", remedy)
            )
        own = {row for cell in cells for row in groups[cell]} | ({0} & set(groups.get("", ())))
        rows = own if rows is None else rows & own
    if rows is not None and not rows:
        raise InputError(Problem(table.file, "", "no row has all that `where` asks for", "Ask for less"))
    return table if rows is None else table.part(sorted(rows))


def _words(cell: str) -> str:
    return " ".join(["", *re.findall(r"[^\W_]+", cell.casefold()), ""])


def telling_apart(table: InputTable, one: int, other: int, time: str) -> str:
    """The remedy for two rows of the same time, if a column of a few words or ids tells them apart."""
    for at, name in enumerate(table.columns[:100]):
        cells = table.cells(at, max(one, other) + 1)
        if (
            name
            and name != time
            and cells[one] != cells[other]
            and not re.fullmatch(r"[-+]?\d{0,5}([.,]\d+)?", cells[one])
        ):
            value = show(cells[one].strip('="'))
            return f"Pick the rows with a key such as where = {{ {show(name)} = {value} }}"
    return ""


def by_day(
    table: InputTable, rows: Sequence[int], days: Sequence[datetime], zone: tzinfo | None
) -> tuple[InputTable, list[datetime]] | None:
    """One row a day as one row for each time, with the start of each. None for any other layout."""
    columns = clock_columns(table.columns)
    if not columns or any(day.hour or day.minute for day in days):
        return None
    order = [label if isinstance(label, int) else label.total_seconds() for label in columns.values()]
    if order == sorted(order, reverse=True):
        columns = dict(reversed(columns.items()))
    labels = list(columns.values())
    if isinstance(labels[0], timedelta):
        times = [label for label in labels if isinstance(label, timedelta)]
        step = Counter(later - earlier for earlier, later in pairwise(times)).most_common(1)[0][0]
        ends = times[0] == step and times[-1] in (_DAY, timedelta())
        starts = [(time - step * ends) % _DAY for time in times]
    else:
        step = _DAY / _in_a_day(len(labels))
        starts = [at * step for at in range(len(labels))]
    cells = list(zip(*(table.packed[at].split(SEPARATOR) for at in columns), strict=True))
    values, origins, stamps = [], [], []
    for row, day in zip(rows, days, strict=True):
        filled = [cell for cell in cells[row] if cell]
        in_turn = _in_turn(day, step, zone)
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
    kept = replace(
        table, columns=tuple(table.columns[at] for at in others), packed=[table.packed[at] for at in others]
    ).part(origins)
    return replace(
        kept, columns=(*kept.columns, VALUE), packed=[*kept.packed, SEPARATOR.join(values)]
    ), stamps


def by_number(
    table: InputTable, rows: Sequence[int], days: Sequence[datetime], zone: tzinfo | None
) -> list[datetime] | None:
    """The starts of rows that have a date and the number of an hour or a period. None for other layouts."""
    at = next((at for at, name in enumerate(table.columns) if _COUNTERS.fullmatch(loose(name))), None)
    if at is None or len(set(days)) == len(days) or any(day.hour or day.minute for day in days):
        return None
    cells = table.cells(at)
    if not all(cells[row].isdigit() for row in rows):
        return None
    numbers = [int(cells[row]) for row in rows]
    if max(numbers) < 23:
        return None
    step, first = _DAY / _in_a_day(max(numbers)), min(numbers)
    if first == 0:
        return [day + number * step for day, number in zip(days, numbers, strict=True)]
    turns = {day: _in_turn(day, step, zone) for day in set(days)}
    last = dict(sorted(zip(days, numbers, strict=True)))
    return [
        turns[day][number - 1] if len(turns[day]) == last[day] else day + (number - 1) * step
        for day, number in zip(days, numbers, strict=True)
    ]


def _in_a_day(about: int) -> int:
    return min((24, 48, 96, 144, 288), key=lambda count: abs(count - about))


def _in_turn(day: datetime, step: timedelta, zone: tzinfo | None) -> list[datetime]:
    """The start of each step of a day, in real time."""
    if day.tzinfo or zone is None:
        return [day + at * step for at in range(_DAY // step)]
    begin, end = (one.replace(tzinfo=zone).astimezone(UTC) for one in (day, day + _DAY))
    return [(begin + at * step).astimezone(zone) for at in range((end - begin) // step)]
