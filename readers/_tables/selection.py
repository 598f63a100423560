"""The key `where`: it picks rows by their cells, and columns by the cells of a header of several rows."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping

from peerwatt.readers._tables.stamps import is_date, names_a_time
from peerwatt.readers._tables.table import InputTable
from peerwatt.readers._tables.zones import Integers
from peerwatt.readers._text import loose
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing, show

_FIGURE_OR_HOURS = re.compile(r"[-+]?\d{0,5}([.,]\d+)*|\d\d?\D{1,3}\d\d?(\D.*)?|(?i:h|he|q)? ?\d\d?[h*AB]?")
_MOST_COLUMNS = 100


def where(table: InputTable, wanted: Mapping[str, str]) -> InputTable:
    """Those whose cell is the value or, if there is none, has its words. It takes time for those alone."""
    of_rows = {}
    for key, value in wanted.items():
        if columns := _columns(table, key, value):
            table = table.narrowed(columns)
        else:
            of_rows[key] = value
    picks = [(at := table.position(key), _cells(table, at, value)) for key, value in of_rows.items()]
    if not picks:
        return table
    picks.sort(key=lambda pick: sum(len(table.rows_by_cell(pick[0])[cell]) for cell in pick[1]))
    (first, cells), *others = picks
    rows = sorted(row for cell in cells for row in table.rows_by_cell(first)[cell])
    for at, cells in others:
        rows = [row for row in rows if table.split[at][row].rstrip("\ufdd0") in cells]
    if not rows:
        raise InputError(Problem(table.file, "", "no row has all that `where` asks for", "Ask for less"))
    return table.part(rows)


def rows_left_out(table: InputTable, wanted: Mapping[str, str]) -> Iterator[str]:
    """Notes for a household's file, whose other rows are likely its other registers."""
    for key, value in wanted.items():
        if table.has(key) and not _columns(table, key, value):
            picked = matching(table, at := table.position(key), value)
            if left := [show(bare(cell)) for cell in table.rows_by_cell(at) if cell and cell not in picked]:
                yield (
                    f"{table.name}: the rows with {listing(left, 4)} under {show(key)} are not read. "
                    "If they are this household's too, describe the file and set exporter"
                )


def matching(table: InputTable, position: int, value: str) -> set[str]:
    """The cells of a column that a value picks."""
    return _picked(
        table.memo.kept(("words", position), lambda: _by_words(table.rows_by_cell(position))), value
    )


def _cells(table: InputTable, position: int, value: str) -> set[str]:
    if cells := matching(table, position, value):
        return cells
    known = listing([show(bare(cell)) for cell in table.rows_by_cell(position) if cell])
    place = f"column {show(table.columns[position])}"
    raise InputError(Problem(table.file, place, f"no row has {show(value)}", f"Use one of {known}"))


def _columns(table: InputTable, key: str, value: str) -> list[int]:
    for at, row in enumerate(table.stacked if len(table.stacked) > 1 else ()):
        if loose(table.row_label(at)) == loose(key):
            cells = _picked(table.memo.kept(("labels", at), lambda: _by_words(row[1:])), value)  # noqa: B023
            if cells:
                return [column for column, cell in enumerate(row) if not (column and cell) or cell in cells]
    return []


def _by_words(cells: Iterable[str]) -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for cell in cells:
        found.setdefault(_words(cell), set()).add(cell)
    return found


def _picked(cells: dict[str, set[str]], value: str) -> set[str]:
    """Of cells with the same words, such as `A+` and `A-`, the one that is spelled like the value."""
    words = _words(value)
    alike = cells.get(words) or {cell for own, some in cells.items() if words in own for cell in some}
    signs = _signs(value)
    return {cell for cell in alike if _signs(cell) == signs} or alike if signs else alike


def _words(cell: str) -> str:
    return " ".join(["", *re.findall(r"[^\W_]+", cell.casefold()), ""])


def _signs(cell: str) -> list[str]:
    return re.findall(r"(?<![^\W_])[-+](?=[^\W_])|(?<=[^\W_])[-+](?![^\W_])", cell)


def bare(cell: str) -> str:
    """Without the `="…"` that keeps a spreadsheet from rounding a long number."""
    return cell.strip('="')


def telling_apart(table: InputTable, rows: Integers, instants: Integers, one: int, other: int) -> str:
    """The remedy for two rows of the same time, if a column of words or ids tells them apart.

    It never picks by a time or a reading. Of `Offtake Day` and `Offtake Night` it offers the shared word.
    """
    time_of, offers = dict(zip(rows.tolist(), instants.tolist(), strict=True)), []
    for at, name in enumerate(table.columns[:_MOST_COLUMNS]):
        cells = table.cells(at, max(one, other) + 1)
        own, theirs = sorted((cells[one], cells[other]), key=cells.index)
        if not name or own == theirs or not (cell := bare(own)) or names_a_time(name) or is_date(cell, True):
            continue
        for value in [] if _FIGURE_OR_HOURS.fullmatch(cell) else [cell, *cell.split()]:
            picked = matching(table, at, value)
            times = {time_of[row] for key in picked for row in table.rows_by_cell(at)[key] if row in time_of}
            if theirs not in picked and len(times) > 1:
                offers.append((len(times), f"{show(name)} = {json.dumps(value, ensure_ascii=False)}"))
    best = max(offers, key=lambda offer: offer[0], default=None)
    return f"Pick the rows with a key such as where = {{ {best[1]} }}" if best else ""
