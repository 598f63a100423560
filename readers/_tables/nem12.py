"""Australia's NEM12 meter files.

A 200 record opens a channel, such as E1 or B1, with its own unit and interval length. Each 300 record holds
one day of it, and that day's quality. Where the quality is V, 400 records give it interval by interval.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path

from peerwatt.readers._tables.channels import Record, as_table
from peerwatt.readers._tables.table import InputTable
from peerwatt.schema._errors import InputError, Problem

_OPENING = re.compile(
    r'^\W*(?:100"?[,;\t][ "]*NEM12|200"?[,;\t].*[a-z].*\n"?300"?[,;\t][ "]*\d{8}\b)',
    re.IGNORECASE | re.MULTILINE,
)
_NULL = "N"


@dataclass(frozen=True)
class _Day:
    number: int
    unit: str
    values: list[str]
    qualities: list[str]


_Days = dict[tuple[str, str], dict[datetime, _Day]]


def is_nem12(text: str) -> bool:
    return bool(_OPENING.search(text[:2000]))


def read_nem12(text: str, path: Path) -> InputTable:
    delimiter = max(",;\t", key=lambda mark: len(re.findall(rf'(?m)^"?[123]00"?{mark}', text[:2000])))
    reader = csv.reader(text.split("\n"), delimiter=delimiter)
    channels: _Days = {}
    opening: list[str] = []
    day = None
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw] or [""]
            if cells[0] == "200":
                opening, day = cells, None
                if len(cells) < 9 or int(cells[8]) < 1 or 1440 % int(cells[8]):
                    raise ValueError("it gives no interval length that divides a day")
            elif cells[0] == "300":
                day = _day(cells, opening, reader.line_num)
                channels.setdefault((opening[1], opening[4]), {})[_date(cells[1])] = day
            elif cells[0] == "400":
                _qualify(day, cells)
    except (ValueError, csv.Error) as error:
        message = f"is not a sound NEM12 record: {error}"
        raise InputError(Problem(str(path), f"row {reader.line_num}", message, "Download it again")) from None
    return as_table(_records(channels), path, "nem12", meter="NMI", delimiter=delimiter)


def _date(text: str) -> datetime:
    if not re.fullmatch(r"[12]\d{7}", text):
        raise ValueError("its date is not written like 20240630")
    return datetime.strptime(text, "%Y%m%d")


def _day(cells: list[str], opening: list[str], number: int) -> _Day:
    if not opening:
        raise ValueError("no 200 record comes before it")
    count = 1440 // int(opening[8])
    quality = "".join(cells[count + 2 : count + 3] or "A")[:1].upper()
    if len(cells) < count + 2 or not quality.isalpha():
        raise ValueError(f"it does not have {count} values")
    return _Day(number, opening[7], cells[2 : count + 2], [quality] * count)


def _qualify(day: _Day | None, cells: list[str]) -> None:
    if day is None or len(cells) < 4 or not 1 <= int(cells[1]) <= int(cells[2]) <= len(day.values):
        raise ValueError("it names no intervals of the day before it")
    for at in range(int(cells[1]) - 1, int(cells[2])):
        day.qualities[at] = cells[3][:1].upper() or day.qualities[at]


def _records(channels: _Days) -> Iterator[tuple[int, Record]]:
    """A day that a channel lacks, and another of its meter has, is a day of empty cells."""
    dates: dict[str, set[datetime]] = {}
    for (meter, _), days in channels.items():
        dates.setdefault(meter, set()).update(days)
    for (meter, channel), days in channels.items():
        like = next(iter(days.values()))
        absent = replace(like, values=[""] * len(like.values), qualities=[_NULL] * len(like.values))
        for date in sorted(dates[meter]):
            day = days.get(date, absent)
            times = _times(date, len(day.values))
            for at, (value, quality) in enumerate(zip(day.values, day.qualities, strict=True)):
                yield day.number, Record(times[at], times[at + 1], meter, channel, value, day.unit, quality)


@lru_cache(maxsize=1024)
def _times(date: datetime, count: int) -> list[str]:
    return [(date + timedelta(days=1) / count * at).isoformat(" ") for at in range(count + 1)]
