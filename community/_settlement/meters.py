"""Finds each member's readings in what `settle --meters` is given, and reads them as any series is read."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from peerwatt.devices._kinds import KINDS
from peerwatt.protocol._program import Floats
from peerwatt.readers._exports import read_export, side_of
from peerwatt.readers._references import Reference, SeriesTable
from peerwatt.readers._series import SeriesReader, Shelf, parse_zone
from peerwatt.readers._tables import InputTable, read_table
from peerwatt.readers._tables.table import loose
from peerwatt.readers._tables.times import TIME_NAMES, Clock, read_times
from peerwatt.readers._text import refusal
from peerwatt.scenario._load import read_toml
from peerwatt.scenario._resolver import FileResolver, locate
from peerwatt.schema._errors import InputError
from peerwatt.schema._faults import Faults, Origins
from peerwatt.schema._rules import Finding, Findings, Rules, duplicate_ids
from peerwatt.schema._values import Horizon, Section, broken_rules
from peerwatt.schema._wording import listing, show, suggest

_UNIT = re.compile(r"([\s_]+[kM]?Wh?|\s*[(\[][kM]?Wh?[)\]])$", re.IGNORECASE)
_DEVICE = re.compile(rf"(.+?)[\s_]+({'|'.join(KINDS)})(?:_(\d+))?", re.IGNORECASE)
_WHOSE = ("agent", "member", "id", "meter")
_INJECTION = "p_kw"
_TABLES = (".csv", ".txt", ".tsv", ".xlsx", ".xls", ".ods")


class Meter(Section):
    id: str
    """The member."""
    drawn: tuple[Reference, ...] = ()
    """The series of what it drew. They are added up. For a signed meter, this alone will do."""
    fed: tuple[Reference, ...] = ()
    """The series of what it fed in."""
    devices: dict[str, Reference] = Field(default_factory=dict)
    """What steered devices drew, by their names, such as `battery_0`. They show what steering has cost."""

    def _reads_something(self, _: object) -> Findings:
        if not self.drawn and not self.fed:
            yield Finding(("drawn",), "is missing", 'Give drawn = [{ series = "column" }]')

    rules: ClassVar[Rules] = (_reads_something,)


class MeterFile(Section):
    """It tells `peerwatt settle` where each member's readings are, for tables that need keys."""

    format_version: Literal[1]
    """Version of this file's format."""
    series: SeriesTable | None = None
    meter: Annotated[tuple[Meter, ...], Field(min_length=1)]

    def _unique(self, _: object) -> Findings:
        return duplicate_ids({("meter", at): one for at, one in enumerate(self.meter)}, "meters")

    rules: ClassVar[Rules] = (_unique,)


@dataclass(frozen=True)
class Metered:
    """In kW, with feeding in positive and NaN where there is no reading."""

    kw: Floats
    devices: dict[str, Floats]
    row_minutes: float


@dataclass(frozen=True)
class Meters:
    path: Path
    listed: MeterFile
    notes: list[str]

    def read(self, horizons: Sequence[Horizon]) -> Iterator[dict[str, Metered]]:
        """For each horizon, by member."""
        base, shelf, before = self.path if self.path.is_dir() else self.path.parent, Shelf(), 0
        columns = {one.series for meter in self.listed.meter for one in (*meter.drawn, *meter.fed)}
        untimed = bool(self.listed.series and self.listed.series.first_row)
        for number, horizon in enumerate(horizons):
            # Rows with no times, or for a market with none, follow each other from the first day on.
            reader = SeriesReader(
                horizon,
                self.listed.series,
                day=0 if horizon.start else number,
                columns=columns,
                locate=lambda name: locate(base, name),
                notes=self.notes,
                shelf=shelf,
            )
            skip = before if untimed and horizon.start else 0
            yield {meter.id: self._metered(reader, meter, skip) for meter in self.listed.meter}
            before += horizon.intervals

    def _metered(self, reader: SeriesReader, meter: Meter, skip: int) -> Metered:
        def placed(reference: Reference) -> Reference:
            if not (skip and self.listed.series and reference.file is None):
                return reference
            return reference.model_copy(update={"first_row": (self.listed.series.first_row or 1) + skip})

        fed, drawn = (list(map(placed, side)) for side in (meter.fed, meter.drawn))
        try:
            return Metered(
                np.asarray(sum(map(reader.measured, fed)) - sum(map(reader.measured, drawn))),
                {name: -reader.measured(placed(one)) for name, one in meter.devices.items()},
                max(map(reader.row_minutes, fed + drawn)),
            )
        except Faults as error:
            faults = error.under((f"the meter of {meter.id}",))
            raise Origins(str(self.path), {}).error(faults) from None


def find_meters(path: Path, members: Sequence[str], timezone: str | None, unit: str | None) -> Meters:
    """`unit` is that of a table's columns, in place of what the table says."""
    notes: list[str] = []
    if path.suffix.lower() == ".toml":
        return Meters(path, _listed(path, members), notes)
    data = _folder(path, members, timezone, notes) if path.is_dir() else _table(path, members, notes)
    if not data["meter"]:
        how = "a file" if path.is_dir() else "a column"
        raise refusal(
            path, "has no member's readings", f"Name {how} after each member: {listing(members, 4)}"
        )
    for meter in data["meter"] if unit else ():
        for reference in (*meter.get("drawn", ()), *meter.get("fed", ()), *meter.get("devices", {}).values()):
            reference["unit"] = unit
    return Meters(path, MeterFile.model_validate({"format_version": 1, **data}), notes)


def _listed(path: Path, members: Sequence[str]) -> MeterFile:
    data = read_toml(path)
    try:
        listed = FileResolver(path.parent).read(MeterFile, data)
    except Faults as error:
        raise Origins(str(path), data).error(list(error.under(()))) from None
    faults = broken_rules(listed, whole=True) + [
        Finding(("meter", at, "id"), f"there is no member {show(meter.id)}", suggest(meter.id, members))
        for at, meter in enumerate(listed.meter)
        if meter.id not in members
    ]
    if faults:
        raise Origins(str(path), data).error(list(faults))
    return listed


def _owner(name: str, members: Sequence[str]) -> str | None:
    alike = [name] if name in members else [id for id in members if loose(id) == loose(name)]
    return alike[0] if len(alike) == 1 else None


def _folder(path: Path, members: Sequence[str], timezone: str | None, notes: list[str]) -> dict[str, Any]:
    """One export a member, as for `init --meters`."""
    meters: dict[str, dict[str, Any]] = {}
    for file in sorted(path.iterdir()):
        if file.name.startswith((".", "~$")) or file.suffix.lower() not in _TABLES:
            continue
        if (id := _owner(file.stem, members)) is None:
            notes.append(f"{file.name} is named after no member, and is not read")
            continue
        if id in meters:
            raise refusal(file, f"is a second export of {show(id)}", "Keep one of them")
        export = read_export(file, parse_zone(timezone) if timezone else None)
        notes += export.notes
        sides = {"drawn": export.loads, "fed": export.plants}
        meters[id] = {"id": id} | {
            side: [one | {"file": file.name} for one in own] for side, own in sides.items()
        }
    return {"meter": list(meters.values())}


def _table(path: Path, members: Sequence[str], notes: list[str]) -> dict[str, Any]:
    """With columns for each member, or with rows for each."""
    headings = [
        f"{id}{side}{unit}" for id in members for side in ("", " import") for unit in ("", " (kWh)", " kWh")
    ]
    worded = (name for name in headings if any(map(str.isalpha, name)))  # A reading may equal the id `7`.
    table = read_table(path, weak_hints=(*TIME_NAMES, "interval", *_WHOSE, *worded), timed=True)
    whose = next((name for name in _WHOSE if table.has(name) and set(table.texts(name)) & {*members}), None)
    meters = list(_by_rows(table, whose, members) if whose else _by_columns(table, members, notes))
    untimed = False
    with suppress(InputError):  # Its times are read again later, when the horizon can settle what is unclear.
        untimed = not len(table) or read_times(table, Clock()) is None
    return {"series": {"file": path.name, "first_row": 1 if untimed else None}, "meter": meters}


def _by_columns(table: InputTable, members: Sequence[str], notes: list[str]) -> Iterator[dict[str, Any]]:
    """A column has its member's name, and perhaps a direction and a unit. By default it counts a draw."""
    meters: dict[str, dict[str, Any]] = {}
    for column in table.columns:
        name, side = _UNIT.sub("", unicodedata.normalize("NFKC", column)), "drawn"
        id, device = _owner(column, members) or _owner(name, members), _DEVICE.fullmatch(name)
        if not id and device and (owner := _owner(device[1], members)):
            own = meters.setdefault(owner, {"id": owner}).setdefault("devices", {})
            own[f"{device[2].lower()}_{device[3] or 0}"] = {"series": column}
            continue
        if not id:
            stem, word = found.groups() if (found := re.fullmatch(r"(.+)[\s_]+([^\s_]+)", name)) else ("", "")
            id, side = _owner(stem, members), side_of(word) or ""
        if id and side:
            meters.setdefault(id, {"id": id}).setdefault(side, []).append({"series": column})
        elif column and column != table.columns[0]:
            notes.append(
                f"the column {show(column)} of {Path(table.file).name} is no member's, and is not read"
            )
    return (meter for meter in meters.values() if meter.keys() & {"drawn", "fed"})


def _by_rows(table: InputTable, whose: str, members: Sequence[str]) -> Iterator[dict[str, Any]]:
    """`p_kw` is an injection, as in a result's `schedule.csv`."""
    sides = {name: side for name in table.columns if (side := side_of(name))}
    sides = {_INJECTION: "fed"} if table.has(_INJECTION) else sides
    if not sides:
        remedy = f'Name it like "import kWh" and "export kWh", or {_INJECTION} for the net power fed in'
        raise refusal(Path(table.file), "has no column that says which way its readings go", remedy)
    for id in filter(set(table.texts(whose)).__contains__, members):
        meter: dict[str, Any] = {"id": id}
        for name, side in sides.items():
            meter.setdefault(side, []).append({"series": name, "where": {whose: id}})
        yield meter
