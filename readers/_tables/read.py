"""Finds the table in a file: its sheet or delimiter, and its header under any title rows.

Each way to read the file is tried on its first rows, and the one with the best header is taken.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import TypeAlias

from peerwatt.readers._tables.exporter import Exporter
from peerwatt.readers._tables.green_button import is_xml, read_green_button
from peerwatt.readers._tables.header import find_header, recognise, rows_under
from peerwatt.readers._tables.layouts import by_column
from peerwatt.readers._tables.nem12 import is_nem12, read_nem12
from peerwatt.readers._tables.numbers import Mark
from peerwatt.readers._tables.table import EXACT, SEPARATOR, InputTable
from peerwatt.readers._text import decode, loose, read_bytes, refusal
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


@dataclass(frozen=True)
class _Sought:
    """What marks the header."""

    names: dict[str, float]
    exporters: Sequence[Exporter]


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
    exporters: Sequence[Exporter] | Exporter = (),
) -> InputTable:
    """`expect` names the columns that must be there, and `hints` others that mark the header.

    `weak_hints` only break ties, since title rows hold them too. A `timed` table may be a meter's export in
    NEM12 or XML, and a row of it with too many cells is a fault only if it is used. It is recognised as the
    work of one of `exporters`, or taken for that of the single one.
    """
    data, hints = read_bytes(path), tuple(hints)
    names = dict.fromkeys(map(loose, weak_hints), 0.01) | dict.fromkeys(map(loose, (*expect, *hints)), 1.0)
    named = exporters if isinstance(exporters, Exporter) else None
    sought = _Sought(names, [exporters] if isinstance(exporters, Exporter) else exporters)
    notes: list[str] = []
    if is_sheet := data.startswith(_WORKBOOK_MARKS):
        reading = _best_sheet(data, path, sheet, sought)
    else:
        text = decode(data, path, encoding=encoding, notes=notes)
        if timed and (is_xml(text) or is_nem12(text)):
            table = read_green_button(text, path) if is_xml(text) else read_nem12(text, path)
            return replace(table, exporter=named or table.exporter, decimal=decimal)
        reading = _best_delimiter(text, path, sought)
        del text
    del data
    if reading is None:
        raise refusal(path, "is empty", "It needs a row of column names, and rows of values under it")
    reading, under = _without_labels(reading) if timed else (reading, [])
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
        under=under,
        torn=torn,
        exporter=named or recognise([reading.header[1], *under], sought.exporters),
    )
    if missing := [show(name) for name in expect if not table.has(name)]:
        found = listing([show(column) for column in table.columns if column])
        message = f"the header has no column {listing(missing)}"
        raise InputError(
            Problem(table.file, f"row {reading.header[0]}", message, f"Add or rename: it has {found}")
        )
    if table.exporter is None:
        table = replace(table, exporter=recognise(table.stacked, sought.exporters))
    return by_column(table, hints) if timed else table


def _without_labels(reading: _Reading) -> tuple[_Reading, list[list[str]]]:
    head, rest = _head(reading.rest)
    count = rows_under(reading.header[1], [cells for _, cells in head])
    return replace(reading, rest=chain(head[count:], rest)), [cells for _, cells in head[:count]]


def _best_sheet(data: bytes, path: Path, sheet: str | None, sought: _Sought) -> _Reading | None:
    from peerwatt.readers._tables.sheets import Workbook

    book = Workbook(data, path)
    readings = [found for name in book.names(sheet) if (found := _find_header(name, book.rows(name), sought))]
    most = max((reading.matches for reading in readings), default=0)
    best = [reading for reading in readings if reading.matches == most]
    if len(best) > 1 and (most or not sought.names):
        sheets = listing([show(reading.way) for reading in best])
        raise refusal(path, f"the table could be on any of the sheets {sheets}", 'Name one with sheet = "…"')
    return best[0] if best else None


def _best_delimiter(text: str, path: Path, sought: _Sought) -> _Reading | None:
    readings = [found for way in _DELIMITERS if (found := _find_header(way, _split(text, way, path), sought))]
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


def _head(rows: Iterator[Row]) -> tuple[list[Row], Iterator[Row]]:
    head: list[Row] = []
    try:
        for row in islice(rows, _HEAD_ROWS):
            head.append(row)
    except InputError as error:
        if not head:
            raise
        # Under a wrong delimiter quotes go astray. The fault counts only if this reading is chosen.
        return head, _failing(error)
    return head, rows


def _find_header(way: str, rows: Iterator[Row], sought: _Sought) -> _Reading | None:
    head, rest = _head(_filled(rows))
    if not head:
        return None
    cells = [cells for _, cells in head]
    at, matches = find_header(cells, sought.names, sought.exporters)
    return _Reading(way, head[at], chain(head[at + 1 :], rest), matches, cells[:at])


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
