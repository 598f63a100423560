"""Files that are no tables, but lists of readings, as a table with a row for each channel and period."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from peerwatt.readers._tables.exporter import built_in
from peerwatt.readers._tables.table import SEPARATOR, InputTable


class Record(NamedTuple):
    start: str
    end: str
    meter: str
    channel: str
    value: str
    unit: str
    quality: str


def as_table(
    records: Iterable[tuple[int, Record]], path: Path, exporter: str, *, meter: str, delimiter: str = ","
) -> InputTable:
    """Each record comes with its number in the file. `meter` is what the format calls that column."""
    listed = list(records)
    names = tuple(meter if name == "meter" else name for name in Record._fields)
    packed = [SEPARATOR.join([record[at] for _, record in listed]) for at in range(len(names))]
    numbers = [number for number, _ in listed]
    return InputTable(str(path), names, packed, numbers, delimiter, exporter=built_in()[exporter])
