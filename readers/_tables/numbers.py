"""Numbers as spreadsheets spell them, with either decimal mark and with thousands set apart."""

import math
import re
from collections.abc import Iterable
from typing import Literal, TypeAlias

Mark: TypeAlias = Literal[".", ","]

_SPELLING = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "})


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} ][0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")


_GRAMMARS: dict[Mark, re.Pattern[str]] = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def parse_number(cell: str, mark: Mark) -> float | None:
    """The cell's finite value if `mark` is its decimal mark."""
    cell = cell.translate(_SPELLING)
    if not _GRAMMARS[mark].fullmatch(cell):
        return None
    value = float(cell.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", "."))
    return value if math.isfinite(value) else None


def is_ambiguous(cell: str) -> bool:
    """Whether it reads both ways, as 1.234 does."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma


def proven_marks(cells: Iterable[str]) -> set[Mark]:
    """The decimal marks of those cells that read only one way."""
    marks: set[Mark] = set()
    for cell in cells:
        if "." in cell or "," in cell:
            readings = [mark for mark in _GRAMMARS if parse_number(cell, mark) is not None]
            if len(readings) == 1:
                marks.update(readings)
    return marks
