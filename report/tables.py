"""A result's tables, as arrays to draw."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._program import Floats

Row: TypeAlias = dict[str, str]


def number(row: Row, column: str) -> float:
    """NaN where the cell is empty or the table has no such column."""
    text = row.get(column)
    return float(text) if text else math.nan


@dataclass(frozen=True)
class Timed:
    """Rows that each have an `interval`."""

    rows: Sequence[Row]
    intervals: int

    def __bool__(self) -> bool:
        return bool(self.rows)

    def where(self, column: str, value: str) -> "Timed":
        return Timed([row for row in self.rows if row[column] == value], self.intervals)

    def by(self, column: str) -> dict[str, "Timed"]:
        groups: dict[str, list[Row]] = {}
        for row in self.rows:
            groups.setdefault(row[column], []).append(row)
        return {key: Timed(rows, self.intervals) for key, rows in groups.items()}

    def total(self, column: str, *, weight: str | None = None) -> Floats:
        """For each interval, the sum of its numbers, each times the one in the column `weight`."""
        return np.nan_to_num(self._reduce(column, math.fsum, weight))

    def least(self, column: str) -> Floats:
        return self._reduce(column, min)

    def most(self, column: str) -> Floats:
        """For each interval, its largest number, or NaN if it has none."""
        return self._reduce(column, max)

    def _reduce(
        self, column: str, reduce: Callable[[Iterable[float]], float], weight: str | None = None
    ) -> Floats:
        found: list[list[float]] = [[] for _ in range(self.intervals)]
        for row in self.rows:
            if not math.isnan(value := number(row, column)):
                found[int(row["interval"])].append(value * number(row, weight) if weight else value)
        return np.array([reduce(values) if values else math.nan for values in found])


def stored_rows(result: StoredResult, name: str) -> list[Row]:
    """A run that failed may have written no tables. One that lists a table must still have it."""
    return result.rows(name) if name in result.summary.get("files", ()) else []


def timed(result: StoredResult, name: str) -> Timed:
    return Timed(stored_rows(result, name), result.scenario.horizon.intervals)
