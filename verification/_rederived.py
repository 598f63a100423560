"""Reads the primary facts of a result, and compares the rest with what `verify` works out from those."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.outcome._files import read_columns, transposed
from peerwatt.outcome._scheme import Table
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._program import Floats


class Track:
    """One thing's rows of a table, one an interval. A column is read as numbers by its name."""

    def __init__(self, rows: list[dict[str, str]]) -> None:
        self.rows = rows

    def __getitem__(self, column: str) -> Floats:
        values = self.with_gaps(column)
        if not np.isfinite(values).all():
            raise ValueError(f"{column} holds a number that is not finite")
        return values

    def filled(self) -> list[str]:
        """The columns of numbers that a device uses."""
        names = ("interval", "agent", "device", "kind", "bus", "phase")
        return [column for column, cell in self.rows[0].items() if cell and column not in names]

    def with_gaps(self, column: str) -> Floats:
        """NaN where a cell is empty."""
        return np.array([float(row[column] or "nan") for row in self.rows])


def read_tracks(result: StoredResult, file: str, *keys: str) -> dict[tuple[str, ...], Track]:
    groups = defaultdict(list)
    for row in result.rows(file):
        groups[tuple(row[key] for key in keys)].append(row)
    for names, rows in groups.items():
        rows.sort(key=lambda row: int(row["interval"]))
        if [int(row["interval"]) for row in rows] != list(range(result.scenario.horizon.intervals)):
            raise ValueError(f"{file} does not have one row for each interval of {' '.join(names)}")
    return {names: Track(rows) for names, rows in groups.items()}


def differences(
    result: StoredResult, tables: Mapping[str, Table], figures: Mapping[str, Any]
) -> Iterator[str]:
    """The first difference in each table, and each key of the summary that differs."""
    for name, table in tables.items():
        if difference := table_difference(result.folder / name, table):
            yield f"{name}{difference}"
    for key, value in figures.items():
        if not same(value, result.summary.get(key)):
            yield f"summary.json: {key} does not follow from the files"


def table_difference(path: Path, table: Table) -> str:
    """The first. The order of the rows does not matter."""
    stored = read_columns(path)
    if (count := len(next(iter(stored.values())))) != len(table.rows):
        return f" has {count} rows, not {len(table.rows)}"
    if not count:
        return ""
    derived = dict(zip(table.columns, transposed(table), strict=True))
    keys = [key for key, values in derived.items() if key == "interval" or type(values[0]) is str]
    lines = _order([stored[key] for key in keys], count)
    rows = _order([map(str, derived[key]) for key in keys], count)
    found = []
    for column, values in derived.items():
        cells = stored[column]
        pairs = [(values[row], cells[line]) for row, line in zip(rows, lines, strict=True)]
        for value, cell in dict.fromkeys(pairs):  # A long table repeats itself.
            if not same(value, cell if isinstance(value, str) else float(cell) if cell else None):
                found.append((pairs.index((value, cell)), f"{column} is {cell or 'empty'}, not {value}"))
                break
    if not found:
        return ""
    first, what = min(found, key=itemgetter(0))
    return f", line {lines[first] + 2}: {what}"


def _order(keys: Sequence[Iterable[str]], count: int) -> list[int]:
    return [row[-1] for row in sorted(zip(*keys, range(count), strict=True))]


def same(expected: Any, stored: Any) -> bool:
    """A number that is not finite is stored as nothing."""
    if isinstance(expected, float):
        if not math.isfinite(expected):
            return stored is None
        return isinstance(stored, int | float) and math.isclose(expected, stored, rel_tol=1e-6, abs_tol=1e-6)
    if isinstance(expected, Mapping):
        return (
            isinstance(stored, Mapping)
            and stored.keys() == expected.keys()
            and all(same(value, stored[key]) for key, value in expected.items())
        )
    if isinstance(expected, list) and isinstance(stored, list):
        return len(expected) == len(stored) and all(map(same, expected, stored))
    return bool(expected == stored)
