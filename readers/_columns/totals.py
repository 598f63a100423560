"""Running totals: telling them from readings of each period, and the energy between their readings."""

import re
from typing import Literal, NamedTuple

import numpy as np

from peerwatt.readers._columns.cells import Cells, Values
from peerwatt.readers._columns.units import ENERGIES, FACTORS, said_unit
from peerwatt.readers._tables.exporter import fits
from peerwatt.readers._tables.facts import Source
from peerwatt.readers._tables.zones import DAY, HOUR, Flags, Integers

Shape = Literal["rises", "restarts", "may be", None]
"""The first two are a total's beyond fair doubt."""

_NAMED = re.compile(
    r"(?i)today|daily|day.?(?:yield|energy)|(?<![a-z])e.?day|heute|tages|vandaag|[ck]umul|(?:hler|meter)stand"
)
_LEAST_PAUSE = 20 * HOUR
"""Between two restarts of a daily total."""
_IDLE_KW = 50
"""An energy that never changes, and means more than this, may be a register that stands still."""


def stated_total(cells: Cells) -> Source | None:
    """By the exporter, or by a name that the first two days bear out."""

    def found() -> Source | None:
        table = cells.timeline.table
        if table.exporter and fits(table.exporter.totals, cells.names):
            return "exporter"
        if not any(map(_NAMED.search, cells.names)) or cells.timeline.column is None:
            return None
        said, times = said_unit(table, cells.position, "power"), cells.known_instants
        head = int(np.searchsorted(times, times[0] + 2 * DAY)) if len(times) else 0
        steps = np.diff(cells.known[1][:head])
        falls = np.flatnonzero(steps < 0)
        sound = np.count_nonzero(steps > 0) >= 3 * max(len(falls), 1) and counter(cells).restarts[falls].all()
        return "file" if sound and (said is None or said.units[0] in ENERGIES) else None

    return cells.timeline.memo.kept(("total", cells.position), found)


def shape(cells: Cells, unit: str | None) -> Shape:
    """How much it looks like a total, if it is in this unit."""
    return cells.timeline.memo.kept(("shape", cells.position, unit), lambda: _shape(cells, unit))


def _shape(cells: Cells, unit: str | None) -> Shape:
    values, energy = cells.known[1], unit in ENERGIES
    steps = np.diff(values)
    rises, falls = steps[steps > 0], np.flatnonzero(steps < 0)
    if not len(rises):
        kw = values[:1] * FACTORS.get(unit or "", 1.0) * HOUR / cells.timeline.lengths[0]
        return "may be" if energy and len(steps) and not len(falls) and kw[0] > _IDLE_KW else None
    if not len(falls):
        high = values[0] > (10 if energy else 100) * rises.max()
        if len(steps) > 1 and (high or (energy and len(rises) >= 12 and np.ptp(steps) > 1e-6 * rises.max())):
            return "rises"
        return "may be" if (energy or unit is None) and (high or len(rises) > 1) else None
    if len(rises) < 4 * len(falls) or (unit and not energy):
        return None
    daily = counter(cells).restarts[falls].all()
    if energy and daily and len(rises) >= 10 and np.ptp(rises) > 0.501 * rises.max():
        return "restarts"
    # A meter that is changed, or drops out for a reading, falls by far more than it ever rises.
    return "may be" if daily or -steps[falls].max() > 10 * np.median(rises) else None


class Counter(NamedTuple):
    """Of the known readings of a total. The last three have one entry for each step between them."""

    totals: Values
    """With what it had reached before each restart added."""
    restarts: Flags
    falls: Flags
    """Those that are no restart."""
    unclosed: Flags
    """Restarts that came while it rose, with no reading at midnight to close the day."""


def counter(cells: Cells) -> Counter:
    return cells.timeline.memo.kept(("counter", cells.position), lambda: _counter(cells))


def _counter(cells: Cells) -> Counter:
    """A restart is a fall by half or more, once a day: over midnight, or to where it stood a day ago."""
    (places, values), timeline, times = cells.known, cells.timeline, cells.known_instants
    steps = np.diff(values)
    walls: Integers = timeline.walls[places] + timeline.lengths[places] * bool(
        timeline.times and timeline.times.ends
    )
    restarts, last = np.zeros(len(steps), dtype=bool), None
    for at in np.flatnonzero((steps < 0) & (2 * values[1:] <= values[:-1]) & (values[1:] >= 0)).tolist():
        if last is None or times[at + 1] - last >= _LEAST_PAUSE:
            since = int(np.searchsorted(times, times[at] - DAY - 2 * HOUR))
            midnight = (walls[at] - 1) // DAY < walls[at + 1] // DAY
            if midnight or 2 * values[since : at + 1].min() <= values[at]:
                restarts[at], last = True, times[at + 1]
    rose = np.r_[True, steps > 0][: len(steps)]
    totals = values + np.cumsum(np.r_[0, values[:-1] * restarts])[: len(values)]
    unclosed = restarts & rose & (walls[:-1] % DAY > 0) & ((walls[1:] % DAY == 0) | (values[1:] == 0))
    return Counter(totals, restarts, (steps < 0) & ~restarts, unclosed)
