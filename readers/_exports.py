"""Works out how to read one household's meter export: which columns hold its draw, and which its feed-in."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.readers._column import Column
from peerwatt.readers._references import Reference
from peerwatt.readers._tables import InputTable, read_table
from peerwatt.readers._tables.layouts import where
from peerwatt.readers._tables.timeline import HOUR, Timeline
from peerwatt.readers._tables.times import TIME_NAMES, Clock, read_times
from peerwatt.readers._text import refusal
from peerwatt.schema._faults import Faults
from peerwatt.schema._wording import listing, show

_FED = re.compile(
    r"export|to.?grid|inje[ck]t|einspeis|feed|terug|produ[ckz]|generat|erzeug|immess|solar|"
    r"received|(?<![a-z])pv|2\.8\.|^B\d$",
    re.IGNORECASE,
)
_DRAWN = re.compile(
    r"import|from.?grid|consu[mo]|consom|off-?take|bezug|verbra?u|afname|levering|usage|load|"
    r"prel|soutir|delivered|1\.8\.|^E\d$",
    re.IGNORECASE,
)
_NEITHER = re.compile(
    r"cost|price|preis|[€$£]|var|reactive|blind|volt|temp|serial|"
    r"number|mprn|mpan|\bean|nmi|(?<![a-z])id|^[QK]\d$",
    re.IGNORECASE,
)
_LEAST_ID = 1e10
_MOST_KWH = 50
"""No home uses this many kWh in an hour, on average."""


@dataclass
class Export:
    """Each series is a `{ series = … }` without its file."""

    path: Path
    zone: tzinfo | None
    loads: list[dict[str, Any]] = field(default_factory=list)
    plants: list[dict[str, Any]] = field(default_factory=list)
    timelines: list[Timeline] = field(default_factory=list)
    spans: list[tuple[datetime, datetime]] = field(default_factory=list)
    """What each series covers, by the households' clock."""
    notes: list[str] = field(default_factory=list)


def read_export(path: Path, zone: tzinfo | None) -> Export:
    export, table = Export(path, zone), read_table(path, weak_hints=TIME_NAMES, timed=True)
    for rows, side in _registers(table):
        times = read_times(where(table, rows), Clock(usual_zone=zone)) if len(table) else None
        if times is None:
            raise refusal(path, "has no rows with times", "Leave it out of the folder")
        keys: dict[str, Any] = {"where": rows} if rows else {}
        timeline = Timeline.timed(times, step=None, lone_step=HOUR)
        names = _value_columns(timeline)
        rising = any(_as_energy(name, timeline).only_rises() for name in names)
        for name in names:
            # Beside running totals, a figure that never changes is a register that stands still.
            if not rising or np.ptp(_as_energy(name, timeline).known()[1]):
                _add(export, name, timeline, keys, (side or side_of(name)) == "fed")
    return export


def _as_energy(name: str, timeline: Timeline) -> Column:
    return Column(Reference(series=name, unit="kWh"), timeline, "power", None, [])


def side_of(words: str) -> str | None:
    return (
        None
        if _NEITHER.search(words)
        else "fed"
        if _FED.search(words)
        else "drawn"
        if _DRAWN.search(words)
        else None
    )


def _registers(table: InputTable) -> Iterator[tuple[dict[str, str], str | None]]:
    """In a long table, the rows of each direction. Day and night registers share the word for theirs."""
    for at, cells in table.worded.items():
        sides = {side: [cell for cell in cells if side_of(cell) == side] for side in ("drawn", "fed")}
        if sides["drawn"] and len(cells) > 1:
            for side, own in sides.items():
                words = (
                    [word for word in own[0].split() if all(word in cell.split() for cell in own)]
                    if own
                    else []
                )
                yield from (
                    ({table.columns[at]: value}, side) for value in ([" ".join(words)] if words else own)
                )
            return
    yield {}, None


def _value_columns(timeline: Timeline) -> list[str]:
    table, rows = timeline.table, timeline.rows[:200].tolist()
    numeric = [
        name
        for name in table.columns
        if name
        and name != timeline.column
        and not _NEITHER.search(name)
        and (np.abs(table.numbers(name, blank=np.nan, rows=rows, gaps=True, lenient=True)) < _LEAST_ID).any()
    ]
    named = (
        [name for name in numeric if side_of(name)]
        or [name for name in numeric if re.search("(?i)wh|kw|val|vol|wert", name)]
        or numeric
    )
    if len(named) != 1 and not any(map(side_of, named)):
        found = f"it could be {listing(list(map(show, named)))}" if named else "none holds numbers"
        message = f"it is not clear which column is the household's use: {found}"
        raise refusal(Path(table.file), message, 'Name that column like "import kWh"')
    return named


def _add(export: Export, name: str, timeline: Timeline, keys: dict[str, Any], fed: bool) -> None:
    """What the file leaves open is guessed, and each guess is a note."""

    def note(text: str) -> None:
        export.notes.append(f"{export.path.name}: {show(name)} {text}")

    series, values = {"series": name, **keys}, _as_energy(name, timeline).known()[1]
    if not values.any() and (fed or export.loads):
        return
    try:
        unit = Column(Reference(series=name), timeline, "power", None, []).unit
    except Faults:
        unit = None
    if (unit or "h").endswith("h") and _as_energy(name, timeline).only_rises():
        series["cumulative"], values = True, np.diff(values)
        note("only ever rises, so it is taken for a running total")
    elif timeline.times and timeline.times.ends is None and timeline.looks_like_ends:
        series["stamps"] = "end"
        note("runs up to a midnight, so its times are taken for the ends of their periods")
    if unit is None:
        large = np.abs(values).mean() * HOUR / timeline.lengths[0] > _MOST_KWH
        series["unit"] = unit = "Wh" if large else "kWh"
        note(f"states no unit, and is taken to be in {unit}. Check that against a bill")
    if values.min() < 0 < values.max() or (values.min() < 0 and not fed):
        export.loads.append(series | ({"scale": -1} if fed else {}) | {"at_least": 0})
        export.plants.append(series | ({} if fed else {"scale": -1}) | {"at_least": 0})
    else:
        (export.plants if fed else export.loads).append(series | ({"scale": -1} if values.min() < 0 else {}))
    step = int(timeline.lengths[0])
    late = step * (bool(series.get("cumulative")) and bool(timeline.times and timeline.times.ends))
    begin = timeline.first + late - step * ("stamps" in series)
    end = timeline.end + late - step * ("stamps" in series or "cumulative" in series)
    export.timelines.append(timeline)
    export.spans.append(
        (_on_the_clock(timeline.moment(begin), export.zone), _on_the_clock(timeline.moment(end), export.zone))
    )


def _on_the_clock(moment: datetime, zone: tzinfo | None) -> datetime:
    return (moment.astimezone(zone) if zone and moment.tzinfo else moment).replace(tzinfo=None)
