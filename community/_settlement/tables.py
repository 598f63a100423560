"""A settlement's figures, as its files hold them. Long tables are made row by row."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from peerwatt.community._settlement.books import BilledDay
from peerwatt.community._settlement.settle import Invoice, Settlement
from peerwatt.community._settlement.steering import CLAIM_COLUMNS, CLAIMS, claim_rows
from peerwatt.outcome._clock import clocks
from peerwatt.outcome._market.tables import network_table
from peerwatt.outcome._text import file_names

STATEMENTS, BOOKS = "statements.csv", "books.csv"


class Rows(NamedTuple):
    columns: tuple[str, ...]
    rows: Iterable[Sequence[Any]]


def money(cents: int | None) -> Decimal | None:
    return None if cents is None else Decimal(cents).scaleb(-2)


def entry(statement: Invoice, earlier: int | None) -> dict[str, Any]:
    """`earlier` is what other settlements have billed for the same days."""
    change = None if earlier is None else statement.cents["to_pay"] - earlier
    cents, totals = {**statement.cents, "earlier": earlier, "difference": change}, statement.totals
    figures: dict[str, Any] = {key: round(kwh, 6) for key, kwh in totals.items() if key.endswith("_kwh")}
    if "saving" in totals:
        for side in ("received", "given"):
            kwh = totals[f"{side}_kwh"]
            figures[f"{side}_price"] = round(totals[f"{side}_cost"] / kwh, 6) if kwh > 1e-9 else None
        figures["saving"] = money(round(100 * totals["saving"]))
    return {
        "agent": statement.member,
        **{key: money(amount) for key, amount in cents.items()},
        **figures,
        "missing_readings": statement.unread,
        "flag": statement.flag,
    }


def figures(settlement: Settlement, earlier: Mapping[str, int]) -> dict[str, Any]:
    """The keys of `settlement.json` that follow from the markets and the facts."""
    statements = settlement.statements
    missing = {one.member: one.missing for one in statements if one.missing}
    entries = (entry(one, earlier.get(one.member)).items() for one in statements)
    return {
        "status": "provisional" if missing else "settled",
        "currency": settlement.scenario.currency,
        "runs": [day.market.run_id for day in settlement.days],
        "statements": [{k: float(v) if isinstance(v, Decimal) else v for k, v in own} for own in entries],
        "receipts": {party: cents / 100 for party, cents in settlement.receipts.items()},
        "sharing_would_save": settlement.sharing_would_save,
        "flagged": [one.member for one in statements if one.flag],
        "missing": missing,
        "network": [
            {"day": day.market.label, **(day.state.figures if day.state else {}), "breaches": day.breaches}
            for day in settlement.days
            if day.market.scenario.feeder
        ],
    }


def member_files(ids: Sequence[str]) -> dict[str, str]:
    """With no suffix."""
    return {id: f"members/{name}" for id, name in file_names(ids).items()}


def tables(settlement: Settlement, earlier: Mapping[str, int]) -> Iterator[tuple[str, Rows]]:
    statements, days = settlement.statements, settlement.days
    entries = [entry(one, earlier.get(one.member)) for one in statements]
    yield STATEMENTS, Rows(tuple(entries[0]), [list(one.values()) for one in entries])
    yield BOOKS, Rows(("day", "party", "role", *days[0].cents, "to_pay"), list(_books(days)))
    names = member_files([one.member for one in statements])
    for one in statements:
        yield f"{names[one.member]}.csv", intervals(one)
    if settlement.scenario.sharing:
        columns = ("time", "agent", "received_kwh", "given_kwh", "price", "day", "interval")
        yield "sharing.csv", Rows(columns, (row for day in days for row in _key(day)))
    if settlement.facts.claims:
        yield CLAIMS, Rows(CLAIM_COLUMNS, claim_rows(settlement.facts.claims))
    flows = [
        (day.market.label, network_table(day.state, day.market.bus_prices))
        for day in days
        if day.state and day.market.bus_prices is not None
    ]
    if flows:
        heading = flows[0][1].columns
        rows = [(label, *row) for label, table in flows if table.columns == heading for row in table.rows]
        yield "network.csv", Rows(("day", *heading), rows)


def _books(days: Sequence[BilledDay]) -> Iterator[Sequence[Any]]:
    """Each day's `to_pay` adds up to zero."""
    for day in days:
        for id, *own in zip(day.market.ids, *day.cents.values(), strict=True):
            yield day.market.label, id, "member", *map(money, [*own, sum(own)])
        for party, cents in day.receipts.items():
            yield day.market.label, party, party, *[None] * len(day.cents), money(-cents)


def intervals(statement: Invoice) -> Rows:
    rows = []
    for day, row in statement.days:
        own = [column[row] if column.ndim > 1 else column for column in day.columns.values()]
        values = np.column_stack([day.market.scheduled_kw[row].round(9), day.metered_kw[row], *own]).tolist()
        times = clocks(day.market.scenario.horizon)
        rows += [(day.market.label, at, times[at], *each) for at, each in enumerate(values)]
    return Rows(
        ("day", "interval", "time", "scheduled_kw", "metered_kw", *statement.days[0][0].columns), rows
    )


def _key(day: BilledDay) -> Iterator[Sequence[Any]]:
    received, given = (day.columns[key].T.round(9).tolist() for key in ("received_kwh", "given_kwh"))
    for at, (time, price) in enumerate(
        zip(clocks(day.market.scenario.horizon), day.columns["price"].tolist(), strict=True)
    ):
        for id, got, gave in zip(day.market.ids, received[at], given[at], strict=True):
            yield time or None, id, got, gave, price, day.market.label, at
