"""A table of text cells that knows where in its file each one stands."""

import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from peerwatt.readers._tables.numbers import Mark, is_ambiguous, parse_number, proven_marks
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import show, suggest

SEPARATOR = "\0"
EXACT = "\ufdd0"
"""Ends a sheet's true number with three decimals, so that 1.234 is not taken for thousands."""
FILL = 'Fill it in, or set fill = "zero" or "linear"'
_REPORTED = 10
_WITNESSES = 200  # Cells or columns that are sampled. More guess a format more surely, and take longer.
_PLAIN = {".": re.compile(r"[0-9.eE+\-\0]*"), ",": re.compile(r"[0-9,eE+\-\0]*")}
_MISSING = frozenset(("", "nan", "n/a", "na", "#n/a", "#nv", "null", "none", "n/e", "-", "--", "–", "?"))
_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "1", "1.0", "on", "wahr", "vrai", "verdadero", "vero"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "f", "0", "0.0", "off", "falsch", "faux", "falso"), False)


def loose(name: str) -> str:
    """A header without its letter case, spaces and joining marks."""
    return re.sub(r"^#|[\s_.\-\ufeff\u200b\ufdd0]", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class InputTable:
    """Reading cells raises one `InputError` for all the bad ones. Rows count from 0, under the header."""

    file: str
    columns: tuple[str, ...]
    packed: Sequence[str]
    """Each column's cells joined by `SEPARATOR`. That takes a tenth of the memory of a string a cell."""
    row_numbers: Sequence[int]
    """Each row's number in the file, as an editor shows it."""
    delimiter: str
    """Empty for a spreadsheet and for a single column."""
    decimal: Mark | None = None
    """The decimal mark, if the user stated it."""
    is_sheet: bool = False
    notes: list[str] = field(default_factory=list)
    """What the reader had to assume."""
    above: Sequence[Sequence[str]] = ()
    """The rows over the header."""
    torn: Mapping[int, Problem] = field(default_factory=dict)
    """By number in the file, the rows with too many cells. They are a fault only where they are read."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    def has(self, name: str) -> bool:
        return loose(name) in self._positions

    def unknown_columns(self, known: Iterable[str]) -> list[str]:
        names = set(map(loose, known))
        return [column for column in self.columns if column and loose(column) not in names]

    def problem(self, row: int, column: str, message: str, remedy: str = "") -> Problem:
        return Problem(self.file, f"row {self.row_numbers[row]}, column {show(column)}", message, remedy)

    def refuse(self, column: str, faults: Sequence[tuple[int, str, str]]) -> None:
        """Raise for a column's faults (row, message, remedy), if it has any."""
        problems = [self.problem(row, column, message, remedy) for row, message, remedy in faults[:_REPORTED]]
        if len(faults) > _REPORTED:
            more = f"{len(faults) - _REPORTED} more rows have faults"
            problems.append(Problem(self.file, f"column {show(column)}", more, "Mend them likewise"))
        if problems:
            raise InputError(problems)

    def position(self, name: str) -> int:
        found = self._positions.get(loose(name), [])
        if len(found) > 1:
            found = [position for position in found if self.columns[position] == name] or found
        if not found:
            remedy = suggest(name, filter(None, self.columns))
            raise InputError(Problem(self.file, "", f"there is no column {show(name)}", remedy))
        if len(found) > 1:
            both = f"columns {found[0] + 1} and {found[1] + 1} are both named {show(name)}"
            raise InputError(Problem(self.file, "", both, "Rename or remove one"))
        return found[0]

    def cells(self, position: int, first: int | None = None) -> list[str]:
        """A column by position, or only its `first` cells."""
        return self._unpack(position, first, "")

    def texts(self, name: str) -> list[str]:
        return self.cells(self.position(name))

    def flags(self, name: str, *, blank: bool | None = None) -> list[bool]:
        if blank is not None and not self.has(name):
            return [blank] * len(self)
        cells = self.texts(name)
        values = [_FLAGS.get(cell.casefold()) if cell else blank for cell in cells]
        bad = [row for row, value in enumerate(values) if value is None]
        self.refuse(name, [(row, _not_a(cells[row], "truth value"), "Write true or false") for row in bad])
        return [bool(value) for value in values]

    def numbers(
        self,
        name: str,
        *,
        blank: float | None = None,
        rows: Sequence[int] | None = None,
        gaps: bool = False,
        lenient: bool = False,
    ) -> NDArray[np.float64]:
        """A column's values, or those of some `rows`. An empty cell is a fault unless `blank` is given.

        With `gaps`, words such as NaN count as empty. If `lenient`, every fault is NaN.
        """
        rows = range(len(self)) if rows is None else rows
        if blank is not None and not self.has(name):
            return np.full(len(rows), blank)
        column = self._unpack(self.position(name), None, "0")
        cells = column[rows.start : rows.stop] if isinstance(rows, range) else [column[row] for row in rows]
        if self.torn and (
            torn := [self.torn[n] for n in map(self.row_numbers.__getitem__, rows) if n in self.torn]
        ):
            if not lenient:
                raise InputError(torn[:_REPORTED])
            cells = ["" if self.row_numbers[row] in self.torn else column[row] for row in rows]
        mark = self._mark(column)
        if mark and (plain := _plain(cells, mark)) is not None:
            return plain
        absent = _MISSING if gaps else ("",)
        values = [blank if cell.casefold() in absent else self._number(cell, mark) for cell in cells]
        bad = [row for row, value in zip(rows, values, strict=True) if value is None and not lenient]
        self.refuse(name, [(row, *_diagnose(column[row], mark, gaps)) for row in bad])
        return np.array(values, dtype=float)

    def distinct(self, position: int, most: int) -> list[str] | None:
        """A column's different cells, unless there are more than so many."""
        if len(set(self.cells(position, 20 * most))) > most:
            return None
        found = list(dict.fromkeys(self.cells(position)))
        return found if len(found) <= most else None

    @cached_property
    def worded(self) -> dict[int, list[str]]:
        """The columns that hold a few different words, such as units or registers, each with its words."""
        probed = (
            at
            for at in range(min(len(self.columns), _WITNESSES))
            if all(re.search(r"[^\W\d]", cell) for cell in self.cells(at, 3)[1:] or self.cells(at, 1))
        )
        return {at: cells for at in probed if (cells := self.distinct(at, _REPORTED))}

    def part(self, rows: Sequence[int]) -> "InputTable":
        packed = [SEPARATOR.join([cells[row] for row in rows]) for cells in self._split]
        return replace(self, packed=packed, row_numbers=[self.row_numbers[row] for row in rows])

    @cached_property
    def _split(self) -> list[list[str]]:
        """Only a table that is taken apart, meter by meter, holds a string a cell."""
        return [list(map(sys.intern, column.split(SEPARATOR))) for column in self.packed]

    def rows_by_cell(self, position: int) -> dict[str, list[int]]:
        if position not in self._groups:
            groups = self._groups[position] = {}
            for row, cell in enumerate(self.cells(position)):
                groups.setdefault(cell, []).append(row)
        return self._groups[position]

    @cached_property
    def _groups(self) -> dict[int, dict[str, list[int]]]:
        return {}

    def _unpack(self, position: int, first: int | None, exact: str) -> list[str]:
        cells = self.packed[position].replace(EXACT, exact).split(SEPARATOR, first or -1)
        return cells[:first] if len(self) else []

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            if column:
                positions.setdefault(loose(column), []).append(position)
        return positions

    @cached_property
    def _marks_elsewhere(self) -> set[Mark]:
        if self.delimiter in (",", "") and not any("," in column for column in self.packed):
            return {"."}
        columns = (self._unpack(at, _WITNESSES, "0") for at in range(len(self.columns)))
        return proven_marks(cell for column in columns for cell in column)

    def _mark(self, column: list[str]) -> Mark | None:
        """A column's decimal mark: as stated, else as its cells prove, else as the other columns' do."""
        text = "".join(column)
        if self.decimal:
            return self.decimal
        if "," not in text and self.delimiter in (",", ""):
            # Here a point is the rule, and only other columns' decimal commas cast doubt on 1.234.
            return None if self._marks_elsewhere == {","} else "."
        marks = proven_marks(column[:_WITNESSES]) or proven_marks(column) or self._marks_elsewhere
        if self.is_sheet and "," in marks:
            return ","
        if len(marks) == 1:
            return next(iter(marks))
        return "," if not marks and self.delimiter == ";" and "." not in text else None

    def _number(self, cell: str, mark: Mark | None) -> float | None:
        value = parse_number(cell, mark) if mark else None
        # A sheet's true numbers arrive with a point, whatever its cells of text use.
        if value is None and (mark is None or self.is_sheet) and not is_ambiguous(cell):
            value = parse_number(cell, ".")
            return parse_number(cell, ",") if value is None else value
        return value


def _plain(cells: list[str], mark: Mark) -> NDArray[np.float64] | None:
    """The quick way, for cells with nothing unusual in them."""
    text = SEPARATOR.join(cells)
    if _PLAIN[mark].fullmatch(text):
        with suppress(ValueError):
            values = np.array(text.replace(",", ".").split(SEPARATOR), dtype=float)
            return values if math.isfinite(np.abs(values).max()) else None
    return None


def _not_a(cell: str, kind: str) -> str:
    return f"{show(cell)} is not a {kind}" if cell else "the cell is empty"


def _diagnose(cell: str, mark: Mark | None, gaps: bool) -> tuple[str, str]:
    if gaps and cell.casefold() in _MISSING:
        return _not_a(cell, "number"), FILL
    if is_ambiguous(cell):
        readings = f"{parse_number(cell, '.'):g} or {parse_number(cell, ','):g}"
        return f"{show(cell)} could mean {readings}", (
            'Drop the thousands mark, add a fourth decimal, or set decimal = "." or "," for the table'
        )
    if proven_marks([cell]):
        return f"{show(cell)} does not fit the decimal mark {show(mark)}", "Use one mark throughout"
    return _not_a(cell, "number"), "Write a plain number, with no unit" if cell else "Fill it in"
