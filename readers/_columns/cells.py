"""A whole column in the order of time. It is parsed once, and kept with its timeline."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from peerwatt.readers._tables.exporter import fits
from peerwatt.readers._tables.layouts import VALUE
from peerwatt.readers._tables.stamps import parse_stamp
from peerwatt.readers._tables.table import MISSING, InputTable
from peerwatt.readers._tables.timeline import Timeline
from peerwatt.readers._tables.zones import Flags, Integers
from peerwatt.schema._errors import InputError
from peerwatt.schema._faults import Fault
from peerwatt.schema._wording import show

Values = NDArray[np.float64]
NARROW = 12
"""A table with more columns gets one note for them all."""


def find_column(table: InputTable, series: str) -> int:
    found, exporter = table.labelled(series), table.exporter
    if len(found) > 1 and exporter:  # A meter's name stands for its whole reading, and not for a part.
        found = [at for at in found if fits((*exporter.drawn, *exporter.fed), table.labels(at))]
    if len(found) == 1:
        return found[0]
    if not table.labelled(series):
        if exporter and exporter.names:
            series = exporter.values
        elif table.columns[-1] == VALUE and (parse_stamp(series) or series[-1:].isdigit()):
            series = VALUE  # In a table of one row a day, the name of any column of values stands for all.
    try:
        return table.position(series)
    except InputError as error:
        problem = error.problems[0]
        raise Fault(f"in {table.name} {problem.message}", problem.remedy) from None


def names_of(table: InputTable, position: int) -> list[str]:
    """All that a series is called: in the header and, if it has rows of its own, in its rows."""
    exporter = table.exporter
    columns = [table.position(name) for name in exporter.names if table.has(name)] if exporter else []
    return [*table.labels(position), *(cell for at in columns for cell in table.distinct(at, 2) or ())]


def lenient(table: InputTable, position: int) -> Values:
    """NaN for each cell that is no number."""
    return table.numbers(position, blank=math.nan, gaps=True, lenient=True)


@dataclass(frozen=True)
class Cells:
    timeline: Timeline
    position: int

    @classmethod
    def of(cls, timeline: Timeline, position: int) -> "Cells":
        return timeline.memo.kept(("cells", position), lambda: cls(timeline, position))

    @cached_property
    def names(self) -> list[str]:
        return names_of(self.timeline.table, self.position)

    @cached_property
    def subject(self) -> str:
        table = self.timeline.table
        return f"the column {show(table.columns[self.position])} of {table.name}"

    @cached_property
    def loosely(self) -> str:
        """The subject of a note that may hold for hundreds of columns."""
        table = self.timeline.table
        return self.subject if len(table.columns) <= NARROW else f"a column of {table.name}"

    @cached_property
    def values(self) -> Values:
        """NaN where there is no reading, or no number."""
        values = lenient(self.timeline.table, self.position)[self.timeline.rows]
        values[np.isnan(values) & self._of_quality("zero") & ~self._is_text(values)] = 0
        values[self._of_quality("missing")] = np.nan
        return values

    @cached_property
    def known(self) -> tuple[Integers, Values]:
        """The places in the timeline that have a value, and those values."""
        places = np.flatnonzero(~np.isnan(self.values))
        return places, self.values if len(places) == len(self.values) else self.values[places]

    @cached_property
    def known_instants(self) -> Integers:
        instants, places = self.timeline.instants, self.known[0]
        return instants if len(places) == len(instants) else instants[places]

    @cached_property
    def estimated(self) -> Flags:
        return self._of_quality("estimated")

    @cached_property
    def _faulty(self) -> Flags:
        return self._is_text(self.values) & ~self._of_quality("missing")

    def require(self, places: Integers, *, all_there: bool) -> None:
        """Raises for text among these cells, and for missing readings if they must be `all_there`."""
        table, lacking = self.timeline.table, places[np.isnan(self.values[places])]
        if len(lacking) and (all_there or self._faulty[lacking].any()):
            rows = self.timeline.rows[lacking if all_there else lacking[self._faulty[lacking]]].tolist()
            table.numbers(self.position, blank=None if all_there else math.nan, rows=rows, gaps=True)
            remedy = 'Get the reading, or set fill = "zero" or "linear"'
            marked = [(row, "is marked as no reading", remedy) for row in dict.fromkeys(rows)]
            table.refuse(table.columns[self.position], marked)

    def _is_text(self, values: Values) -> Flags:
        """Where a value is lacking though its cell says something, or its row is torn."""
        table, text = self.timeline.table, np.isnan(values)
        if text.any():
            cells, rows = table.cells(self.position), self.timeline.rows[text].tolist()
            text[text.copy()] = [
                cells[row].casefold() not in MISSING or table.row_numbers[row] in table.torn for row in rows
            ]
        return text

    def _of_quality(self, sort: str) -> Flags:
        timeline, table = self.timeline, self.timeline.table

        def rows() -> Flags:
            found, quality = np.zeros(len(table), dtype=bool), table.exporter and table.exporter.quality
            for at, name in enumerate(table.columns if quality else ()):
                if quality and fits([quality.column], [name]):
                    for cell, own in table.rows_by_cell(at).items():
                        found[own] |= fits(getattr(quality, sort), [cell])
            return found[timeline.rows]

        return timeline.memo.kept(("quality", sort), rows)
