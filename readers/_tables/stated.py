"""What a file says about itself: a column's unit, the zone of its times, and whether they are ends.

Each is either stated, and then used, or only hinted at, and then the reader stops and asks.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Literal, NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

from peerwatt.readers._tables.table import InputTable, loose

Kind: TypeAlias = Literal["power", "price", "other"]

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
)
_POWER = re.compile(
    r"(?<![a-z/])(?P<prefix>k|m|kilo|mega)?(?P<base>w|var|watts?)(?P<hours>[ -]?hours?|h)?(?![a-z]|/m|\d)",
    re.IGNORECASE,
)
_PER = re.compile(r"(?<![a-z])(?:per)?([km])wh(?![a-z])", re.IGNORECASE)
_CENTS = re.compile(
    r"¢|(?<![a-z])(?:(?:euro?)?(?:cts?|cents?|centimes)|pence|öre|øre|rp|[cp]€?(?=\s*(?:/|_?per)))(?![a-z])",
    re.I,
)
_SAYS = re.compile(rf"(?<![a-z])(?:in|en|{'|'.join(_UNIT_COLUMNS)})\W+$|[(\[]\s*$", re.IGNORECASE)
_ZONE = re.compile(
    r"(?<![A-Za-z])(?:(?:UTC|utc|GMT|gmt)(?: ?([+-])(\d\d?)(?::?(\d\d))?)?"
    r"|AEST|(?:CE|ME|EE|WE)S?[TZ])(?![A-Za-z])"
)
_REGIONS = {"CE": "Europe/Brussels", "ME": "Europe/Berlin", "EE": "Europe/Athens", "WE": "Europe/Lisbon"}
_ZONE_NAME = re.compile(r"\b(?:Europe|America|Asia|Australia|Africa|Pacific|Atlantic)/[A-Za-z_/-]+")
_END = re.compile(
    r"(?<![a-z])(?:end(?:ing|e|zeit|time|date)?|bis|until|till|to|tot|einde|fin|fine|hasta)(?![a-z])", re.I
)
_START = re.compile(
    r"(?<![a-z])(?:start\w*|begin\w*|from|von|ab|van|d[ée]but|inizio|inicio|desde)(?![a-z])", re.IGNORECASE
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


def _spaced(name: str) -> str:
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)


def _units(text: str, kind: Kind) -> Iterator[tuple[str, re.Match[str]]]:
    if kind == "price":
        if cents := _CENTS.search(text):
            yield "cents", cents
        else:
            yield from ((f"per_{'k' if one[1] in 'kK' else 'M'}Wh", one) for one in _PER.finditer(text))
    elif kind == "power":
        for one in _POWER.finditer(text):
            prefix = {"k": "k", "m": "M"}.get((one["prefix"] or " ")[0].casefold(), "")
            yield f"{prefix}W{'h' * bool(one['hours'])}", one


def _named(texts: Sequence[str], kind: Kind) -> tuple[str, ...]:
    return tuple(dict.fromkeys(unit for text in texts for unit, _ in _units(_spaced(text), kind)))


def stated_unit(table: InputTable, position: int, kind: Kind, body: Sequence[int]) -> Said | None:
    """The nearest word counts: the header, a row of units, a column of them, and then lines over or under."""
    name = table.columns[position]
    if units := _named([name], kind):
        # A lone w, as in `roof_w`, may as well be the west.
        doubtful = re.search(r"(?<![a-zA-Z(\[])w(?![a-zA-Z])", name) and not re.search(
            "(?i)pow|watt|leist", name
        )
        return Said(units, "its name", not (doubtful and units == ("W",)))
    if body[0] and (units := _named(table.cells(position, body[0]), kind)):
        return Said(units, "the row under the header", True)
    for at in sorted(
        table.worded,
        key=lambda at: (loose(table.columns[at]) not in _UNIT_COLUMNS, (at - position) % len(table.columns)),
    ):
        cells = table.worded[at]
        if units := _named(cells, kind):
            sure = loose(table.columns[at]).rstrip("0123456789") in _UNIT_COLUMNS or all(
                _is_said(cell, kind) for cell in cells if cell
            )
            return Said(units, f'the column "{table.columns[at]}"', sure)
    return _around(table, name, kind, body)


def _is_said(text: str, kind: Kind) -> bool:
    """Whether it gives a unit as such, and not as that of some figure."""
    return any(
        not one.start() or _SAYS.search(re.sub(r"[\w€$£]+ ?/$", "", text[: one.start()]))
        for _, one in _units(text, kind)
    )


def _around(table: InputTable, name: str, kind: Kind, body: Sequence[int]) -> Said | None:
    under = table.cells(0)[body[-1] + 1 :] if body[-1] + 1 < len(table) else []
    lines = [" ".join(row) for row in table.above]
    legend = [
        line for line in (*lines, *under) if loose(line.partition(":")[0]) == loose(name) and ":" in line
    ]
    if units := _named([line.partition(":")[2] for line in legend], kind):
        return Said(units, "the legend", True)
    # A line that gives a figure, such as the plant's size or the total, is about something else.
    plain = [line for line in lines if not re.search(r"[)\]]\W*\d|\d ?[kM]?W", line)]
    said = [line for line in plain if _is_said(line, kind)] + [
        cell for row in table.above for cell in row if _POWER.fullmatch(cell) and not _has_figure(row, cell)
    ]
    if units := _named(said, kind):
        return Said(units, "a line over the header", True)
    units = _named([line for line in lines if not re.search(r"\d ?[kM]?W(?!h)", line)], kind)
    return Said(units, "a line over the header", False) if units else None


def _has_figure(row: Sequence[str], cell: str) -> bool:
    return bool(re.fullmatch(r"[\d., ]+", row[max(row.index(cell) - 1, 0)]))


def stated_zones(table: InputTable, position: int, body_from: int) -> list[tzinfo]:
    """The zones that the times may be in. Two where a name such as CET leaves summer time open."""
    own = [table.columns[position], *table.cells(position, body_from)[:body_from]]
    own += [
        cell for at, cells in table.worded.items() if "zone" in loose(table.columns[at]) for cell in cells
    ]
    lines = [line for row in table.above if not re.search(r"\d:\d\d\W*[A-Z]{3}", line := " ".join(row))]
    return next(filter(None, (zones_in(" ".join(texts)) for texts in (own, lines))), [])


def zones_in(text: str) -> list[tzinfo]:
    if name := _ZONE_NAME.search(text):
        with suppress(KeyError, ValueError, OSError):
            return [ZoneInfo(name[0])]
    found = list(_ZONE.finditer(text))
    if not found:
        return []
    word, sign, hours, minutes = found[0][0], *found[0].groups()
    if region := _REGIONS.get(word[:2]):
        winter = {"CE": 1, "ME": 1, "EE": 2, "WE": 0}[word[:2]]
        both = len({one[0] for one in found if one[0][:2] == word[:2]}) > 1 or "S" in word
        return [ZoneInfo(region), *([] if both else [timezone(timedelta(hours=winter))])]
    if word == "AEST":
        return [ZoneInfo("Australia/Sydney") if "AEDT" in text else timezone(timedelta(hours=10))]
    if "BST" in text:
        return [ZoneInfo("Europe/London")]
    shift = timedelta(hours=int(hours or 0) % 24, minutes=int(minutes or 0))
    return [timezone(-shift if sign == "-" else shift) if sign else UTC]


def names_an_end(name: str) -> bool:
    return bool(_END.search(_spaced(name))) and not names_a_start(name)


def names_a_start(name: str) -> bool:
    return bool(_START.search(_spaced(name)))


def says_ends(table: InputTable) -> bool:
    return any(_ENDS_SAID.search(cell) and not names_a_start(cell) for row in table.above for cell in row)
