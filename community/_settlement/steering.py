"""Makes steering pay: a device that serves the community may do so at its owner's expense.

An owner's *steering cost* is what its retailer would bill for its meter, plus its devices' own costs, less
the same had nothing been steered. Once a month, each such owner's saving is raised to a floor, and the others
pay for that in proportion to their own savings. This is a make-whole payment, as wholesale markets have.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from peerwatt.community._settlement.claims import Claims
from peerwatt.community._settlement.day import MarketDay
from peerwatt.protocol._program import Floats
from peerwatt.readers._tables import read_table
from peerwatt.schema._errors import InputError
from peerwatt.schema._wording import show

CLAIMS, CLAIM_COLUMNS = "claims.csv", ("day", "agent", "steering_cost")


def transfers(savings: Mapping[str, float], owners: set[str], floor_share: float) -> dict[str, float]:
    """What each member pays. They add up to zero, and leave nobody who pays below its own floor."""
    floor = floor_share * max(sum(savings.values()) / len(savings), 0.0)
    above = {id: saving - floor * (id in owners) for id, saving in savings.items()}
    lacking = {id: -above[id] for id in owners if above[id] < 0}
    spare = {id: amount for id, amount in above.items() if amount > 0}
    needed, held = sum(lacking.values()), sum(spare.values())
    moved = min(needed, held)
    return {id: moved * amount / held for id, amount in spare.items()} | {
        id: -moved * amount / needed for id, amount in lacking.items()
    }


def make_whole(days: Sequence[MarketDay], gains: Sequence[Floats], claims: Claims) -> Iterator[Floats]:
    """[members] for each day. A month's transfers fall on the last day on which each member took part."""
    for _, group in groupby(zip(days, gains, strict=True), lambda pair: pair[0].month):
        month, savings, owners, last = list(group), defaultdict[str, float](float), set(), {}
        for day, gain in month:
            for id, amount in zip(day.ids, gain.tolist(), strict=True):
                savings[id] += amount - claims.get((day.label, id), 0.0)
                last[id] = day.label
            owners |= {id for id in day.ids if (day.label, id) in claims}
        terms = month[0][0].scenario.sharing
        assert terms
        paid = transfers(savings, owners, terms.steering_floor)
        for day, _ in month:
            yield np.array([paid.get(id, 0.0) * (last[id] == day.label) for id in day.ids])


def claim_rows(claims: Claims) -> list[tuple[str, str, float]]:
    return [(*key, cost) for key, cost in claims.items()]


def read_claims(paths: Sequence[Path], days: Sequence[MarketDay]) -> Claims:
    claims: Claims = {}
    members = {day.label: set(day.ids) for day in days}
    for path in paths:
        table = read_table(path, hints=CLAIM_COLUMNS)
        rows = zip(
            table.texts("day"), table.texts("agent"), table.numbers("steering_cost").tolist(), strict=True
        )
        for row, (label, id, cost) in enumerate(rows):
            id = id if id in members.get(label, ()) else id.removeprefix("'")
            if id not in members.get(label, ()) or (label, id) in claims:
                message = (
                    f"{show(id)} on {show(label)} is given twice, or is no member on a day that is settled"
                )
                raise InputError(
                    table.problem(row, "agent", message, "Give each owner's claims for these days once")
                )
            claims[label, id] = cost
    return claims
