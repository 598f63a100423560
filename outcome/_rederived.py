"""Compares stored tables and figures with those that `verify` has worked out again from the primary facts."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from peerwatt.outcome._scheme import Table
from peerwatt.outcome._stored import StoredResult


def differences(
    result: StoredResult, tables: Mapping[str, Table], figures: Mapping[str, Any]
) -> Iterator[str]:
    """The first difference in each table, and each key of the summary that differs."""
    for name, table in tables.items():
        if difference := _first_difference(result.rows(name), table):
            yield f"{name}{difference}"
    for key, value in figures.items():
        if not _same(value, result.summary.get(key)):
            yield f"summary.json: {key} does not follow from the files"


def _first_difference(stored: list[dict[str, str]], table: Table) -> str:
    if len(stored) != len(table.rows):
        return f" has {len(stored)} rows, not {len(table.rows)}"
    for number, (row, expected) in enumerate(zip(stored, table.rows, strict=True), start=2):
        for column, value in zip(table.columns, expected, strict=True):
            cell = row[column]
            if not _same(value, cell if isinstance(value, str) else float(cell) if cell else None):
                return f", line {number}: {column} is {cell or 'empty'}, not {value}"
    return ""


def _same(expected: Any, stored: Any) -> bool:
    """A number that is not finite is stored as nothing."""
    if isinstance(expected, Mapping):
        return (
            isinstance(stored, Mapping)
            and stored.keys() == expected.keys()
            and all(_same(value, stored[key]) for key, value in expected.items())
        )
    if not isinstance(expected, float):
        return bool(expected == stored)
    if not math.isfinite(expected):
        return stored is None
    return isinstance(stored, int | float) and math.isclose(expected, stored, rel_tol=1e-6, abs_tol=1e-6)
