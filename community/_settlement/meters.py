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
from peerwatt.readers._columns.roles import SIDES, side_of
from peerwatt.readers._exports import SUFFIXES, read_export
from peerwatt.readers._references import Reference, SeriesTable, TableFormat
from peerwatt.readers._series import SeriesReader, Shelf, parse_zone
from peerwatt.readers._tables import InputTable, loose, read_table
from peerwatt.readers._tables.stamps import TIME_NAMES
from peerwatt.readers._tables.times import Clock, read_times
from peerwatt.readers._text import refusal
from peerwatt.scenario._load import read_toml
from peerwatt.scenario._meter_keys import MeterKeys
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


def find_meters(path: Path, members: Sequence[str], horizon: Horizon, settings: Sequence[str]) -> Meters:
    """`settings` are those of `--set`."""
    notes, keys = list[str](), MeterKeys(settings, members)
    if path.suffix.lower() == ".toml":
        if keys:
            raise refusal(
                path, "lists each series with its own keys", "Put the key there, and leave --set out"
            )
        return Meters(path, _listed(path, members), notes)
    data = (
        _folder(path, members, horizon, keys, notes) if path.is_dir() else _table(path, members, keys, notes)
    )
    if not data["meter"]:
        how = "a file" if path.is_dir() else "a column"
        raise refusal(
            path, "has no member's readings", f"Name {how} after each member: {listing(members, 4)}"
        )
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


def _folder(
    path: Path, members: Sequence[str], horizon: Horizon, keys: MeterKeys, notes: list[str]
) -> dict[str, Any]:
    """One export a member, as for `init --meters`."""
    meters: dict[str, dict[str, Any]] = {}
    for file in sorted(path.iterdir()):
        if file.name.startswith((".", "~$")) or file.suffix.lower() not in SUFFIXES:
            continue
        if (id := _owner(file.stem, members)) is None:
            notes.append(f"{file.name} is named after no member, and is not read")
            continue
        if id in meters:
            raise refusal(file, f"is a second export of {show(id)}", "Keep one of them")
        export = read_export(file, parse_zone(horizon.timezone) if horizon.timezone else None, keys.of(id))
        notes += export.notes
        sides = {"drawn": export.loads, "fed": export.plants}
        meters[id] = {"id": id} | {
            side: [one | {"file": file.name} for one in own] for side, own in sides.items()
        }
    return {"meter": list(meters.values())}


def _table(path: Path, members: Sequence[str], keys: MeterKeys, notes: list[str]) -> dict[str, Any]:
    """With columns for each member, or with rows for each."""
    headings = [
        f"{id}{side}{unit}" for id in members for side in ("", " import") for unit in ("", " (kWh)", " kWh")
    ]
    worded = (name for name in headings if any(map(str.isalpha, name)))  # A reading may equal the id `7`.
    formats = {key: value for key, value in keys.shared.items() if key in TableFormat.model_fields}
    table = read_table(path, weak_hints=(*TIME_NAMES, "interval", *_WHOSE, *worded), timed=True, **formats)
    whose = next((name for name in _WHOSE if table.has(name) and set(table.texts(name)) & {*members}), None)
    found = _by_rows(table, whose, members, keys) if whose else _by_columns(table, members, keys, notes)
    meters = [_with_keys(meter, keys.of(meter["id"])) for meter in found]
    untimed = False
    with suppress(InputError):  # Its times are read again later, when the horizon can settle what is unclear.
        untimed = not len(table) or read_times(table, Clock(keys.shared.get("time"))) is None
    return {"series": {"file": path.name, "first_row": 1 if untimed else None}, "meter": meters}


def _with_keys(meter: dict[str, Any], keys: dict[str, Any]) -> dict[str, Any]:
    for one in (*meter.get("drawn", ()), *meter.get("fed", ()), *meter.get("devices", {}).values()):
        rows = one.get("where", {}) | keys.get("where", {})
        one |= {key: value for key, value in keys.items() if key not in SIDES} | {"where": rows or None}
    return meter


def _named(keys: dict[str, Any]) -> dict[str, str]:
    """The columns that the user has named, each with its side."""
    return {column: side for side in SIDES for column in keys.get(side, ())}


def _by_columns(
    table: InputTable, members: Sequence[str], keys: MeterKeys, notes: list[str]
) -> Iterator[dict[str, Any]]:
    """A column has its member's name, and perhaps a direction and a unit. By default it counts a draw."""
    meters, named = dict[str, dict[str, Any]](), {id: _named(keys.of(id)) for id in members}
    for member, columns in named.items():
        for column, side in columns.items():
            meters.setdefault(member, {"id": member}).setdefault(side, []).append({"series": column})
    taken = {column for own in named.values() for column in own}
    for column in (one for one in table.columns if one not in taken):
        name, side = _UNIT.sub("", unicodedata.normalize("NFKC", column)), "drawn"
        id, device = _owner(column, members) or _owner(name, members), _DEVICE.fullmatch(name)
        if not id and device and (owner := _owner(device[1], members)):
            own = meters.setdefault(owner, {"id": owner}).setdefault("devices", {})
            own[f"{device[2].lower()}_{device[3] or 0}"] = {"series": column}
            continue
        if not id:
            stem, word = found.groups() if (found := re.fullmatch(r"(.+)[\s_]+([^\s_]+)", name)) else ("", "")
            id, side = _owner(stem, members), side_of(word) or ""
        if id and side and not named[id]:
            meters.setdefault(id, {"id": id}).setdefault(side, []).append({"series": column})
        elif column and column != table.columns[0]:
            notes.append(
                f"the column {show(column)} of {Path(table.file).name} is no member's, and is not read"
            )
    return (meter for meter in meters.values() if meter.keys() & {"drawn", "fed"})


def _by_rows(
    table: InputTable, whose: str, members: Sequence[str], keys: MeterKeys
) -> Iterator[dict[str, Any]]:
    """`p_kw` is an injection, as in a result's `schedule.csv`."""
    usual: dict[str, str] = {name: way for name in table.columns if (way := side_of(name))}
    usual = {_INJECTION: "fed"} if table.has(_INJECTION) else usual
    for id in filter(set(table.texts(whose)).__contains__, members):
        if not (sides := _named(keys.of(id)) or usual):
            remedy = f'Name it like "import kWh" or {_INJECTION} (net power fed in), or set drawn and fed'
            raise refusal(Path(table.file), "has no column that says which way its readings go", remedy)
        meter: dict[str, Any] = {"id": id}
        for name, side in sides.items():
            meter.setdefault(side, []).append({"series": name, "where": {whose: id}})
        yield meter
