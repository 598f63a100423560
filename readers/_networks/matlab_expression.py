"""MATLAB expressions on real matrices: arithmetic, comparisons, ranges, indexing and a few functions."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from peerwatt.schema._wording import show

Matrix: TypeAlias = NDArray[Any]

_MOST_CELLS = 20_000_000
_TOKEN = re.compile(
    r"([ \t]*)((?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
    r"|\.[*/^']|[=~<>]=|&&|\|\||[^ \t])"
)
_NAMES = {
    "pi": np.pi,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "true": True,
    "false": False,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "isinf", "isnan")
    },
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    "find": lambda x: np.flatnonzero(x.T)[:, None] + 1.0,
    "size": lambda x, axis=None: x.shape if axis is None else x.shape[int(axis.item()) - 1],
    "length": lambda x: max(x.shape) if x.size else 0,
    "zeros": lambda *sizes: _filled(sizes, 0.0),
    "ones": lambda *sizes: _filled(sizes, 1.0),
}
_RANGE, _SIGN = 4, 7
# Each operator's precedence and meaning.
_OPERATORS: dict[str, tuple[int, Callable[..., Any]]] = {
    **dict.fromkeys(("|", "||"), (1, np.logical_or)),
    **dict.fromkeys(("&", "&&"), (2, np.logical_and)),
    "==": (3, np.equal),
    "~=": (3, np.not_equal),
    "<": (3, np.less),
    "<=": (3, np.less_equal),
    ">": (3, np.greater),
    ">=": (3, np.greater_equal),
    "+": (5, np.add),
    "-": (5, np.subtract),
    "*": (6, lambda a, b: a * b if 1 in (a.size, b.size) else a @ b),
    "/": (6, lambda a, b: a / b.item()),
    ".*": (6, np.multiply),
    "./": (6, np.divide),
    "^": (8, lambda a, b: np.power(a.item(), b.item())),
    ".^": (8, np.power),
}


class NotUnderstood(Exception):
    """The text is beyond this subset of MATLAB, or wrong."""


def evaluate(text: str, variables: Mapping[str, Any]) -> Matrix:
    if (table := _plain_table(text)) is not None:
        return table
    with _guarded(text):
        parser = _Evaluator(text, variables)
        value = parser.expression()
        parser.expect("")
        return value


def assign(name: str, index: str, value: Matrix, variables: Mapping[str, Any]) -> Matrix:
    """The matrix `name` after `name(index) = value`."""
    with _guarded(name + index):
        parser = _Evaluator(index.strip(), variables)
        matrix = parser.variable(name).astype(float)
        rows, columns = parser.places(matrix)
        parser.expect("")
        if not value.size:
            whole_rows = len(columns) == matrix.shape[1]
            return np.delete(matrix, rows, axis=0) if whole_rows else np.delete(matrix, columns, axis=1)
        shape = np.maximum(matrix.shape, [rows.max(initial=-1) + 1, columns.max(initial=-1) + 1])
        grown = _filled((shape,), 0.0)
        grown[: len(matrix), : matrix.shape[1]] = matrix
        grown[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(len(rows), len(columns))
        return grown


@contextmanager
def _guarded(text: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, IndexError, TypeError, OverflowError, RecursionError, MemoryError) as error:
        raise NotUnderstood(f"{show(text)} cannot be worked out ({error})") from None


def _plain_table(text: str) -> Matrix | None:
    """The quick way for a matrix of nothing but numbers."""
    if text.startswith("[") and text.endswith("]"):
        rows = [row.split() for row in re.split(r"[;\n]", text[1:-1].replace(",", " ")) if row.strip()]
        with suppress(ValueError):
            return np.array(rows, dtype=float, ndmin=2)
    return None


def _filled(sizes: tuple[Matrix, ...], value: float) -> Matrix:
    shape = [int(size) for part in sizes for size in part.ravel()]
    rows, columns = shape * 2 if len(shape) == 1 else shape
    _check_size(rows * columns)
    return np.full((rows, columns), value)


def _check_size(cells: float) -> None:
    if cells > _MOST_CELLS:
        raise NotUnderstood(f"a matrix would have more than {_MOST_CELLS:,} cells")


def _matrix(value: Any) -> Matrix:
    matrix = np.atleast_2d(value)
    return matrix if matrix.dtype == bool else matrix.astype(float, copy=False)


class _Evaluator:
    """Evaluates as it parses, by precedence climbing."""

    def __init__(self, text: str, variables: Mapping[str, Any]) -> None:
        self._tokens: list[tuple[str, str]] = [*_TOKEN.findall(text), ("", ""), ("", "")]
        self._at = 0
        self._variables = variables
        self._ends: list[int] = []

    @property
    def _next(self) -> str:
        return self._tokens[self._at][1]

    def _spaced(self, ahead: int = 0) -> bool:
        return bool(self._tokens[self._at + ahead][0])

    def _take(self, *wanted: str) -> str:
        """The next token, or nothing if it is not one of those wanted."""
        token = self._next
        if wanted and token not in wanted:
            return ""
        self._at += 1
        return token

    def expect(self, token: str) -> None:
        if (found := self._take()) != token:
            raise NotUnderstood(f"{show(found)} is not understood here" if found else f"a {token} is missing")

    def expression(self, least: int = 0, *, in_row: bool = False) -> Matrix:
        left = self._operand(in_row)
        while True:
            token = self._next
            if token == ":" and least <= _RANGE:
                left = self._range(left, in_row)
                continue
            precedence, apply = _OPERATORS.get(token, (-1, np.add))
            # In a row, `1 -2` is two numbers.
            if precedence < least or (in_row and token in "+-" and self._spaced() and not self._spaced(1)):
                return left
            self._take()
            right = self.expression(precedence + 1, in_row=in_row)
            _check_size(max(len(left), len(right)) * max(left.shape[1], right.shape[1]))
            left = _matrix(apply(left.astype(float), right.astype(float)))

    def _range(self, first: Matrix, in_row: bool) -> Matrix:
        parts = [first.item()]
        while self._take(":"):
            parts.append(self.expression(_RANGE + 1, in_row=in_row).item())
        start, step, stop = parts if len(parts) > 2 else (parts[0], 1, parts[1])
        count = np.floor((stop - start) / step + 1e-10) + 1 if step else 0
        _check_size(count)
        return _matrix(start + step * np.arange(count))

    def _operand(self, in_row: bool) -> Matrix:
        token = self._take()
        if token in ("-", "+", "~"):
            value = self.expression(_SIGN, in_row=in_row)
            return value == 0 if token == "~" else value * (-1.0 if token == "-" else 1.0)
        if token == "(":
            value = self.expression()
            self.expect(")")
        elif token == "[":
            value = self._rows()
        elif token[:1].isalpha():
            value = self._named(token, called=self._next == "(" and not (in_row and self._spaced()))
        elif token.lstrip(".")[:1].isdigit():
            value = _matrix(float(token.lower().replace("d", "e")))
        else:
            raise NotUnderstood(f"{show(token)} is not understood here" if token else "a value is missing")
        return value.T if self._take("'", ".'") else value

    def _rows(self) -> Matrix:
        rows: list[list[Matrix]] = [[]]
        cells = 0
        while not self._take("]"):
            if self._take(";", "\n"):
                rows.append([])
            elif not self._take(","):
                rows[-1].append(self.expression(in_row=True))
                _check_size(cells := cells + rows[-1][-1].size)
        blocks = [np.hstack(parts) for row in rows if (parts := [part for part in row if part.size])]
        for number, block in enumerate(blocks, start=1):
            if block.shape[1] != blocks[0].shape[1]:
                raise NotUnderstood(
                    f"row {number} has {block.shape[1]} numbers, and row 1 {blocks[0].shape[1]}"
                )
        return np.vstack(blocks) if blocks else np.zeros((0, 0))

    def _named(self, name: str, *, called: bool) -> Matrix:
        if name == "end" and self._ends:
            return _matrix(self._ends[-1])
        if name not in self._variables and name in _FUNCTIONS and called:
            self.expect("(")
            arguments = [self.expression()]
            while self._take(","):
                arguments.append(self.expression())
            self.expect(")")
            return _matrix(_FUNCTIONS[name](*arguments))
        value = self.variable(name)
        return value[np.ix_(*self.places(value))] if called else value

    def variable(self, name: str) -> Matrix:
        value = self._variables.get(name, _NAMES.get(name))
        if value is None:
            raise NotUnderstood(f"{show(name)} is not a known value or function")
        if hasattr(value, "cause"):
            raise NotUnderstood(f"{name} comes from line {value.line}, where {value.cause}")
        return _matrix(value)

    def places(self, matrix: Matrix) -> tuple[Matrix, Matrix]:
        """Rows and columns, from 0, of `(rows, columns)`, or of `(places)` in a vector."""
        self.expect("(")
        start = self._at
        rows = self._positions(len(matrix))
        if self._take(","):
            columns = self._positions(matrix.shape[1])
        elif len(matrix) == 1:
            self._at = start
            rows, columns = np.arange(1), self._positions(matrix.shape[1])
        elif matrix.shape[1] == 1:
            columns = np.arange(1)
        else:
            raise NotUnderstood("a matrix with a single index is not supported")
        self.expect(")")
        _check_size(len(rows) * len(columns))
        return rows, columns

    def _positions(self, end: int) -> Matrix:
        if self._take(":"):
            return np.arange(end)
        self._ends.append(end)
        value = self.expression()
        self._ends.pop()
        if value.dtype == bool:
            return np.flatnonzero(value.T)
        if not ((value >= 1) & (value % 1 == 0) & (value <= _MOST_CELLS)).all():
            raise NotUnderstood("an index is not a whole number from 1")
        return np.asarray(value.T.ravel() - 1, dtype=int)
