"""The single files of a result: written whole or not at all, and read back exactly."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TextIO

from peerwatt.outcome._scheme import Table
from peerwatt.outcome._text import json_text
from peerwatt.schema._errors import InputError, Problem

# Text that a spreadsheet would run, or such text after apostrophes. Writing adds one and reading drops one.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r\n])")


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A file that takes the place of `path` once it is complete."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, data: Any) -> None:
    with replacing(path) as file:
        file.write(json_text(data) + "\n")


def write_table(path: Path, table: Table) -> None:
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, table.columns))
        writer.writerows(map(_cell, row) for row in table.rows)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return repr(float(value) + 0.0) if math.isfinite(value) else ""  # adding 0.0 turns -0.0 into 0.0
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    if isinstance(value, bool):
        return "true" if value else "false"
    return _cell(value.item()) if hasattr(value, "item") else value


def damaged(path: Path, message: str, key: str = "") -> InputError:
    return InputError(Problem(str(path), key, message, "Restore the file, or run the case again"))


def _read_text(path: Path) -> str:
    if not path.is_file():
        raise damaged(path, "is missing")
    try:
        raw = path.read_bytes()
        return raw.decode(json.detect_encoding(raw))
    except OSError as error:
        raise damaged(path, f"cannot be read ({error.strerror})") from None
    except UnicodeDecodeError:
        raise damaged(path, "is not UTF-8 text") from None


def read_json(path: Path) -> Any:
    try:
        return json.loads(_read_text(path))
    except json.JSONDecodeError as error:
        raise damaged(path, f"is not JSON ({error.msg})", f"line {error.lineno}") from None


class _Row(dict[str, str]):
    path: Path

    def __missing__(self, column: str) -> NoReturn:
        raise damaged(self.path, f"has no column {column!r}")


def read_table(path: Path) -> Table:
    """Every cell as the text that was written."""
    reader = csv.reader(io.StringIO(_read_text(path), newline=""), strict=True)
    rows: list[list[str]] = []
    try:
        for row in filter(any, reader):
            if rows and len(row) != len(rows[0]):
                raise csv.Error(f"has {len(row)} cells where the header has {len(rows[0])}")
            rows.append([cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in row])
    except csv.Error as error:
        raise damaged(path, str(error), f"line {reader.line_num}") from None
    if not rows:
        raise damaged(path, "is empty")
    return Table(tuple(rows[0]), rows[1:])


def read_rows(path: Path) -> list[dict[str, str]]:
    """Asking a row for a column that the file lacks raises `InputError`."""
    table = read_table(path)
    rows: list[dict[str, str]] = []
    for cells in table.rows:
        row = _Row(zip(table.columns, cells, strict=True))
        row.path = path
        rows.append(row)
    return rows
