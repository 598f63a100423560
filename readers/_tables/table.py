"""A table of text cells that knows where in its file each one stands."""

import json
import math
import re
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from peerwatt.readers._tables.exporter import Exporter
from peerwatt.readers._tables.numbers import Mark, is_ambiguous, parse_number, proven_marks
from peerwatt.readers._text import loose
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import show, suggest

SEPARATOR = "\0"
EXACT = "\ufdd0"
"""Ends a sheet's true number with three decimals, so that 1.234 is not taken for thousands."""
FILL = 'Fill it in, or set fill = "zero" or "linear"'
_REPORTED = 10
_WITNESSES = 200  # Cells or columns that are sampled. More guess a format more surely, and take longer.
_PLAIN = {".": re.compile(r"[0-9.eE+\-\0]*"), ",": re.compile(r"[0-9,eE+\-\0]*")}
MISSING = frozenset(("", "nan", "n/a", "na", "#n/a", "#nv", "null", "none", "n/e", "-", "--", "–", "?"))
MISSING |= {"unavailable", "unknown"}
_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "1", "1.0", "on", "wahr", "vrai", "verdadero", "vero"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "f", "0", "0.0", "off", "falsch", "faux", "falso"), False)


_T = TypeVar("_T")


class Memo(dict[Hashable, Any]):
    """Work that is done once."""

    def kept(self, key: Hashable, work: Callable[[], _T]) -> _T:
        if key not in self:
            self[key] = work()
        found: _T = self[key]
        return found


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
    under: Sequence[Sequence[str]] = ()
    """The rows between the header and the first time, such as one of units."""
    exporter: Exporter | None = None
    shared: Memo = field(default_factory=Memo)
    """The same for all the parts of one table."""
    torn: Mapping[int, Problem] = field(default_factory=dict)
    """By number in the file, the rows with too many cells. They are a fault only where they are read."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    @cached_property
    def name(self) -> str:
        return Path(self.file).name

    @cached_property
    def stacked(self) -> list[list[str]]:
        """The rows of a header that has several, such as meters over quantities. Merged cells are spread."""
        width, named = len(self.columns), sum(map(bool, self.columns[1:]))

        def is_label(row: Sequence[str]) -> bool:
            return not any(row[width:]) and 3 * sum(map(bool, row[1:])) >= max(named, 1)

        def spread(row: Sequence[str]) -> list[str]:
            merged = sum(map(bool, row[1:])) > 1
            cells: Iterable[str] = accumulate(row[1:], lambda left, cell: cell or left) if merged else row[1:]
            return [*row[:1], *cells]

        over = [spread([*row, *[""] * width]) for row in takewhile(is_label, reversed(self.above))]
        return [[*row, *[""] * width][:width] for row in (*reversed(over), self.columns, *self.under)]

    def labels(self, position: int) -> list[str]:
        """A column's name, and its other cells in the header."""
        cells = (self.columns[position], *(row[position] for row in self.stacked))
        return list(dict.fromkeys(filter(None, cells)))

    def labelled(self, label: str) -> list[int]:
        """The columns of this name, or else those that have it elsewhere in the header."""
        found = self._positions.get(loose(label), [])
        exact = [position for position in found if self.columns[position] == label]
        return exact or found or self._labels.get(loose(label), [])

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
        found = self.labelled(name)
        if not found:
            remedy = suggest(name, filter(None, self.columns))
            raise InputError(Problem(self.file, "", f"there is no column {show(name)}", remedy))
        if len(found) > 1:
            both = f"columns {found[0] + 1} and {found[1] + 1} are both named {show(name)}"
            raise InputError(Problem(self.file, "", both, self._telling_apart(found)))
        return found[0]

    def row_label(self, at: int) -> str:
        """What `where` calls one of the `stacked` rows."""
        return self.stacked[at][0] or f"header row {at + 1}"

    def _telling_apart(self, positions: Sequence[int]) -> str:
        for at, row in enumerate(self.stacked):
            if len(cells := list(dict.fromkeys(row[one] for one in positions))) > 1 and all(cells):
                key = f"{show(self.row_label(at))} = {json.dumps(cells[0], ensure_ascii=False)}"
                return f"Pick one with a key such as where = {{ {key} }}"
        return "Rename or remove one"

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
        name: str | int,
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
        if blank is not None and isinstance(name, str) and not self.has(name):
            return np.full(len(rows), blank)
        position, name = (self.position(name), name) if isinstance(name, str) else (name, self.columns[name])
        column = self._unpack(position, None, "0")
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
        absent = MISSING if gaps else ("",)
        read = {cell: blank if cell.casefold() in absent else self._number(cell, mark) for cell in set(cells)}
        values = [read[cell] for cell in cells]
        bad = [row for row, value in zip(rows, values, strict=True) if value is None and not lenient]
        self.refuse(name, [(row, *_diagnose(column[row], mark, gaps)) for row in bad])
        return np.array(values, dtype=float)

    def may_be_thousands(self, position: int) -> bool:
        """Whether cells such as 1,234 stand among such as 987, and nothing shows the decimal mark."""
        if self.decimal or not re.search(r"(?:^|\0)[1-9]\d\d(?:\0|$)", self.packed[position][:20_000]):
            return False
        marked = {cell for cell in self._unpack(position, None, "0") if "." in cell or "," in cell}
        witnesses = (cell for at in range(len(self.columns)) for cell in self._unpack(at, 20, "0"))
        return bool(marked) and all(map(is_ambiguous, marked)) and not proven_marks(witnesses)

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

    def narrowed(self, positions: Sequence[int]) -> "InputTable":
        """With only these columns."""
        count = len(self.stacked) - 1 - len(self.under)
        over, header, under = self.stacked[:count], self.stacked[count], self.stacked[count + 1 :]
        over, (header,), under = (
            [[row[at] for at in positions] for row in one] for one in (over, [header], under)
        )
        above, packed = [*self.above[: len(self.above) - count], *over], [self.packed[at] for at in positions]
        return replace(self, columns=tuple(header), packed=packed, above=above, under=under)

    def part(self, rows: Sequence[int]) -> "InputTable":
        packed = [SEPARATOR.join([cells[row] for row in rows]) for cells in self.split]
        return replace(self, packed=packed, row_numbers=[self.row_numbers[row] for row in rows])

    @cached_property
    def split(self) -> list[list[str]]:
        """Only a table that is taken apart, meter by meter, holds a string a cell."""
        return [list(map(sys.intern, column.split(SEPARATOR))) for column in self.packed]

    def rows_by_cell(self, position: int) -> dict[str, list[int]]:
        def grouped() -> dict[str, list[int]]:
            groups: dict[str, list[int]] = {}
            for row, cell in enumerate(self.cells(position)):
                groups.setdefault(cell, []).append(row)
            return groups

        return self.memo.kept(("rows", position), grouped)

    @cached_property
    def memo(self) -> Memo:
        return Memo()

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
    def _labels(self) -> dict[str, list[int]]:
        labels: dict[str, list[int]] = {}
        for position in range(1, len(self.columns)):
            for label in set(map(loose, self.labels(position))):
                labels.setdefault(label, []).append(position)
        return labels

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
        marks = proven_marks(column[:_WITNESSES]) or proven_marks(set(column)) or self._marks_elsewhere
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
    if gaps and cell.casefold() in MISSING:
        return _not_a(cell, "number"), FILL
    if is_ambiguous(cell):
        readings = f"{parse_number(cell, '.'):g} or {parse_number(cell, ','):g}"
        return f"{show(cell)} could mean {readings}", (
            'Drop the thousands mark, add a fourth decimal, or set decimal = "." or "," for the table'
        )
    if proven_marks([cell]):
        return f"{show(cell)} does not fit the decimal mark {show(mark)}", "Use one mark throughout"
    return _not_a(cell, "number"), "Write a plain number, with no unit" if cell else "Fill it in"
