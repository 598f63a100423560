"""The bills, trades and schedule of successive days as single tables, each with a column `day`.

They hold only the fixed intervals, since the next day clears a look-ahead again. A day's own bills cover its
look-ahead too, so those are worked out again, as `verify` does it.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from peerwatt.outcome._files import read_table, typed_columns, write_rows
from peerwatt.outcome._market.days import JOINED, Ledger, day_name
from peerwatt.outcome._stored import StoredResult, open_result
from peerwatt.scenario._market.schema import MarketScenario


def write_joined(folder: Path, ledger: Ledger) -> None:
    """Only one day is in memory at a time."""
    for name in JOINED:
        rows = _joined(folder, name, ledger)
        write_rows(folder / name, next(rows), rows)


def joined_differences(result: StoredResult, ledger: Ledger) -> Iterator[str]:
    """A folder from before these tables has neither them nor a saving."""
    if "saving" not in result.summary and not any(map(result.has, JOINED)):
        return
    for key, value in ledger.savings().items():
        if result.summary.get(key) != value:
            yield f"the summary's {key} is not that of the days together"
    for name in JOINED:
        stored = typed_columns(read_table(result.folder / name))
        if [tuple(stored), *zip(*stored.values(), strict=True)] != list(_joined(result.folder, name, ledger)):
            yield f"{name} does not follow from the days' results"


def _joined(folder: Path, name: str, ledger: Ledger) -> Iterator[tuple[Any, ...]]:
    """The header, and then the rows. The last day has the most columns, if releases have added any."""
    days = range(len(ledger.cleared))
    columns = read_table(folder / day_name(days[-1]) / name).columns
    yield ("day", *columns)
    for day in days:
        for row in _fixed_rows(folder / day_name(day), name, looks_ahead="fixed" in ledger.cleared[day]):
            yield (day, *map(row.get, columns))


def _fixed_rows(folder: Path, name: str, *, looks_ahead: bool) -> list[dict[str, Any]]:
    columns = typed_columns(read_table(folder / name))
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    if not looks_ahead:
        return rows
    day = open_result(folder)
    assert isinstance(day.scenario, MarketScenario)
    if "interval" in columns:
        return [row for row in rows if row["interval"] < day.scenario.horizon.period]
    from peerwatt.verification._market.checks import read_clearing  # It imports cvxpy.

    table = read_clearing(day, day.scenario)[0].fixed.tables()[name]
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]
