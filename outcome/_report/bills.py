"""Who pays what."""

from collections.abc import Sequence

from peerwatt.outcome._report.blocks import Cell, Listing
from peerwatt.outcome._report.numbers import cell, decimals_for
from peerwatt.outcome._report.tables import Row, number

_HEADINGS = {
    "preliminary_total": "Without balancing",
    "p2p": "Peers",
    "grid": "Retailer",
    "own_cost": "Own cost",
    "retailer_only": "With the retailer only",
}


def bills(rows: Sequence[Row], currency: str, party: str = "Agent", note: str = "") -> Listing:
    """Every column of `bills.csv`, whichever the scheme has."""
    who, *items = [name for name in rows[0] if any(row[name] for row in rows)]
    decimals = decimals_for(max(abs(number(row, "total")) for row in rows))
    columns = (party, *(_HEADINGS.get(item, item.replace("_", " ").capitalize()) for item in items))
    cells: list[list[Cell]] = [
        [row[who], *(cell(number(row, item), decimals) for item in items)] for row in rows
    ]
    note = f"In {currency}; paying is positive. {note} Click a heading to sort."
    return Listing("Bills", columns, cells, note, wide=True)
