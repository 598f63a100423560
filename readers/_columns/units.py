"""Settles a column's unit."""

from typing import NamedTuple

from peerwatt.readers._columns.cells import Cells, names_of
from peerwatt.readers._tables.exporter import fits
from peerwatt.readers._tables.facts import Kind, Source
from peerwatt.readers._tables.stated import Said, stated_unit
from peerwatt.readers._tables.table import InputTable
from peerwatt.schema._faults import Fault

FACTORS = {
    "W": 1e-3,
    "Wh": 1e-3,
    "MW": 1e3,
    "MWh": 1e3,
    "per_MWh": 1e-3,
    "cents": 1e-2,
    "cents_per_kWh": 1e-2,
}
ENERGIES = ("Wh", "kWh", "MWh")
_OF_EXPORTER = "its exporter"
_DEFAULTS = {
    "power": 'it is taken to be in kW. If it is not, set unit, such as unit = "kWh"',
    "total": 'it is taken to be in kWh. If it is not, set unit, such as unit = "Wh"',
    "price": 'it is taken to be a price per kWh. If it is not, set unit, such as unit = "per_MWh"',
}


class UnitFact(NamedTuple):
    unit: str | None
    """None if nothing gives one, and the values are taken as they stand."""
    source: Source
    note: str = ""


def said_unit(table: InputTable, position: int, kind: Kind, last_row: int | None = None) -> Said | None:
    """By the file, or else by its exporter."""
    said = stated_unit(table, position, kind, last_row)
    if table.exporter and kind != "other" and not (said and said.sure):
        for pattern, unit in table.exporter.units.items():
            if unit.endswith(("W", "Wh")) and ("_" in unit) != (kind == "price"):
                continue
            if fits([pattern], names_of(table, position)):
                return Said((unit,), _OF_EXPORTER, True)
    return said


def unit_of(cells: Cells, kind: Kind, key: str | None, *, scaled: bool, total: bool) -> UnitFact:
    """A `scaled` series is not converted, since its scale may already do that."""
    work = (cells, "power" if kind == "pv" else kind, key, scaled, total)
    return cells.timeline.memo.kept(("unit", cells.position, *work[1:]), lambda: _settle(*work))


def _settle(cells: Cells, kind: Kind, key: str | None, scaled: bool, total: bool) -> UnitFact:
    timeline, default = cells.timeline, "kWh" if total else None
    if total and key not in (None, *ENERGIES):
        raise Fault(f"a running total cannot be in {key}", 'Give unit = "Wh", "kWh" or "MWh"')

    def effect(unit: str) -> tuple[float, bool]:
        return FACTORS.get(unit, 1.0), unit in ENERGIES and not total and not timeline.hourly

    said = said_unit(timeline.table, cells.position, kind, timeline.memo.kept("last", timeline.rows.max))
    effects, units = {*map(effect, said.units)} if said else set(), " or ".join(said.units if said else ())
    if key:
        against = said and said.sure and effects != {effect(key)}
        return UnitFact(
            key, "key", f'{cells.loosely} seems to be in {units}, but unit = "{key}" is set' * bool(against)
        )
    if scaled and effects != {(1.0, False)}:
        note = f"{cells.subject} seems to be in {units}, but scale is set, so it is not converted: "
        note += "add unit if it should be"
        return UnitFact(default, "key", note * bool(said))
    if said is None:
        if timeline.uneven and kind == "power" and not timeline.hourly:
            raise Fault(
                f"{cells.subject} states no unit", 'Add the one that it is in, such as unit = "W" or "kWh"'
            )
        taken = _DEFAULTS.get("total" if total else kind)
        return UnitFact(default, "assumed", f"{cells.loosely} states no unit, so {taken}" * bool(taken))
    if len(effects) == 1 and said.sure:
        return UnitFact(said.units[0], "exporter" if said.where == _OF_EXPORTER else "file")
    if effects == {(1.0, False)}:
        note = (
            f"{cells.loosely} is taken to be in {said.units[0]}, going by {said.where}. "
            "If it is not, set unit"
        )
        return UnitFact(said.units[0], "assumed", note * (not scaled))
    remedy = f'Add unit = "{said.units[0]}" if that is so, or else the unit that it is in'
    if said.of_rows and len(effects) > 1:
        remedy = f'Pick the rows of one unit, as with where = {{ {said.of_rows} = "{said.units[0]}" }}'
    raise Fault(f"{cells.subject} may be in {units}, going by {said.where}", remedy)
