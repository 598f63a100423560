"""Australia's NEM12 meter files, as a table with a row for each meter and time, and a column a channel.

A 200 record opens a channel, such as E1 or B1, and each 300 record holds one day of it. Times are those of
the market, ten hours ahead of UTC all year.
"""

import csv
import re
from datetime import datetime, timedelta, timezone
from pathlib import Path

from peerwatt.readers._tables.table import SEPARATOR, InputTable
from peerwatt.schema._errors import InputError, Problem

_MARKET_TIME = timezone(timedelta(hours=10))
_OPENING = re.compile(
    r'^\W*(?:100"?[,;\t][ "]*NEM12|200"?[,;\t].*[a-z].*\n"?300"?[,;\t][ "]*\d{8}\b)',
    re.IGNORECASE | re.MULTILINE,
)


def is_nem12(text: str) -> bool:
    return bool(_OPENING.search(text[:2000]))


def read_nem12(text: str, path: Path) -> InputTable:
    units: dict[str, str] = {}
    rows: dict[tuple[str, datetime], tuple[int, dict[str, str]]] = {}
    meter, channel, minutes = "", "", 0
    delimiter = max(",;\t", key=lambda mark: len(re.findall(rf'(?m)^"?[123]00"?{mark}', text[:2000])))
    for number, raw in enumerate(csv.reader(text.split("\n"), delimiter=delimiter), 1):
        cells = [cell.strip() for cell in raw] or [""]
        try:
            if cells[0] == "200":
                meter, channel, minutes = cells[1], cells[4], int(cells[8])
                if units.setdefault(channel, cells[7]).casefold() != cells[7].casefold():
                    raise ValueError(f"the unit of {channel} changes")
            elif cells[0] == "300":
                day = datetime.strptime(cells[1], "%Y%m%d").replace(tzinfo=_MARKET_TIME)
                count = 1440 // minutes
                if len(cells) < count + 2 or not "".join(cells[count + 2 : count + 3] or "A")[:1].isalpha():
                    raise ValueError(f"it does not have {count} values")
                null = cells[count + 2 : count + 3] == ["N"]
                for at, value in enumerate(cells[2 : count + 2]):
                    place = meter, day + timedelta(minutes=at * minutes)
                    rows.setdefault(place, (number, {}))[1][channel] = "" if null else value
        except (ValueError, IndexError, ZeroDivisionError) as error:
            message = f"is not a sound NEM12 record: {error}"
            raise InputError(Problem(str(path), f"row {number}", message, "Download it again")) from None
    columns = [["", *(time.isoformat() for _, time in rows)], ["", *(meter for meter, _ in rows)]]
    columns += [
        [unit, *(values.get(name, "") for _, values in rows.values())] for name, unit in units.items()
    ]
    numbers = [1, *(number for number, _ in rows.values())]
    return InputTable(
        str(path), ("time", "NMI", *units), list(map(SEPARATOR.join, columns)), numbers, delimiter
    )
