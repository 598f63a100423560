"""Finds the table in a file: its sheet or delimiter, and its header under any title rows.

Each way to read the file is tried on its first rows. The header is the first row that holds the most of the
names that the caller looks for, so nothing is guessed from the look of the data.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import TypeAlias

from peerwatt.readers._tables.nem12 import is_nem12, read_nem12
from peerwatt.readers._tables.numbers import Mark
from peerwatt.readers._tables.stamps import clock_columns, parse_stamp
from peerwatt.readers._tables.table import EXACT, SEPARATOR, InputTable, loose
from peerwatt.readers._text import decode, read_bytes, refusal
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing, show

Row: TypeAlias = tuple[int, list[str]]

_DELIMITERS = ";\t,|"
_HEAD_ROWS = 100  # More find a header under a longer preamble, and take longer.
_CHUNK_ROWS = 500  # More read faster, and take memory.
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class _Reading:
    """One way to read the file: a delimiter or a sheet."""

    way: str
    header: Row
    rest: Iterator[Row]
    matches: float
    above: list[list[str]]

    @property
    def width(self) -> int:
        return len(self.header[1])


def read_table(
    path: Path,
    *,
    expect: Sequence[str] = (),
    hints: Iterable[str] = (),
    weak_hints: Iterable[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Mark | None = None,
    timed: bool = False,
) -> InputTable:
    """`expect` names the columns that must be there, and `hints` others that mark the header.

    `weak_hints` only break ties, since title rows hold them too. A `timed` table may be a meter's export in
    NEM12, and a row of it with too many cells is a fault only if it is used.
    """
    data = read_bytes(path)
    names = dict.fromkeys(map(loose, weak_hints), 0.01) | dict.fromkeys(map(loose, (*expect, *hints)), 1.0)
    notes: list[str] = []
    if is_sheet := data.startswith(_WORKBOOK_MARKS):
        reading = _best_sheet(data, path, sheet, names)
    else:
        text = decode(data, path, encoding=encoding, notes=notes)
        if timed and is_nem12(text):
            return read_nem12(text, path)
        reading = _best_delimiter(text, path, names)
        del text
    del data
    if reading is None:
        raise refusal(path, "is empty", "It needs a row of column names, and rows of values under it")
    torn: dict[int, Problem] = {}
    packed, row_numbers = _pack(reading, path, torn)
    if torn and (not timed or len(torn) > len(row_numbers) / 2):
        raise InputError(next(iter(torn.values())))
    table = InputTable(
        file=f"{path} (sheet {show(reading.way)})" if is_sheet else str(path),
        columns=tuple(name.removesuffix(EXACT) for name in reading.header[1]),
        packed=packed,
        row_numbers=row_numbers,
        delimiter="" if is_sheet or reading.width == 1 else reading.way,
        decimal=decimal,
        is_sheet=is_sheet,
        notes=notes,
        above=reading.above,
        torn=torn,
    )
    if missing := [show(name) for name in expect if not table.has(name)]:
        found = listing([show(column) for column in table.columns if column])
        message = f"the header has no column {listing(missing)}"
        raise InputError(
            Problem(table.file, f"row {reading.header[0]}", message, f"Add or rename: it has {found}")
        )
    return table


def _best_sheet(data: bytes, path: Path, sheet: str | None, names: dict[str, float]) -> _Reading | None:
    from peerwatt.readers._tables.sheets import Workbook

    book = Workbook(data, path)
    readings = [found for name in book.names(sheet) if (found := _find_header(name, book.rows(name), names))]
    most = max((reading.matches for reading in readings), default=0)
    best = [reading for reading in readings if reading.matches == most]
    if len(best) > 1 and (most or not names):
        sheets = listing([show(reading.way) for reading in best])
        raise refusal(path, f"the table could be on any of the sheets {sheets}", 'Name one with sheet = "…"')
    return best[0] if best else None


def _best_delimiter(text: str, path: Path, names: dict[str, float]) -> _Reading | None:
    readings = [found for way in _DELIMITERS if (found := _find_header(way, _split(text, way, path), names))]
    return max(readings, key=lambda reading: (reading.matches, reading.width), default=None)


def _split(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and max(cell.count(delimiter) * ("\n" in cell) for cell in cells) > 1:
                raise csv.Error("a quotation mark opens a cell that swallows the rows after it")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        remedy = "Close or remove the quotation mark"
        raise InputError(Problem(str(path), f"row {number}", str(error), remedy)) from None


def _filled(rows: Iterator[Row]) -> Iterator[Row]:
    for number, cells in rows:
        stripped = list(map(str.strip, cells))
        if any(stripped):
            yield number, stripped


def _find_header(way: str, rows: Iterator[Row], names: dict[str, float]) -> _Reading | None:
    rest = _filled(rows)
    head: list[Row] = []
    try:
        for row in islice(rest, _HEAD_ROWS):
            head.append(row)
    except InputError as error:
        if not head:
            raise
        # Under a wrong delimiter quotes go astray. The fault counts only if this reading is chosen.
        rest = _failing(error)
    if not head:
        return None
    matches = [sum(names.get(key, 0) for key in set(map(loose, cells))) if names else 0 for _, cells in head]
    if names:  # The header of one row a day may hold nothing but times.
        matches = [
            match + 0.5 * bool(clock_columns(cells)) for match, (_, cells) in zip(matches, head, strict=True)
        ]
    filled = [sum(map(bool, cells)) for _, cells in head]
    if any(matches):
        at = max(range(len(head)), key=lambda row: (matches[row], filled[row] > 1))
        at = at if matches[at] >= 0.5 else _over_the_data(head, at)
    else:
        at = max(range(len(head)), key=lambda row: _words(head[row][1]))
        at = _over_the_data(head, at) if names else at
    return _Reading(
        way, head[at], chain(head[at + 1 :], rest), matches[at], [cells for _, cells in head[:at]]
    )


def _over_the_data(head: list[Row], otherwise: int) -> int:
    """With no name to go by: the row of words just over the first two rows that are alike and hold dates."""
    for at in range(1, len(head) - 1):
        over, first, second = (cells for _, cells in head[at - 1 : at + 2])
        if (
            len(over) >= len(first) == len(second) > 1
            and not _is_dated(over)
            and _is_dated(first)
            and _is_dated(second)
        ):
            is_units = at > 1 and len(head[at - 2][1]) == len(over) and at - 2 == otherwise
            return otherwise if is_units else at - 1
    return otherwise


def _is_dated(cells: list[str]) -> bool:
    return any(
        not cell.isdigit() and (parse_stamp(cell) or parse_stamp(cell, day_first=False))
        for cell in cells[:10]
    )


def _words(cells: list[str]) -> int:
    return sum(cell[:1].isalpha() for cell in cells)


def _failing(error: InputError) -> Iterator[Row]:
    raise error
    yield


def _pack(reading: _Reading, path: Path, torn: dict[int, Problem]) -> tuple[list[str], list[int]]:
    chunks: list[list[str]] = [[] for _ in range(reading.width)]
    row_numbers: list[int] = []
    rows = _data(reading, path, torn)
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        row_numbers.extend(number for number, _ in chunk)
        columns = zip_longest(*(cells for _, cells in chunk), fillvalue="")
        for pieces in chunks:
            pieces.append(SEPARATOR.join(next(columns, [""] * len(chunk))))
    return [SEPARATOR.join(chunks.pop(0)) for _ in range(reading.width)], row_numbers


def _data(reading: _Reading, path: Path, torn: dict[int, Problem]) -> Iterator[Row]:
    """The rows under the header, less comments and the header's repeats in files that were joined."""
    for number, cells in reading.rest:
        if cells == reading.header[1] or cells[0].startswith(("# ", "```")):
            continue
        if any(cells[reading.width :]):
            message = f"has {len(cells)} cells, but the header in row {reading.header[0]} has {reading.width}"
            remedy = f"Name every column, and put quotes round a cell that holds {show(reading.way)}"
            torn[number] = Problem(str(path), f"row {number}", message, remedy)
        yield number, cells
