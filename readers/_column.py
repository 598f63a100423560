"""One column of a table as power or as a price: its unit, running totals, and missing values."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from peerwatt.readers._references import Reference
from peerwatt.readers._tables.layouts import VALUE
from peerwatt.readers._tables.stamps import parse_stamp
from peerwatt.readers._tables.stated import Kind, stated_unit
from peerwatt.readers._tables.table import FILL
from peerwatt.readers._tables.timeline import HOUR, Coverage, Integers, Timeline
from peerwatt.schema._errors import InputError
from peerwatt.schema._faults import Fault
from peerwatt.schema._wording import show

Values = NDArray[np.float64]
_FACTORS = {
    "W": 1e-3,
    "Wh": 1e-3,
    "MW": 1e3,
    "MWh": 1e3,
    "per_MWh": 1e-3,
    "cents": 1e-2,
    "cents_per_kWh": 1e-2,
}
LEAVE = "leave"
"""In place of a way to fill: what is missing stays NaN."""
_ENERGIES = ("Wh", "kWh", "MWh")


class Column:
    def __init__(
        self, reference: Reference, timeline: Timeline, kind: Kind, fill: str | None, notes: list[str]
    ) -> None:
        self._reference, self._timeline = reference, timeline
        self._kind, self._fill, self._notes = kind, fill, notes
        self._table = table = timeline.table
        self.file = Path(table.file).name
        # In a table of one row a day, the name of any column of values stands for them all.
        spread = table.columns[-1] == VALUE and not table.has(reference.series)
        try:
            self._position = table.position(
                VALUE
                if spread and (parse_stamp(reference.series) or reference.series[-1:].isdigit())
                else reference.series
            )
        except InputError as error:
            problem = error.problems[0]
            raise Fault(f"in {self.file} {problem.message}", problem.remedy) from None
        self.name = table.columns[self._position]
        self.unit = self._unit()
        """None if nothing gives one, and the values are taken as they stand."""

    def over(self, windows: Sequence[Coverage]) -> list[Values]:
        """One value for each interval of each window."""
        places, begins, lengths = (
            np.concatenate(part)
            for part in zip(*((w.places, w.begins, w.lengths) for w in windows), strict=True)
        )
        self._check_skipped_rows()
        values = (
            self._from_totals(begins, lengths)
            if self._reference.cumulative
            else self._from_rows(places, begins, lengths)
        )
        reference = self._reference
        floor = -math.inf if reference.at_least is None else reference.at_least
        factor = reference.scale * _FACTORS.get(self.unit or "", 1.0)
        steady = (lengths == lengths[0]).all()
        if not steady and not self._fill:
            self._notes.append(
                f"the step of {self.file} changes, from {lengths[0] / 6e4:g} to {lengths[-1] / 6e4:g} minutes"
            )
        pieces = np.split(values, np.cumsum([len(window.places) for window in windows]))
        with np.errstate(over="ignore", invalid="ignore"):
            return [
                np.maximum(window.average(piece) * factor + reference.offset, floor)
                for window, piece in zip(windows, pieces, strict=False)
            ]

    def _unit(self) -> str | None:
        reference, timeline = self._reference, self._timeline
        if reference.cumulative and reference.unit not in (None, *_ENERGIES):
            raise Fault(f"a running total cannot be in {reference.unit}", 'Give unit = "Wh", "kWh" or "MWh"')
        if reference.unit:
            return reference.unit
        said = stated_unit(
            self._table, self._position, self._kind, (int(timeline.rows.min()), int(timeline.rows.max()))
        )
        hourly = (timeline.lengths == HOUR).all() and not reference.cumulative
        effects = (
            {(_FACTORS.get(unit, 1.0), unit in _ENERGIES and not hourly) for unit in said.units}
            if said
            else set()
        )
        if said is None or effects == {(1.0, False)}:
            return said.units[0] if said else "kWh" if reference.cumulative else None
        units = " or ".join(said.units)
        if abs(reference.scale) != 1:
            self._notes.append(
                f"{self._subject} seems to be in {units}, but scale is set, so it is not converted: "
                "add unit if it should be"
            )
            return "kWh" if reference.cumulative else None
        if len(effects) > 1 or not said.sure:
            remedy = (
                f'Add unit = "{said.units[0]}", or the unit that it is in'
                + ". Or pick rows with where" * ("column" in said.where)
            )
            raise Fault(f"{self._subject} may be in {units}, going by {said.where}", remedy)
        return said.units[0]

    @property
    def _subject(self) -> str:
        return f"the column {show(self.name)} of {self.file}"

    def _cells(self, places: Integers, *, lenient: bool = False) -> Values:
        """NaN where a value is missing and may be."""
        rows = self._timeline.rows[places]
        in_order = len(rows) and (np.diff(rows) == 1).all()
        wanted = range(rows[0], rows[-1] + 1) if in_order else rows.tolist()
        blank = math.nan if lenient or self._fill or self._reference.blank is not None else None
        return self._table.numbers(self.name, blank=blank, rows=wanted, gaps=True, lenient=lenient)

    def known(self) -> tuple[Integers, Values]:
        """The places in the timeline that have a value, and those values."""
        values = self._cells(np.arange(len(self._timeline.rows)), lenient=True)
        return np.flatnonzero(~np.isnan(values)), values[~np.isnan(values)]

    def _from_rows(self, places: Integers, begins: Integers, lengths: Integers) -> Values:
        values, present, blank = np.full(len(places), np.nan), places >= 0, self._reference.blank
        values[present] = self._cells(places[present])
        self._refuse_totals(values)
        missing = int(np.isnan(values).sum())
        if blank is not None:
            values[present & np.isnan(values)] = blank
        is_energy = self.unit in _ENERGIES
        values *= HOUR / lengths if is_energy else 1
        if self._fill != LEAVE and (gaps := np.isnan(values)).any():
            values[gaps] = (
                0.0 if self._fill == "zero" else self._between(begins[gaps] + lengths[gaps] / 2, is_energy)
            )
        self._note_filled(missing, len(values))
        return values

    def _between(self, middles: Values, is_energy: bool) -> Values:
        (known, values), timeline = self.known(), self._timeline
        if not len(known):
            raise Fault(f"{self._subject} has no value to fill from", "Check the file")
        lengths = timeline.lengths[known]
        return np.interp(
            middles, timeline.instants[known] + lengths / 2, values * (HOUR / lengths if is_energy else 1)
        )

    def _from_totals(self, begins: Integers, lengths: Integers) -> Values:
        """A total holds at its own time. What was used while readings are missing is spread evenly."""
        timeline, (known, totals) = self._timeline, self.known()
        times, needed = timeline.instants[known], np.union1d(begins, begins + lengths)
        missing = needed[~np.isin(needed, times)]
        beyond = missing[(missing < times[0]) | (missing > times[-1])] if len(times) else missing
        if self._fill != LEAVE and len(lacking := beyond if self._fill else missing):
            self._cells(np.flatnonzero(np.isin(timeline.instants, lacking)))
            when = timeline.moment(int(lacking[0])).isoformat(" ", "minutes")
            raise Fault(
                f"{self._subject} has no reading at {when}",
                "A running total needs one at each end of the horizon" if len(beyond) else FILL,
            )
        if not len(times):
            return np.full(len(begins), np.nan)
        used = (times[1:] > needed[0]) & (times[:-1] < needed[-1])
        falls = timeline.rows[known[1:][used & (np.diff(totals) < 0)]]
        self._table.refuse(
            self.name,
            [
                (row, "the running total falls", "If the meter was changed, split the file there")
                for row in falls.tolist()
            ],
        )
        self._note_filled(len(missing), len(needed))
        kwh = np.interp(begins + lengths, times, totals) - np.interp(begins, times, totals)
        unread = (self._fill == LEAVE) & (np.isin(begins, missing) | np.isin(begins + lengths, missing))
        return np.where(unread, np.nan, kwh * HOUR / lengths)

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
                f"{missing} of {of} values are missing from {self._subject}, and were filled {how}"
            )

    def _refuse_totals(self, used: Values) -> None:
        undecided = self._kind == "power" and self._reference.cumulative is None
        if undecided and not (np.diff(used) < 0).any() and self.only_rises():
            remedy = "Add cumulative = true if it is a running total, or else cumulative = false"
            raise Fault(f"{self._subject} only ever rises", remedy)

    def only_rises(self) -> bool:
        """Whether it looks like a running total: far above its own steps, or energy that rises for long."""
        totals = self.known()[1]
        steps, energy = np.diff(totals), self.unit in _ENERGIES
        if len(steps) < 2 or steps.min() < 0 or not steps.any():
            return False
        high = totals[0] > (10 if energy else 100) * steps.max()
        return bool(high or (energy and np.count_nonzero(steps) >= 12 and np.ptp(steps) > 1e-6 * steps.max()))

    def _check_skipped_rows(self) -> None:
        """A reading at a time that the clocks skip shows that the table is in another zone."""
        times = self._timeline.times
        if times and times.skipped and times.assumed:
            values = np.nan_to_num(
                self._table.numbers(self.name, blank=math.nan, rows=times.skipped, gaps=True, lenient=True)
            )
            remedy = (
                'If the table is in another zone, give it its own, such as timezone = "UTC"; if not, that one'
            )
            message = f"has a value at a time that the clocks of {times.zone} skip"
            self._table.refuse(
                times.column, [(times.skipped[at], message, remedy) for at in np.flatnonzero(values)[:1]]
            )
