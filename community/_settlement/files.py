"""A settlement's folder. Each settling writes a new one, which appears whole, and none is ever changed."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt._report.blocks import Page
from peerwatt._report.render import render
from peerwatt.community._settlement.day import ITEMS
from peerwatt.community._settlement.pages import overview_page, statement_page
from peerwatt.community._settlement.settle import Invoice, Settlement
from peerwatt.outcome._clock import clock
from peerwatt.outcome._files import damaged, read_json, replacing, write_json, write_table
from peerwatt.outcome._market.tables import network_table
from peerwatt.outcome._scheme import Table
from peerwatt.outcome._text import file_names
from peerwatt.schema._errors import InputError, Problem

FORMAT_VERSION = 1
SETTLEMENT = "settlement.json"
_FOLDER = re.compile(r"settlement-(\d+)")


def write_settlement(settlement: Settlement, parent: Path) -> tuple[Path, dict[str, Any]]:
    """Returns the new folder and what its `settlement.json` holds."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        numbered = {
            int(found[1]): path for path in parent.iterdir() if (found := _FOLDER.fullmatch(path.name))
        }
        number, runs = max(numbered, default=0) + 1, [day.run_id for day in settlement.days]
        replaced, earlier = _earlier([numbered[at] for at in sorted(numbered, reverse=True)], runs)
        draft, folder = parent / f".settlement.{os.getpid()}.part", parent / f"settlement-{number}"
        (draft / "members").mkdir(parents=True)
    except OSError as error:
        raise InputError(
            Problem(str(parent), "", f"cannot be written to ({error.strerror})", "Give --out")
        ) from None
    try:
        summary = _summary(settlement, runs, earlier) | {"number": number, "replaces": replaced}
        _write_all(draft, settlement, number, earlier)
        write_json(draft / SETTLEMENT, summary)
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return folder, summary


def _earlier(newest_first: Sequence[Path], runs: Sequence[str]) -> tuple[str | None, dict[str, int]]:
    """The last settlement of the very same markets, and the cents that each member had to pay by it."""
    for folder in newest_first:
        stored = read_json(path := folder / SETTLEMENT)
        try:
            if stored["format_version"] > FORMAT_VERSION:
                raise damaged(path, "is of a later format", "format_version", "Upgrade peerwatt")
            if sorted(stored["runs"]) == sorted(runs):
                return folder.name, {one["agent"]: round(100 * one["to_pay"]) for one in stored["statements"]}
        except (LookupError, TypeError, ValueError):
            raise damaged(path, "is not a settlement", remedy="Restore it, or move its folder away") from None
    return None, {}


def _cents(statement: Invoice, earlier: Mapping[str, int]) -> dict[str, int | None]:
    before = earlier.get(statement.member)
    change = None if before is None else statement.cents["to_pay"] - before
    return {**statement.cents, "earlier": before, "difference": change}


def _entry(statement: Invoice, amounts: Mapping[str, Any]) -> dict[str, Any]:
    shortfall, surplus = statement.kwh
    return {
        "agent": statement.member,
        **amounts,
        "shortfall_kwh": round(shortfall, 6),
        "surplus_kwh": round(surplus, 6),
        "missing_readings": sum(len(one.missing) for one in statement.deviations),
        "flag": statement.flag,
    }


def _summary(settlement: Settlement, runs: Sequence[str], earlier: Mapping[str, int]) -> dict[str, Any]:
    statements = settlement.statements
    missing = {one.member: one.missing for one in statements if one.missing}
    return {
        "format_version": FORMAT_VERSION,
        "status": "provisional" if missing else "settled",
        "currency": settlement.scenario.currency,
        "runs": runs,
        "meters": settlement.meters.name,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "statements": [
            _entry(one, {key: cents and cents / 100 for key, cents in _cents(one, earlier).items()})
            for one in statements
        ],
        "receipts": {party: cents / 100 for party, cents in settlement.receipts.items()},
        "flagged": [one.member for one in statements if one.flag],
        "missing": missing,
        "network": [
            {"day": day.label, **(day.state.figures if day.state else {}), "breaches": day.breaches}
            for day in settlement.days
            if day.clearing.scenario.feeder
        ],
        "notes": settlement.notes,
    }


def _decimal(cents: int | None) -> Decimal | None:
    return None if cents is None else Decimal(cents).scaleb(-2)


def _write_all(folder: Path, settlement: Settlement, number: int, earlier: Mapping[str, int]) -> None:
    statements = settlement.statements
    entries = [
        _entry(one, {key: _decimal(cents) for key, cents in _cents(one, earlier).items()})
        for one in statements
    ]
    write_table(folder / "statements.csv", Table(tuple(entries[0]), [list(one.values()) for one in entries]))
    write_table(
        folder / "books.csv", Table(("day", "party", "role", *ITEMS, "to_pay"), list(_books(settlement)))
    )
    _write_page(folder / "settlement.html", overview_page(settlement, number, earlier))
    names = file_names([one.member for one in statements])
    for one in statements:
        write_table(folder / "members" / f"{names[one.member]}.csv", _intervals(one))
        page = statement_page(settlement, one, number, earlier.get(one.member))
        _write_page(folder / "members" / f"{names[one.member]}.html", page)
    flows = [
        (day.label, network_table(day.state, day.clearing.bus_prices))
        for day in settlement.days
        if day.state and day.clearing.bus_prices is not None
    ]
    if flows:
        columns = flows[0][1].columns
        rows = [(label, *row) for label, table in flows if table.columns == columns for row in table.rows]
        write_table(folder / "network.csv", Table(("day", *columns), rows))


def _books(settlement: Settlement) -> Iterator[Sequence[Any]]:
    """Each day's `to_pay` adds up to zero."""
    for day in settlement.days:
        for id, own in day.cents.items():
            yield day.label, id, "member", *map(_decimal, [*own.values(), sum(own.values())])
        for party, cents in day.receipts.items():
            yield day.label, party, party, *[None] * len(ITEMS), _decimal(-cents)


def _intervals(statement: Invoice) -> Table:
    rows = []
    for day, own in zip(statement.days, statement.deviations, strict=True):
        unread, horizon = 0 * own.metered_kw, day.clearing.scenario.horizon
        billed = [own.kwh, own.price, own.imbalance, own.network_price * own.kwh]
        figures = np.column_stack([own.scheduled_kw, own.metered_kw, *(column + unread for column in billed)])
        rows += [
            (day.label, at, clock(horizon, at), *row) for at, row in enumerate(figures.round(9).tolist())
        ]
    columns = (
        "day",
        "interval",
        "time",
        "scheduled_kw",
        "metered_kw",
        "deviation_kwh",
        "price",
        "imbalance",
        "network",
    )
    return Table(columns, rows)


def _write_page(path: Path, page: Page) -> None:
    with replacing(path) as file:
        file.write(render(page))
