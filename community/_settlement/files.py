"""A settlement's folder. Each settling writes a new one, which appears whole, and none is ever changed."""

import os
import re
import shutil
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt._report.blocks import Page
from peerwatt._report.render import render
from peerwatt.community._settlement.day import MarketDay
from peerwatt.community._settlement.pages import overview_page, statement_page
from peerwatt.community._settlement.settle import Settlement
from peerwatt.community._settlement.tables import BOOKS, figures, member_files, tables
from peerwatt.outcome._files import (
    by_column,
    damaged,
    read_columns,
    read_json,
    read_rows,
    replacing,
    write_json,
    write_rows,
)
from peerwatt.protocol._program import Floats
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing

FORMAT_VERSION = 2
"""Version 1 knew no sharing, and did not say where its results lie or which prices were given."""
SETTLEMENT = "settlement.json"
_FOLDER = re.compile(r"settlement-(\d+)")
_RESTORE = "Restore it, or move its folder away"


def settlements_in(parent: Path) -> dict[int, Path]:
    """By their numbers, oldest first."""
    found = ((_FOLDER.fullmatch(path.name), path) for path in parent.iterdir())
    return dict(sorted((int(name[1]), path) for name, path in found if name))


def read_settlement(folder: Path) -> dict[str, Any]:
    stored = read_json(path := folder / SETTLEMENT, _RESTORE)
    if not isinstance(stored, dict) or type(stored.get("format_version")) is not int:
        raise damaged(path, "is not a settlement", remedy=_RESTORE)
    if stored["format_version"] > FORMAT_VERSION:
        raise damaged(path, "is of a later format", "format_version", "Upgrade peerwatt")
    return stored


def read_statement(path: Path, days: Sequence[MarketDay]) -> dict[str, dict[str, Floats]]:
    """The columns of numbers in one member's CSV file, for each of these days that it has."""
    columns, found = read_columns(path), {}
    labels = np.array(columns["day"])
    try:
        numbers = {
            key: np.array([float(cell or "nan") for cell in cells])
            for key, cells in columns.items()
            if key not in ("day", "time")
        }
    except ValueError as error:
        raise damaged(path, f"is not a statement ({error})", remedy="Give it as it was written") from None
    for day in days:
        if (rows := labels == day.label).any():
            if np.array(columns["interval"])[rows].tolist() != list(
                map(str, range(day.scenario.horizon.intervals))
            ):
                raise damaged(path, f"lacks intervals of {day.label}", remedy="Give it as it was written")
            found[day.label] = by_column(path, ((key, values[rows]) for key, values in numbers.items()))
    return found


def write_settlement(
    settlement: Settlement,
    parent: Path,
    results: Sequence[Path],
    meters: Path,
    notes: Sequence[str],
    **further: Any,
) -> tuple[Path, dict[str, Any]]:
    """Returns the new folder and what its `settlement.json` holds, which takes `further` keys."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        before = settlements_in(parent)
        number, (replaced, earlier) = max(before, default=0) + 1, _earlier([*before.values()], settlement)
        draft, folder = parent / f".settlement.{os.getpid()}.part", parent / f"settlement-{number}"
        (draft / "members").mkdir(parents=True)
    except OSError as error:
        raise InputError(
            Problem(str(parent), "", f"cannot be written to ({error.strerror})", "Give --out")
        ) from None
    told = [f"{name} has already billed {listing(days, 4)}" for name, days in replaced.items()]
    summary = {
        "format_version": FORMAT_VERSION,
        **figures(settlement, earlier),
        "number": number,
        "replaces": next(iter(replaced), None),
        "billed_before": replaced,
        "results": [os.path.relpath(result.resolve(), folder.resolve()) for result in results],
        "prices": settlement.facts.prices.model_dump(),
        "meters": meters.name,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "notes": [*notes, *told],
        **further,
    }
    try:
        for name, table in tables(settlement, earlier):
            write_rows(draft / name, *table)
        _write_page(draft / "settlement.html", overview_page(settlement, summary))
        names = member_files([one.member for one in settlement.statements])
        for one, entry in zip(settlement.statements, summary["statements"], strict=True):
            _write_page(draft / f"{names[one.member]}.html", statement_page(settlement, one, entry, number))
        write_json(draft / SETTLEMENT, summary)
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return folder, summary


def _earlier(
    folders: Sequence[Path], settlement: Settlement
) -> tuple[dict[str, list[str]], Mapping[str, int]]:
    """The days that each earlier settlement was the last to bill, and the cents of each member for them.

    A day is known by its time, so that it is found even if it was cleared again. With no time, by its run.
    """
    markets = (day.market for day in settlement.days)
    open_days = {day.label if day.scenario.horizon.start else day.run_id: day.label for day in markets}
    replaced, cents = {}, Counter[str]()
    for folder in reversed(folders):
        stored, books = read_settlement(folder), read_rows(folder / BOOKS)
        try:
            runs = dict(zip(dict.fromkeys(row["day"] for row in books), stored["runs"], strict=True))
            again = {
                label: own
                for label, run in runs.items()
                if (own := open_days.pop(label, None) or open_days.pop(run, None))
            }
            for row in books:
                if row["day"] in again and row["role"] == "member":
                    cents[row["party"]] += round(100 * float(row["to_pay"]))
        except (LookupError, TypeError, ValueError):
            raise damaged(folder / SETTLEMENT, "is not a settlement", remedy=_RESTORE) from None
        if again:
            replaced[folder.name] = list(again.values())
    return replaced, {one.member: cents[one.member] for one in settlement.statements} if replaced else {}


def _write_page(path: Path, page: Page) -> None:
    with replacing(path) as file:
        file.write(render(page))
