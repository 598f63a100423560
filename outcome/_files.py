"""The single files of a result: written whole or not at all, and read back exactly."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TextIO, TypeVar

from peerwatt.outcome._scheme import Table
from peerwatt.outcome._text import json_text
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._writing import NO_ROOM

# Text that a spreadsheet would run, or such text after apostrophes. Writing adds one and reading drops one.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r\n])")
# These hold names, which stay text even if all of them look like numbers.
_NAMES = ("agent", "bus", "buyer", "device", "id", "partner", "party", "seller", "tie")
_RESTORE = "Restore the file, or run the case again"
_FLAGS = {"true": True, "false": False}
_Held = TypeVar("_Held")


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[TextIO]:
    """A file that takes the place of `path` once it is complete. It is never more readable than `mode`."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode)
        with os.fdopen(descriptor, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        if error.errno in NO_ROOM and error.filename in (None, draft, str(draft)):
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, data: Any) -> None:
    with replacing(path) as file:
        file.write(json_text(data) + "\n")


def write_table(path: Path, table: Table) -> None:
    write_rows(path, table.columns, table.rows)


def write_rows(path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    if value is None or type(value) is int:
        return value
    if isinstance(value, float):
        return repr(float(value) + 0.0) if math.isfinite(value) else ""  # adding 0.0 turns -0.0 into 0.0
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    if isinstance(value, bool):
        return "true" if value else "false"
    return _cell(value.item()) if hasattr(value, "item") else value


def damaged(path: Path, message: str, key: str = "", remedy: str = _RESTORE) -> InputError:
    return InputError(Problem(str(path), key, message, remedy))


def read_saved(path: Path, remedy: str = _RESTORE) -> str:
    """In whichever Unicode encoding an editor or a shell saved it."""
    try:
        raw = path.read_bytes()
        return raw.decode(json.detect_encoding(raw))
    except OSError as error:
        message = (
            "is missing" if isinstance(error, FileNotFoundError) else f"cannot be read ({error.strerror})"
        )
        raise damaged(path, message, remedy=remedy) from None
    except UnicodeError:
        raise damaged(path, "is not UTF-8 text", remedy=remedy) from None


def read_json(path: Path, remedy: str = _RESTORE) -> Any:
    try:
        return json.loads(read_saved(path, remedy))
    except json.JSONDecodeError as error:
        raise damaged(path, f"is not JSON ({error.msg})", f"line {error.lineno}", remedy) from None
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"is not JSON ({error})", remedy=remedy) from None


class _ByColumn(dict[str, _Held]):
    path: Path

    def __missing__(self, column: str) -> NoReturn:
        raise damaged(self.path, f"has no column {column!r}")


def read_table(path: Path) -> Table:
    """Every cell as the text that was written."""
    text = read_saved(path)
    reader = csv.reader(io.StringIO(text, newline=""), strict=True)
    rows: list[list[str]] = []
    try:
        for row in filter(any, reader):
            if rows and len(row) != len(rows[0]):
                raise csv.Error(f"has {len(row)} cells where the header has {len(rows[0])}")
            rows.append(row)
    except csv.Error as error:
        raise damaged(path, str(error), f"line {reader.line_num}") from None
    if not rows:
        raise damaged(path, "is empty")
    if "'" in text:
        rows = [[cell.removeprefix("'") if _FORMULA.match(cell) else cell for cell in row] for row in rows]
    return Table(tuple(rows[0]), rows[1:])


def read_rows(path: Path) -> list[dict[str, str]]:
    table = read_table(path)
    return [by_column(path, zip(table.columns, cells, strict=True)) for cells in table.rows]


def read_columns(path: Path) -> dict[str, list[str]]:
    """As `read_rows`, and much faster for a long table."""
    table = read_table(path)
    return by_column(path, zip(table.columns, transposed(table), strict=True))


def transposed(table: Table) -> list[list[Any]]:
    """The cells of each column."""
    return [[row[at] for row in table.rows] for at in range(len(table.columns))]


def by_column(path: Path, held: Iterable[tuple[str, _Held]]) -> dict[str, _Held]:
    """Asking it for a column that the file lacks raises `InputError`."""
    named = _ByColumn(held)
    named.path = path
    return named


def typed_columns(table: Table) -> dict[str, list[Any]]:
    """Gives the columns of a stored table their types back."""
    return {
        name: _typed(cells, is_name=name.removeprefix("from_").removeprefix("to_") in _NAMES)
        for name, cells in zip(table.columns, transposed(table), strict=True)
    }


def _typed(cells: Sequence[str], *, is_name: bool) -> list[Any]:
    kinds: tuple[Callable[[str], Any], ...] = () if is_name else (int, float, _FLAGS.__getitem__)
    for kind in kinds:
        try:
            return [kind(cell) if cell else None for cell in cells]
        except (ValueError, KeyError):
            continue
    return [cell or None for cell in cells]
