"""Pairs' costs, or agents' fees, listed in a table whose columns are the keys of an entry.

A value that varies in time is either a column `KEY_series`, as in a table of agents, or a row for each
`interval`. An interval that has no row costs nothing.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from peerwatt.readers._tables import InputTable, read_table
from peerwatt.readers._text import refusal
from peerwatt.scenario._market.preferences import PreferenceTable, named_by
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import Horizon, Section, is_series
from peerwatt.schema._wording import show, suggest

_INTERVAL = "interval"


def read_entries(
    kind: type[Section], spec: PreferenceTable, path: Path, horizon: Horizon, notes: list[str]
) -> list[tuple[dict[str, Any], tuple[str, str]]]:
    """Each entry, with its file and its place there."""
    names, series = named_by(kind), [key for key, one in kind.model_fields.items() if is_series(one)]
    known = [*kind.model_fields, *(f"{key}_series" for key in series), _INTERVAL]
    table = read_table(
        path, expect=names, hints=known, sheet=spec.sheet, encoding=spec.encoding, decimal=spec.decimal
    )
    if unknown := table.unknown_columns(known):
        raise InputError(
            Problem(table.file, f"column {show(name)}", "unknown column", suggest(name, known))
            for name in unknown
        )
    if not len(table):
        raise refusal(path, "has no rows", "Add some under the header")
    rows, intervals = _rows(table, kind, series), _intervals(table, horizon)
    groups = defaultdict(list)
    for row, ids in enumerate(zip(*map(table.texts, names), strict=True)):
        groups[ids].append(row)
    entries = []
    for ids, own in groups.items():
        entry = rows[own[0]]
        if len(own) > 1 or intervals[own[0]] is not None:
            entry = _over_time(table, {row: (intervals[row], rows[row]) for row in own}, series, horizon)
        place = table.file, f"row {table.row_numbers[own[0]]}"
        entries.append((dict(zip(names, ids, strict=True)) | entry, place))
    notes.extend(table.notes)
    return entries


def _rows(table: InputTable, kind: type[Section], series: Sequence[str]) -> list[dict[str, Any]]:
    """The values in each row. A number beside a series is its scale."""
    rows: list[dict[str, Any]] = [{} for _ in range(len(table))]
    for key in filter(table.has, [key for key in kind.model_fields if key not in named_by(kind)]):
        for row, number in zip(rows, table.numbers(key, blank=math.nan).tolist(), strict=True):
            if not math.isnan(number):
                row[key] = number
    for key in series:
        for row, column in zip(
            rows, table.texts(f"{key}_series") if table.has(f"{key}_series") else (), strict=False
        ):
            if column:
                row[key] = {"series": column} | ({"scale": row[key]} if key in row else {})
    if empty := [at for at, row in enumerate(rows) if row.keys().isdisjoint(series)]:
        table.refuse(series[0], [(at, f"the row gives no {' or '.join(series)}", "Give one") for at in empty])
    return rows


def _intervals(table: InputTable, horizon: Horizon) -> list[int | None]:
    if not table.has(_INTERVAL):
        return [None] * len(table)
    numbers, last = table.numbers(_INTERVAL, blank=math.nan).tolist(), horizon.intervals - 1
    faults = [
        (row, f"{number:g} is no interval of the horizon", f"Give a whole number from 0 to {last}")
        for row, number in enumerate(numbers)
        if not (math.isnan(number) or (number.is_integer() and 0 <= number <= last))
    ]
    table.refuse(_INTERVAL, faults)
    return [None if math.isnan(number) else int(number) for number in numbers]


def _over_time(
    table: InputTable,
    rows: dict[int, tuple[int | None, dict[str, Any]]],
    series: Sequence[str],
    horizon: Horizon,
) -> dict[str, Any]:
    """One entry from all its rows."""
    # A list that ends with the fixed intervals is continued over the look-ahead.
    looks_ahead = any((interval or 0) >= horizon.period for interval, _ in rows.values())
    length = horizon.intervals if looks_ahead else horizon.period
    entry: dict[str, Any] = {key: [0.0] * length for key in series}
    seen: set[int] = set()
    for row, (interval, values) in rows.items():
        if interval is None or interval in seen:
            message = "another row is for the same agents and time"
            raise InputError(
                table.problem(row, _INTERVAL, message, "Keep one, or give each its own interval")
            )
        seen.add(interval)
        for key, value in values.items():
            if isinstance(value, dict):
                raise InputError(table.problem(row, _INTERVAL, "is given beside a series", "Remove one"))
            if key in series:
                entry[key][interval] = value
            elif entry.setdefault(key, value) != value:
                raise InputError(table.problem(row, key, "cannot vary in time", "Give the same in each row"))
    return entry
