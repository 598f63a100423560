"""Checks values against the world. What they find is a note, since the world has its exceptions."""

from collections.abc import Collection, Iterator
from datetime import tzinfo

import numpy as np

from peerwatt.readers._columns.cells import Cells, Values, lenient
from peerwatt.readers._columns.parts import wholes
from peerwatt.readers._columns.units import ENERGIES
from peerwatt.readers._tables.facts import Kind
from peerwatt.readers._tables.stated import named_units
from peerwatt.readers._tables.table import InputTable
from peerwatt.readers._tables.zones import DAY, HOUR, Integers, offset_at
from peerwatt.schema._wording import listing, show

_DUSK, _DAWN, _MOST_AT_NIGHT = 22 * HOUR, 4 * HOUR, 0.02
FAR = 50
"""Prices further apart than this are likely in different units: cents are 100 times off, and MWh 1,000."""
_OUTLIERS = {"price": FAR, "power": 1000, "pv": 1000}
_HOUSEHOLD_COLUMNS = 40


def sun_at_night(cells: Cells, sign: float, zone: tzinfo | None) -> Iterator[str]:
    """`zone` is that of the plant, if known."""

    def share() -> float:
        timeline, (places, values) = cells.timeline, cells.known
        if timeline.column is None or not len(places) or timeline.lengths[0] > 2 * HOUR:
            return 0.0
        middles = timeline.walls[places] + timeline.lengths[places] // 2
        if zone and timeline.offsets is not None:
            middles = middles - timeline.offsets[places]
            days, day_of = np.unique(middles // DAY, return_inverse=True)
            middles = middles + np.array([offset_at(zone, day * DAY) for day in days.tolist()])[day_of]
        output = np.maximum(sign * values, 0)
        with np.errstate(all="ignore"):
            return float(output[(middles % DAY >= _DUSK) | (middles % DAY < _DAWN)].sum() / output.sum())

    if cells.timeline.memo.kept(("night", cells.position, sign, zone), share) > _MOST_AT_NIGHT:
        yield (
            f"{cells.loosely} is used as PV, but produces at night. "
            "Check that it is the right series, with the right timezone and the right sign of scale"
        )


def outlier(cells: Cells, kind: Kind, places: Integers) -> Iterator[str]:
    """A value among these that dwarfs the column's usual one, as a change of unit or a filler does."""

    def usual() -> float:
        sizes = np.abs(cells.known[1])
        return float(np.quantile(sizes[sizes > 0], 0.5, method="lower")) if sizes.any() else np.inf

    level = cells.timeline.memo.kept(("usual", cells.position), usual)
    far = places[np.abs(cells.values[places]) > _OUTLIERS.get(kind, np.inf) * level]
    for place in far[:1]:
        row = cells.timeline.table.row_numbers[cells.timeline.rows[place]]
        yield (
            f"{cells.subject} has {cells.values[place]:g} in row {row}, where {level:g} is usual. "
            "Check that the unit is the same in all rows"
        )


def dwarfs(one: Values, other: Values) -> bool:
    """Whether one price is far above all of another."""
    return bool(np.median(np.abs(one)) > FAR * np.abs(other).max() > 0)


def counted_twice(table: InputTable, position: int, others: Collection[int]) -> Iterator[str]:
    """Where this column and one of the `others` in use are a whole and its part."""
    within = wholes(table) if others else {}
    for other in others if within else ():
        for part, whole in ((position, other), (other, position)):
            if whole in within.get(part, ()):
                yield (
                    f"in {table.name}, {show(table.columns[part])} is part of {show(table.columns[whole])}, "
                    "so using both counts it twice. Keep one series"
                )


def unused(table: InputTable, names: Collection[str]) -> Iterator[str]:
    """A household's columns of energy that have none of these names, and are no part of one that has."""
    if len(table.columns) > _HOUSEHOLD_COLUMNS or (table.exporter and table.exporter.names):
        return
    used = {at for name in names for at in table.labelled(name)}
    energies = [at for at, name in enumerate(table.columns) if {*named_units([name], "power")} & {*ENERGIES}]
    left = [
        show(table.columns[at])
        for at in energies
        if used & {*energies}
        and at not in used
        and "/" not in table.columns[at].casefold().partition("wh")[0][-3:]
        if table.memo.kept(("filled", at), lambda: np.nan_to_num(lenient(table, at)).any())  # noqa: B023
        if not used & wholes(table).get(at, set())
    ]
    if left:
        yield f"{table.name} has energy in {listing(left, 4)}, which no series uses"
