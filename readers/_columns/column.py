"""One column of a table as power or as a price, over some intervals."""

import math
from collections.abc import Sequence

import numpy as np

from peerwatt.readers._columns import totals
from peerwatt.readers._columns.cells import Cells, Values, find_column
from peerwatt.readers._columns.units import ENERGIES, FACTORS, unit_of
from peerwatt.readers._references import Reference
from peerwatt.readers._tables.facts import Kind
from peerwatt.readers._tables.table import FILL
from peerwatt.readers._tables.timeline import Coverage, Timeline
from peerwatt.readers._tables.zones import HOUR, Integers
from peerwatt.schema._errors import InputError
from peerwatt.schema._faults import Fault

LEAVE = "leave"
"""In place of a way to fill: what is missing stays NaN."""
_IS_IT_A_TOTAL = "Add cumulative = true if it is a running total, or else cumulative = false"


class Column:
    def __init__(
        self, reference: Reference, timeline: Timeline, kind: Kind, fill: str | None, notes: list[str]
    ) -> None:
        self._reference, self.timeline, self._fill, self._notes = reference, timeline, fill, notes
        self.cells = Cells.of(timeline, find_column(timeline.table, reference.series))
        self.unit, self.unit_source, note = unit_of(
            self.cells,
            kind,
            reference.unit,
            scaled=abs(reference.scale) != 1,
            total=bool(reference.cumulative),
        )
        self._undecided = kind in ("power", "pv") and reference.cumulative is None
        self.shape = totals.shape(self.cells, self.unit) if self._undecided else None
        notes.extend(filter(None, [note]))

    def over(self, windows: Sequence[Coverage]) -> list[Values]:
        """One value for each interval of each window."""
        places, begins, lengths = (
            np.concatenate(part)
            for part in zip(*((w.places, w.begins, w.lengths) for w in windows), strict=True)
        )
        self._check_skipped_rows()
        reference, name = self._reference, self.timeline.table.name
        with np.errstate(over="ignore", invalid="ignore"):
            values = (
                self._from_totals(begins, lengths)
                if reference.cumulative
                else self._from_rows(places, begins, lengths)
            )
            if self.cells.estimated[places[places >= 0]].any():
                self._notes.append(f"{name} marks some of the readings in use as estimates")
            if not (lengths == lengths[0]).all() and not self._fill and not self.timeline.uneven:
                first, other = lengths[0] / 6e4, lengths[lengths != lengths[0]][-1] / 6e4
                self._notes.append(f"the step of {name} changes, from {first:g} to {other:g} minutes")
            floor = -math.inf if reference.at_least is None else reference.at_least
            factor = reference.scale * FACTORS.get(self.unit or "", 1.0)
            pieces = np.split(values, np.cumsum([len(window.places) for window in windows]))
            return [
                np.maximum(window.average(piece) * factor + reference.offset, floor)
                for window, piece in zip(windows, pieces, strict=False)
            ]

    def _from_rows(self, places: Integers, begins: Integers, lengths: Integers) -> Values:
        values, present, blank = np.full(len(places), np.nan), places >= 0, self._reference.blank
        self.cells.require(places[present], all_there=not self._fill and blank is None)
        values[present] = self.cells.values[places[present]]
        self._ask_about_totals()
        missing = int(np.isnan(values).sum())
        if blank is not None:
            values[present & np.isnan(values)] = blank
        is_energy = self.unit in ENERGIES
        values *= HOUR / lengths if is_energy else 1
        if self._fill != LEAVE and (gaps := np.isnan(values)).any():
            values[gaps] = (
                0.0 if self._fill == "zero" else self._between(begins[gaps] + lengths[gaps] // 2, is_energy)
            )
        self._note_filled(missing, len(values))
        return values

    def _around(self, first: int, last: int) -> slice:
        """The known readings from the one before `first` to the one after `last`."""
        times = self.cells.known_instants
        return slice(
            max(int(np.searchsorted(times, first, "right")) - 1, 0), int(np.searchsorted(times, last)) + 1
        )

    def _between(self, middles: Integers, is_energy: bool) -> Values:
        near = self._around(middles.min(), middles.max())
        known, values = self.cells.known[0][near], self.cells.known[1][near]
        if not len(known):
            raise Fault(f"{self.cells.subject} has no value to fill from", "Check the file")
        lengths = self.timeline.lengths[known]
        powers = values * (HOUR / lengths if is_energy else 1)
        return np.interp(middles, self.timeline.instants[known] + lengths / 2, powers)

    def _from_totals(self, begins: Integers, lengths: Integers) -> Values:
        """A total holds at its own time. What was used while readings are missing is spread evenly."""
        timeline, cells, ends = self.timeline, self.cells, begins + lengths
        needed = np.union1d(begins, ends)
        near, counter = self._around(needed[0], needed[-1]), totals.counter(cells)
        times, sums = cells.known_instants[near], counter.totals[near]
        missing = needed[~np.isin(needed, times)]
        beyond = missing[(missing < times[0]) | (missing > times[-1])] if len(times) else missing
        if self._fill != LEAVE and len(lacking := beyond if self._fill else missing):
            cells.require(np.flatnonzero(np.isin(timeline.instants, lacking)), all_there=not self._fill)
            when = timeline.moment(int(lacking[0])).isoformat(" ", "minutes")
            raise Fault(
                f"{cells.subject} has no reading at {when}",
                "A running total needs one at each end of the horizon" if len(beyond) else FILL,
            )
        if not len(times):
            return np.full(len(begins), np.nan)
        falls, unclosed = (flags[near][: len(times) - 1] for flags in (counter.falls, counter.unclosed))
        remedy = "If the meter was changed, split the file there"
        rows = timeline.rows[cells.known[0][near][1:][falls]].tolist()
        timeline.table.refuse(
            timeline.table.columns[cells.position], [(row, "the running total falls", remedy) for row in rows]
        )
        self._note_filled(len(missing), len(needed))
        if unclosed.any():
            self._notes.append(
                f"{cells.loosely} restarts with no closing total, so the step before each restart "
                + ("has no reading" if self._fill == LEAVE else "lacks what was used in it")
            )
        kwh = np.interp(ends, times, sums) - np.interp(begins, times, sums)
        unread = np.isin(begins, np.r_[missing, times[:-1][unclosed]]) | np.isin(ends, missing)
        return np.where(unread & (self._fill == LEAVE), np.nan, kwh * HOUR / lengths)

    def _note_filled(self, missing: int, of: int) -> None:
        if missing and self._fill != LEAVE:
            blank, fill = self._reference.blank, self._fill
            how = (
                "evenly"
                if self._reference.cumulative
                else "linearly"
                if fill == "linear"
                else f"with {blank or 0:g}"
            )
            self._notes.append(
                f"{missing} of {of} values are missing from {self.cells.subject}, and were filled {how}"
            )

    def _ask_about_totals(self) -> None:
        if self.shape == "may be":
            self._notes.append(
                f"{self.cells.loosely} hardly falls, but is not read as a running total. {_IS_IT_A_TOTAL}"
            )
        elif self.shape:
            how = "only ever rises" + ", but for a restart each day" * (self.shape == "restarts")
            raise Fault(f"{self.cells.subject} {how}", _IS_IT_A_TOTAL)

    def _check_skipped_rows(self) -> None:
        """A reading at a time that the clocks skip shows that the table is in another zone."""
        times, position = self.timeline.times, self.cells.position
        if not times or not times.skipped or times.zone_source == "key":
            return
        rows = self.timeline.memo.kept(
            ("skipped", position),
            lambda: np.array(times.skipped)[
                np.nan_to_num(
                    times.table.numbers(position, blank=math.nan, rows=times.skipped, gaps=True, lenient=True)
                )
                != 0
            ],
        )
        remedy = (
            'If the table is in another zone, give it its own, such as timezone = "UTC"; if not, that one'
        )
        message = f"has a value at a time that the clocks of {times.zone} skip"
        if len(rows) and times.zone_source == "assumed":
            raise InputError(times.table.problem(int(rows[0]), times.column, message, remedy))
        if len(rows):
            self._notes.append(f"{self.cells.loosely} {message}, which is left out. {remedy}")
