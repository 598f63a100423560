"""Works out how to read one household's meter export, as series that a scenario could hold."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.readers._columns import totals
from peerwatt.readers._columns.cells import Cells, find_column
from peerwatt.readers._columns.roles import SIDES, Role, find_roles
from peerwatt.readers._columns.units import ENERGIES, unit_of
from peerwatt.readers._references import SeriesTable, TimeFormat
from peerwatt.readers._shelf import Opener, Shelf
from peerwatt.readers._tables.selection import rows_left_out, where
from peerwatt.readers._tables.timeline import Timeline
from peerwatt.readers._tables.zones import HOUR
from peerwatt.readers._text import refusal
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._faults import Faults
from peerwatt.schema._wording import show

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".nem12", ".dat", ".xml")
_MOST_KWH = 50
"""No home uses this many kWh in an hour, on average."""
_POWER = re.compile(r"(?i)power(?!wall)|leistung|puissance|vermogen|poten[cz]i?a")


@dataclass
class Export:
    """Each series is a `{ series = … }` without its file."""

    path: Path
    loads: list[dict[str, Any]] = field(default_factory=list)
    plants: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    timelines: list[Timeline] = field(default_factory=list)
    spans: list[tuple[datetime, datetime]] = field(default_factory=list)
    """What each of those covers, by the households' clock."""


def read_export(
    path: Path, zone: tzinfo | None, keys: Mapping[str, Any], shelf: Shelf | None = None, length: int = HOUR
) -> Export:
    """`keys` are those of a series, and `drawn` and `fed`, which list columns. `length` is an interval's."""
    named = [Role(side, name) for side in SIDES for name in keys.get(side, ())]
    keys = {key: value for key, value in keys.items() if key not in SIDES}
    hints = [*(role.series for role in named), *keys.get("where", ())]
    reader = _Reader(Export(path), Opener(shelf or Shelf(), path.parent.joinpath, hints), zone, length, keys)
    try:
        reader.read(named)
    except Faults as error:
        raise InputError(Problem(str(path), "", one.message, one.remedy) for one in error.faults) from None
    return reader.export


def _span(timeline: Timeline, zone: tzinfo | None, *, total: bool) -> tuple[datetime, datetime]:
    end = int(timeline.instants[-1]) if total else timeline.end
    begin, close = (timeline.moment(instant) for instant in (timeline.first, end))
    if zone and begin.tzinfo:
        begin, close = begin.astimezone(zone), close.astimezone(zone)
    return begin.replace(tzinfo=None), close.replace(tzinfo=None)


def _table_keys(series: Mapping[str, Any], file: str) -> SeriesTable:
    keys = {key: value for key, value in series.items() if key in TimeFormat.model_fields}
    return SeriesTable(file=file, **keys | ({"stamps": "start"} if series.get("cumulative") else {}))


@dataclass(frozen=True)
class _Reader:
    export: Export
    opener: Opener
    zone: tzinfo | None
    length: int
    keys: dict[str, Any]

    def read(self, roles: list[Role]) -> None:
        if not roles:
            table = where(self.opener.table(self._spec(self.keys)), self.keys.get("where", {}))
            if not (table.exporter and table.exporter.names):
                table = self._timeline(self.keys).table
            roles = find_roles(table, self.export.notes, self._is_total)
        self.export.notes += rows_left_out(
            self.opener.table(self._spec(self.keys)), self.keys.get("where", {})
        )
        found = [(role, series, self._cells(series)) for role in roles for series in [self._series(role)]]
        # Beside running totals, a figure that never changes is a register that stands still.
        rising = any(totals.shape(cells, "kWh") == "rises" for *_, cells in found)
        idle = [not (np.diff(cells.known[1]) if rising else cells.known[1]).any() for *_, cells in found]
        for at, (role, series, cells) in enumerate(found):
            if not idle[at] or (all(idle) and not at):
                self._add(role, series := series | dict(self._guesses(series, cells)), cells)
                self.export.timelines.append(timeline := self._timeline(series))
                self.export.spans.append(_span(timeline, self.zone, total=bool(series.get("cumulative"))))

    def _series(self, role: Role) -> dict[str, Any]:
        rows = role.where | self.keys.get("where", {})
        return {"series": role.series, **self.keys} | ({"where": rows} if rows else {})

    def _spec(self, series: Mapping[str, Any]) -> SeriesTable:
        return _table_keys(series, self.export.path.name)

    def _timeline(self, series: Mapping[str, Any]) -> Timeline:
        spec = self._spec(series)
        spec = self.opener.with_rows_of(spec, series["series"]) if "series" in series else spec
        timeline = self.opener.timeline(spec, self.zone, self.length, None)
        if timeline.times is None and not spec.first_row:
            remedy = 'Name the column of times with time = "…", or leave the file out of the folder'
            raise refusal(self.export.path, "has no rows with times", remedy)
        return timeline

    def _cells(self, series: Mapping[str, Any]) -> Cells:
        timeline = self._timeline(series)
        return Cells.of(timeline, find_column(timeline.table, series["series"]))

    def _is_total(self, position: int) -> bool:
        cells = Cells.of(self._timeline(self.keys), position)
        return bool(totals.stated_total(cells)) or totals.shape(cells, "kWh") in ("rises", "restarts")

    def _note(self, series: Mapping[str, Any], text: str) -> None:
        self.export.notes.append(f"{self.export.path.name}: {show(series['series'])} {text}")

    def _guesses(self, series: dict[str, Any], cells: Cells) -> Iterator[tuple[str, Any]]:
        """The keys for what the file leaves open. Each guess is a note."""
        timeline, values, unit, total = cells.timeline, cells.known[1], None, series.get("cumulative")
        scaled = abs(series.get("scale", 1)) != 1
        with suppress(Faults):  # A file that hints at a unit is asked about when the series is read.
            unit = "?"
            unit = unit_of(cells, "power", series.get("unit"), scaled=scaled, total=False).unit
        if total is None and unit in (None, "?", *ENERGIES):
            if totals.stated_total(cells):
                total = True
            elif total := totals.shape(cells, "kWh") in ("rises", "restarts"):
                self._note(
                    series,
                    "rises as a running total does, and is taken for one. "
                    "If it is not, set cumulative = false",
                )
            yield from [("cumulative", True)] * bool(total)
        if (
            not total
            and timeline.times
            and timeline.times.ends_source == "assumed"
            and timeline.looks_like_ends
        ):
            yield "stamps", "end"
            self._note(
                series,
                "runs up to a midnight, so its times are taken for the ends of their periods. "
                'If they are not, set stamps = "start"',
            )
        if unit is None and not scaled and len(values):
            used = np.diff(values, prepend=values[0]) if total else values
            power = not total and _POWER.search(series["series"])
            large = (
                np.abs(used).clip(max=1e100).mean() * (1 if power else HOUR / timeline.lengths[0]) > _MOST_KWH
            )
            yield "unit", (unit := ("W" if large else "kW") + "h" * (not power))
            self._note(
                series,
                f"states no unit, and is taken to be in {unit}. Check that against a bill, or set unit",
            )

    def _add(self, role: Role, series: dict[str, Any], cells: Cells) -> None:
        """A signed column is a load and a plant."""
        export, fed, scale = self.export, role.side == "fed", series.get("scale", 1)
        values = cells.known[1] * np.sign(scale) if not series.get("cumulative") else np.zeros(1)
        least, most, turned = values.min(initial=0), values.max(initial=0), {"scale": -scale}
        if least >= 0 or "at_least" in series:
            (export.plants if fed else export.loads).append(series)
        elif fed and most == 0 and "scale" not in series:
            export.plants.append(series | turned)
            self._note(
                series,
                "is never positive, and is taken for feed-in with its sign turned. "
                "If it is not, set scale = 1",
            )
        else:
            export.loads.append(series | (turned if fed else {}) | {"at_least": 0})
            export.plants.append(series | ({} if fed else turned) | {"at_least": 0})
            if "scale" not in series:
                other = "a draw" if fed else "feed-in"
                self._note(
                    series,
                    f"has negative values, which are taken for {other}. "
                    "If it is the other way round, set scale = -1",
                )
