"""What a file says about itself: a column's unit, the zone of its times, and whether they are ends.

Each is either stated, and then used, or only hinted at, and then the reader stops and asks.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from typing import NamedTuple

from peerwatt.readers._tables.facts import Kind
from peerwatt.readers._tables.stamps import is_date, spaced
from peerwatt.readers._tables.table import InputTable
from peerwatt.readers._tables.zones import zones_in
from peerwatt.readers._text import loose
from peerwatt.schema._wording import show

_UNIT_COLUMNS = (
    "unit",
    "units",
    "uom",
    "unitofmeasure",
    "einheit",
    "eenheid",
    "unite",
    "unité",
    "unidad",
    "unità",
    "enhet",
    "yksikkö",
    "enhed",
    "måleenhed",
    "maßeinheit",
    "jednostka",
)
_POWER = re.compile(
    r"(?<![a-z/])(?:(?P<prefix>k|m|kilo|mega)[ _.-]?)?(?P<base>w|var|watts?)"
    r"(?P<hours>[ _-]?(?:hours?|stunden?|heures?)|[ _.·*-]?hs?)?(?![a-z]|/m|\d)",
    re.IGNORECASE,
)
_PER = re.compile(r"(?<![a-z])(?:per)?([km])wh(?![a-z])", re.IGNORECASE)
_CENTS = re.compile(
    r"¢|(?<![a-z])(?:(?:euro?)?(?:cts?|cents?|centimes)|pence|öre|øre|rp|[cp]€?(?=\s*(?:/|_?per)))(?![a-z])",
    re.I,
)
_SAYS = re.compile(rf"(?<![a-z])(?:in|en|{'|'.join(_UNIT_COLUMNS)})\W+$|[(\[]\s*$", re.IGNORECASE)
_MULTIPLE = re.compile(r"(?:\bin |\bx ?|[(\[×] ?)(?:10+|0[.,]0*1) ?[x×]? ?$")
_END = re.compile(
    r"(?<![a-z])(?:end(?:ing|e|zeit|time|date)?|bis|until|till|to|tot|eind(?:e|datum|tijd)?|fin|fine|hasta|til|"
    r"slut\w*|enddatum|enduhrzeit)(?![a-z])",
    re.I,
)
_START = re.compile(
    r"(?<![a-z])(?:start\w*|begin\w*|from|von|ab|van|d[ée]but|inizio|inicio|desde|fra|från)(?![a-z])",
    re.IGNORECASE,
)
_ENDS_SAID = re.compile(
    r"(?:end|ende|fin) (?:of|des|der|de|du)\b.*(?:interval|period|hour|pas|zeitraum)"
    r"|(?:hour|interval|period)[ -]?end",
    re.IGNORECASE,
)


class Said(NamedTuple):
    units: tuple[str, ...]
    """More than one if the file contradicts itself."""
    where: str
    sure: bool
    of_rows: str = ""
    """The column that gives each row its unit, in quotes."""


def _units(text: str, kind: Kind) -> Iterator[tuple[str, re.Match[str]]]:
    if kind == "price":
        if cents := _CENTS.search(text):
            yield "cents", cents
        else:
            yield from ((f"per_{'k' if one[1] in 'kK' else 'M'}Wh", one) for one in _PER.finditer(text))
    elif kind != "other":
        for one in _POWER.finditer(text):
            prefix = {"k": "k", "m": "M"}.get((one["prefix"] or " ")[0].casefold(), "")
            yield f"{prefix}W{'h' * bool(one['hours'])}", one


def named_units(texts: Sequence[str], kind: Kind) -> tuple[str, ...]:
    return tuple(dict.fromkeys(unit for text in texts for unit, _ in _units(spaced(text), kind)))


def stated_unit(table: InputTable, position: int, kind: Kind, last_row: int | None = None) -> Said | None:
    """The nearest word counts: the header, a row of units, a column of them, and then lines over or under."""
    name = table.columns[position]
    if units := named_units([name], kind):
        # A lone w, as in `roof_w`, may as well be the west.
        doubtful = re.search(r"(?<![a-zA-Z(\[])w(?![a-zA-Z])", name) and not re.search(
            "(?i)pow|watt|leist", name
        )
        multiple = any(_MULTIPLE.search(name[: one.start()]) for _, one in _units(name, kind))
        return Said(units, "its name", not (multiple or (doubtful and units == ("W",))))
    if units := named_units([cell for row in table.under for cell in row[position : position + 1]], kind):
        return Said(units, "the row under the header", True)
    if len(table.columns) > 2 and (
        units := named_units([one for one in table.labels(position) if _is_said(one, kind)], kind)
    ):
        return Said(units, "the row over its name", True)
    for at in sorted(
        table.worded,
        key=lambda at: (loose(table.columns[at]) not in _UNIT_COLUMNS, (at - position) % len(table.columns)),
    ):
        cells = table.worded[at]
        if units := named_units(cells, kind):
            sure = loose(table.columns[at]).rstrip("0123456789") in _UNIT_COLUMNS or all(
                _is_said(cell, kind) for cell in cells if cell
            )
            return Said(units, f"the column {show(table.columns[at])}", sure, show(table.columns[at]) * sure)
    return _around(table, name, kind, len(table) if last_row is None else last_row + 1)


def _is_said(text: str, kind: Kind) -> bool:
    """Whether it gives a unit as such, and not as that of some figure."""
    return any(
        not one.start() or _SAYS.search(re.sub(r"[\w€$£]+ ?/$", "", text[: one.start()]))
        for _, one in _units(text, kind)
    )


def _around(table: InputTable, name: str, kind: Kind, end: int) -> Said | None:
    under = table.memo.kept(("under", end), lambda: table.cells(0)[end:] if end < len(table) else [])
    lines = [" ".join(row) for row in table.above]
    legend = [
        line for line in (*lines, *under) if loose(line.partition(":")[0]) == loose(name) and ":" in line
    ]
    if units := named_units([line.partition(":")[2] for line in legend], kind):
        return Said(units, "the legend", True)
    # A line that gives a figure, such as the plant's size or the total, is about something else.
    plain = [line for line in lines if not re.search(r"[)\]]\W*\d|\d ?[kM]?W", line)]
    said = [line for line in plain if _is_said(line, kind)] + [
        cell for row in table.above for cell in row if _POWER.fullmatch(cell) and not _has_figure(row, cell)
    ]
    if units := named_units(said, kind):
        return Said(units, "a line over the header", True)
    units = named_units([line for line in lines if not re.search(r"\d ?[kM]?W(?!h)", line)], kind)
    return Said(units, "a line over the header", False) if units else None


def _has_figure(row: Sequence[str], cell: str) -> bool:
    return bool(re.fullmatch(r"[\d., ]+", row[max(row.index(cell) - 1, 0)]))


def stated_zones(table: InputTable, position: int) -> list[tzinfo]:
    """The zones that the times may be in. Two where a name such as CET leaves summer time open."""
    own = [table.columns[position], *(cell for row in table.under for cell in row[position : position + 1])]
    own += [
        f"zone {cell}"
        for at, cells in table.worded.items()
        if "zone" in loose(table.columns[at])
        for cell in cells
    ]
    lines = [line for row in table.above if not re.search(r"\d:\d\d\W*[A-Z]{3}", line := "; ".join(row))]
    lines *= not names_local_time(table.columns[position])
    return next(filter(None, (zones_in("; ".join(texts)) for texts in (own, lines))), [])


def names_local_time(name: str) -> bool:
    return bool(re.search(r"(?i)lo[ck]al|ortszeit", name))


def names_an_end(name: str) -> bool:
    return bool(_END.search(spaced(name))) and not names_a_start(name)


def names_a_start(name: str) -> bool:
    return bool(_START.search(spaced(name)))


def says_ends(table: InputTable) -> bool:
    """A row that gives a date, such as the end of the export, is about something else."""
    rows = (row for row in table.above if not any(re.search(r"\d{4}", cell) or is_date(cell) for cell in row))
    return any(_ENDS_SAID.search(cell) and not names_a_start(cell) for row in rows for cell in row)
