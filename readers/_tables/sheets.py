"""The rows of a workbook's sheets, as text."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from peerwatt.readers._tables.table import EXACT
from peerwatt.readers._text import refusal
from peerwatt.schema._limits import MAX_FILE_BYTES, MAX_SHEET_CELLS
from peerwatt.schema._wording import show, suggest

_DIMENSION = re.compile(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


class Workbook:
    def __init__(self, data: bytes, path: Path) -> None:
        self._path = path
        with self._reading():
            if data.startswith(b"PK"):
                _check_size(data, path)
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def names(self, wanted: str | None) -> list[str]:
        """The sheet that is `wanted`, or else all that are visible."""
        sheets = self._book.sheets_metadata
        if wanted is None:
            return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        found = [sheet.name for sheet in sheets if sheet.name.strip().casefold() == wanted.strip().casefold()]
        if not found:
            raise refusal(self._path, f"has no sheet {show(wanted)}", suggest(wanted, self._book.sheet_names))
        return found

    def rows(self, name: str) -> Iterator[tuple[int, list[str]]]:
        with self._reading():
            sheet = self._book.get_sheet_by_name(name)
            if sheet.start is not None:
                for number, row in enumerate(sheet.iter_rows(), 1):
                    yield number, list(map(_text, row))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (CalamineError, zipfile.BadZipFile, zipfile.zlib.error, OSError, RuntimeError) as error:  # type: ignore[attr-defined]
            remedy = "Save it again as xlsx with no password, or as CSV"
            raise refusal(self._path, f"cannot be read as a workbook: {error}", remedy) from None


def _check_size(data: bytes, path: Path) -> None:
    """A small archive can unpack to a huge sheet, and one stray cell far out makes a sheet huge in memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        if (size := sum(member.file_size for member in members)) > MAX_FILE_BYTES:
            message = (
                f"unpacks to {size / 2**20:,.0f} MiB, and the limit is {MAX_FILE_BYTES / 2**20:,.0f} MiB"
            )
            raise refusal(path, message, "Save the sheet as CSV")
        for member in members:
            with archive.open(member) as stream:
                corner = _DIMENSION.search(stream.read(4096))
            if corner:
                width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(corner[1])))
                if width * int(corner[2]) > MAX_SHEET_CELLS:
                    cell = (corner[1] + corner[2]).decode()
                    message = f"a sheet reaches to cell {cell}, and the limit is {MAX_SHEET_CELLS:,} cells"
                    raise refusal(path, message, "Delete the unused rows and columns, or save it as CSV")


def _text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + EXACT if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell).replace("\0", "")
