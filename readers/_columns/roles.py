"""Which series of a meter's export are what it drew, and which what it fed in.

The exporter's description says so, or else the words in the names. No energy is counted twice: of a total, a
power and an energy only one is taken, and a part is not added to its whole.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from peerwatt.readers._columns.cells import Values, lenient
from peerwatt.readers._columns.parts import wholes
from peerwatt.readers._columns.units import ENERGIES, said_unit
from peerwatt.readers._tables.exporter import Exporter, fits
from peerwatt.readers._tables.selection import matching
from peerwatt.readers._tables.stamps import is_date, names_a_time, spaced
from peerwatt.readers._tables.stated import named_units
from peerwatt.readers._tables.table import InputTable
from peerwatt.readers._text import refusal
from peerwatt.schema._wording import listing, show

Side: TypeAlias = Literal["drawn", "fed"]
SIDES: tuple[Side, Side] = ("drawn", "fed")

_FED = re.compile(
    r"export|to.?grid|inje[ck]t|einspeis|eingespeist|feed|terug|produ[ckzt]|prodott|genera[tcd]|erzeug|immess|"
    r"solar|vertid|inyec|ertrag|yield|opwek|surplus|returned|received|oddan|(?<![a-z])pv|2[._]8[._]|^A-|^-A|^B\d$",
    re.IGNORECASE,
)
_DRAWN = re.compile(
    r"import|from.?grid|consu[mo]|consom|off-?take|bezug|bezogen|verbra?u|afname|levering|usage|load|f[oö]rbru|"
    r"kulutus|pob[oó]?r|purchas|prel|soutir|delivered|1[._]8[._]|\bhome\b|\bhouse\b|^A\+|^\+A|^E\d$",
    re.IGNORECASE,
)
_NEITHER = re.compile(
    r"cost|price|preis|kosten|prijs|prix|precio|[€$£%]|var(?:h|\b|$)|rea[ck]ti|blind|volt|temp|serial|co2|"
    r"(?:eur|usd|gbp|ct|p) ?/ ?[km]wh|number|mprn|mpan|\bean|nmi|(?<![a-z])id(?!e)|^[QK]\d$",
    re.IGNORECASE,
)
_PART = re.compile(
    r"(?i)self.?(?:cons|use|suff)|eigen|auto.?cons|dire[ck]t|(?<![a-z])rest|residual|anteil|batter"
)
_AT_THE_GRID = re.compile(r"(?i)import|export|grid|netz|bezug|einspeis|feed|inje[ck]t|purchas")
_OF_A_PLANT = re.compile(r"(?i)(?:\w+ )?(?:production|generation|injection|einspeisung|erzeugung)")
_LEAST_ID = 1e10


@dataclass(frozen=True)
class Role:
    side: Side
    series: str
    where: dict[str, str] = field(default_factory=dict)


def side_of(words: str) -> Side | None:
    if _NEITHER.search(words):
        return None
    return "fed" if _FED.search(words) else "drawn" if _DRAWN.search(words) else None


def find_roles(table: InputTable, notes: list[str], is_total: Callable[[int], bool]) -> list[Role]:
    """Raises if there are none, or if nothing tells several columns apart."""
    if table.exporter and (known := list(_described(table, table.exporter))):
        return known
    # Where a row of the file stands for many times, its other cells describe it.
    first = len(table.columns) - 1 if len({*table.row_numbers}) < len(table) else 0
    found = ((at, _readings(table, at)) for at in range(first, len(table.columns)))
    values = {at: column for at, column in found if column is not None}
    for at, name in enumerate(table.columns):
        if at not in values and side_of(name) and named_units([name], "power"):
            table.numbers(at, blank=np.nan, gaps=True)  # It raises for text.
            notes.append(f"{table.name}: {show(name)} holds no readings, and is not read")
    sides = {at: side for at in values if (side := side_of(table.columns[at]))}
    registers = list(_registers(table))
    if sides and not (registers and len(sides) == 1):
        return _by_names(table, sides, values, notes, is_total)
    at = next(iter(sides)) if sides else _only_column(table, values, notes, is_total)
    if registers:
        return [Role(side, table.columns[at], rows) for rows, side in registers]
    side = _hinted_side(table, at)
    what, other = ("draws", "fed") if side == "drawn" else ("feeds in", "drawn")
    name = show(table.columns[at])
    notes.append(
        f"{table.name}: {name} is taken for what the household {what}. If it is not, set {other} = {name}"
    )
    return [Role(side, table.columns[at])]


def _described(table: InputTable, exporter: Exporter) -> Iterator[Role]:
    names = [table.position(name) for name in exporter.names if table.has(name)]
    for side in SIDES:
        patterns: tuple[str, ...] = getattr(exporter, side)
        if not names:
            found = [at for at in range(len(table.columns)) if fits(patterns, table.labels(at))]
            if len(names_used := [table.columns[at] for at in found]) > len(set(names_used)):
                table.position(max(names_used, key=names_used.count))  # It asks which meter is meant.
            yield from (Role(side, table.columns[at]) for at in found)
            continue
        for pattern in patterns:
            if re.fullmatch(r"[^\W_]+", pattern) and matching(table, names[0], pattern):
                yield Role(side, pattern)  # One word for a day and a night register.
                continue
            rows = (
                row
                for at in names
                for cell, own in table.rows_by_cell(at).items()
                if fits([pattern], [cell])
                for row in own
            )
            yield from (
                Role(side, name) for name in dict.fromkeys(table.split[names[0]][row] for row in rows)
            )


def _readings(table: InputTable, position: int) -> Values | None:
    """None for a column that holds none."""
    name, first = table.columns[position], table.cells(position, 1)[0]
    timed = names_a_time(name) and not side_of(name) and not re.search(r"(?i)wh|kw", name)
    if not name or _NEITHER.search(name) or timed or (is_date(first, True) and not first.isdigit()):
        return None
    values = lenient(table, position)
    return values if (np.abs(values) < _LEAST_ID).any() else None


def _registers(table: InputTable) -> Iterator[tuple[dict[str, str], Side]]:
    """In a long table, the rows of each direction. Day and night registers share the word for theirs."""
    for at, cells in table.worded.items():
        sides = {side: [cell for cell in cells if side_of(cell) == side] for side in SIDES}
        if sides["drawn"] and len(cells) > 1:
            for side, own in sides.items():
                shared = (
                    [word for word in own[0].split() if all(word in one.split() for one in own)]
                    if own
                    else []
                )
                alone = shared and matching(table, at, " ".join(shared)) == {*own}
                yield from (
                    ({table.columns[at]: value}, side) for value in ([" ".join(shared)] if alone else own)
                )
            return


def _best_kind(
    table: InputTable, columns: Sequence[int], values: dict[int, Values], is_total: Callable[[int], bool]
) -> list[int]:
    """The energies of each period, or else the totals, or else the powers. Idle columns count last."""
    totals = any(map(is_total, columns))

    def rank(at: int) -> tuple[bool, bool, bool]:
        said = said_unit(table, at, "power")
        known = values[at][~np.isnan(values[at])]
        still = not (np.diff(known) if totals else known).any()
        return still, bool(said and said.units[0] not in ENERGIES), is_total(at)

    ranks = {at: rank(at) for at in columns}
    return [at for at in columns if ranks[at] == min(ranks.values())]


def _only_column(
    table: InputTable, values: dict[int, Values], notes: list[str], is_total: Callable[[int], bool]
) -> int:
    def having(pattern: str) -> list[int]:
        return [at for at in values if any(re.search(pattern, spaced(label)) for label in table.labels(at))]

    named = having(r"(?i)wh|kw|\bW\b") or having("(?i)val|vol|wert|m[eæä]ngd?|energ|quant") or list(values)
    best = _best_kind(table, named, values, is_total)
    if len(best) != 1:
        names = [show(table.columns[at]) for at in best]
        found = f"it could be {listing(names)}" if names else "none holds numbers"
        remedy = f"Name it with drawn = {names[0] if names else '…'}, and any feed-in with fed"
        raise refusal(table.file, f"it is not clear which column is the household's use: {found}", remedy)
    return best[0]


def _hinted_side(table: InputTable, position: int) -> Side:
    """By a word that all rows share, or by a cell over the header that names a plant."""
    words = [side_of(cells[0]) for cells in table.worded.values() if len(cells) == 1]
    cells = (*table.labels(position), *(cell for row in table.above for cell in row))
    return (
        "fed"
        if ("fed" in words and "drawn" not in words) or any(map(_OF_A_PLANT.fullmatch, cells))
        else "drawn"
    )


def _by_names(
    table: InputTable,
    sides: dict[int, Side],
    values: dict[int, Values],
    notes: list[str],
    is_total: Callable[[int], bool],
) -> list[Role]:
    names = table.columns
    plain = {at: side for at, side in sides.items() if not _PART.search(names[at])}
    sides = {at: side for at, side in sides.items() if at in plain or side not in plain.values()}
    metered = {at: side for at, side in sides.items() if _AT_THE_GRID.search(names[at])}
    within = {side for at, side in sides.items() if at not in metered}
    if (
        len({*metered.values()}) == len(within) == 2
    ):  # An inverter's portal gives the site's flows beside the meter's.
        sides = metered
    roles = []
    for side in SIDES:
        own = _best_kind(table, [at for at in sides if sides[at] == side], values, is_total)
        kept = [at for at in own if not _is_part(table, at, own, values, is_total(at))]
        roles += [Role(side, names[at]) for at in kept]
        shown = " and ".join(show(names[at]) for at in kept)
        others = [
            at
            for at in values
            if side_of(names[at]) == side and at not in kept and np.nan_to_num(values[at]).any()
        ]
        if len(kept) > 1 or others:
            what = f"{shown} {'are added up as' if len(kept) > 1 else 'alone is taken for'} what is {side}"
            left = f", and not {listing([show(names[at]) for at in others], 4)}" * bool(others)
            notes.append(f"{table.name}: {what}{left}. If that is wrong, name the columns with {side}")
    found = {role.side for role in roles}
    unplaced = [at for at in values if not side_of(names[at])]
    unplaced = [at for at in unplaced if "drawn" not in found or named_units([names[at]], "power")]
    if unplaced and len(found) == 1:
        left = listing([show(names[at]) for at in unplaced], 4)
        notes.append(f"{table.name}: {left} says no direction, and is not read. To read it, set drawn or fed")
    return roles


def _is_part(
    table: InputTable, at: int, alike: Sequence[int], values: dict[int, Values], total: bool
) -> bool:
    """By a sum, or by never passing another column that it often equals. Of two copies, the later."""
    if wholes(table).get(at, set()) & {*alike}:
        return True
    own = np.nan_to_num(values[at])
    for other in (one for one in alike if one != at and not total):
        theirs = np.nan_to_num(values[other])
        copy, meets = (own == theirs).all(), np.count_nonzero((own == theirs) & (own > 0))
        if (own <= theirs).all() and np.ptp(theirs) > 0 and (at > other if copy else meets > len(own) / 10):
            return True
    return False
