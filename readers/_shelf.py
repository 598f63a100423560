"""Opens tables and lays their rows out in time. Each is read once, however many days are loaded."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from datetime import date, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerwatt.feeder._model import Feeder
from peerwatt.readers._references import SeriesTable, TableFormat
from peerwatt.readers._tables import InputTable, read_table
from peerwatt.readers._tables.exporter import candidates
from peerwatt.readers._tables.selection import matching, where
from peerwatt.readers._tables.stamps import TIME_NAMES
from peerwatt.readers._tables.timeline import Timeline
from peerwatt.readers._tables.times import Clock, read_times
from peerwatt.readers._tables.zones import MINUTE, parse_zone
from peerwatt.readers._text import refusal


@dataclass
class Shelf:
    """What has been read of files. Whoever loads many days of the same files keeps one for them all."""

    tables: dict[str, InputTable] = field(default_factory=dict)
    timelines: dict[tuple[object, ...], Timeline] = field(default_factory=dict)
    networks: dict[Path, Feeder] = field(default_factory=dict)
    recent: dict[str, dict[int, NDArray[np.float64]]] = field(default_factory=dict)
    """For each series, its latest days of readings, by when each begins."""


@dataclass(frozen=True)
class Opener:
    shelf: Shelf
    locate: Callable[[str], Path]
    columns: Collection[str] = ()
    """Names that mark a table's header."""
    weak_columns: Collection[str] = ()
    """Names that may."""

    def table(self, spec: SeriesTable) -> InputTable:
        """The whole of it, whatever `where` says."""
        key = spec.model_dump_json(include={"file", "time", "exporter", *TableFormat.model_fields})
        if key not in (tables := self.shelf.tables):
            formats: Any = {name: getattr(spec, name) for name in TableFormat.model_fields}
            tables[key] = read_table(
                self.locate(spec.file),
                hints=(*self.columns, *filter(None, [spec.time])),
                weak_hints=(*TIME_NAMES, *self.weak_columns),
                timed=True,
                exporters=candidates(spec.exporter, self.locate),
                **formats,
            )
        if not len(tables[key]):
            remedy = "It needs a row of column names, and values under it"
            raise refusal(self.locate(spec.file), "has no rows of values", remedy)
        return tables[key]

    def with_rows_of(self, spec: SeriesTable, series: str) -> SeriesTable:
        """Where cells name the series, and not columns, it picks the rows of this one."""
        table = self.table(spec)
        names = [name for name in table.exporter.names if table.has(name)] if table.exporter else []
        if not names or table.labelled(series):
            return spec
        column = next((name for name in names if matching(table, table.position(name), series)), names[0])
        return spec.model_copy(update={"where": {column: series} | (spec.where or {})})

    def timeline(self, spec: SeriesTable, zone: tzinfo | None, length: int, day: date | None) -> Timeline:
        """The last three are the horizon's: its zone, the length of an interval, and its first day."""
        key = (
            spec.model_dump_json(exclude={"fill", "delay_hours", "first_row"}),
            bool(spec.first_row),
            zone,
            length,
        )
        known = self.shelf.timelines.get(key)
        if known is None or (known.times and known.times.undated and known.memo["day"] != day):
            known = self.shelf.timelines[key] = self._timeline(spec, zone, length, day)
            known.memo["day"] = day
        return known

    def _timeline(self, spec: SeriesTable, zone: tzinfo | None, length: int, day: date | None) -> Timeline:
        table = where(self.table(spec), spec.where or {})
        own_zone, ends = (
            parse_zone(spec.timezone) if spec.timezone else None,
            spec.stamps and spec.stamps == "end",
        )
        counted = bool(spec.first_row or spec.row_minutes)
        times = read_times(table, Clock(spec.time, spec.day_first, ends, own_zone, counted, zone, day))
        step = round(spec.row_minutes * MINUTE) if spec.row_minutes else None
        if times is None:
            return Timeline.counted(table, step or length)
        if spec.first_row:
            raise refusal(
                table.file, "has a time column, so first_row does not apply", "Set horizon.start instead"
            )
        uneven = bool(table.exporter and table.exporter.uneven) if spec.uneven is None else spec.uneven
        return Timeline.timed(times, step=step, lone_step=length, uneven=uneven)
