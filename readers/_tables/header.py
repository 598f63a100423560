"""Finds the header among a file's first rows, and the rows under it that still belong to it.

The header is the first row that holds the most of the names that the caller looks for. Only where no row
holds any does the look of the data decide.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from peerwatt.readers._tables.exporter import Exporter
from peerwatt.readers._tables.numbers import parse_number
from peerwatt.readers._tables.stamps import clock_columns, is_date, names_a_time, parse_serial, unix_time
from peerwatt.readers._text import loose

Rows = Sequence[list[str]]
_PROBED_CELLS = 10
_MOST_UNDER = 30


def find_header(head: Rows, names: Mapping[str, float], exporters: Sequence[Exporter]) -> tuple[int, float]:
    """Its place, and how well it matches."""
    matches = [_match(cells, names, exporters) if names else 0 for cells in head]
    if any(matches):
        at = max(range(len(head)), key=lambda row: (matches[row], sum(map(bool, head[row])) > 1))
        at = at if matches[at] >= 0.5 else _over_the_data(head, at)
    else:
        at = max(range(len(head)), key=lambda row: sum(cell[:1].isalpha() for cell in head[row]))
        at = _over_the_data(head, at) if names else at
    return at, matches[at]


def recognise(rows: Rows, exporters: Sequence[Exporter]) -> Exporter | None:
    headers = [cells for cells in rows if len(cells) > 1 and not cells[0][:1].isdigit()]
    return next((one for one in exporters if any(map(one.heads, headers))), None)


def _match(cells: list[str], names: Mapping[str, float], exporters: Sequence[Exporter]) -> float:
    match = sum(names.get(key, 0) for key in set(map(loose, cells)))
    if exporter := recognise([cells], exporters):
        # Where cells name the series, a row of data may hold more of the names than the header does.
        return match + (len(names) if exporter.names else 0.6)
    last = {cell for cell in cells[-5:] if cell}
    dates = len(last) > 3 and not cells[0][:1].isdigit() and all(map(is_date, last))
    return match + 0.5 * (dates or bool(clock_columns(cells)))


def _over_the_data(head: Rows, otherwise: int) -> int:
    """With no name to go by: the row of words just over the first two rows that are alike and hold dates."""
    for at in range(1, len(head) - 1):
        over, first, second = head[at - 1 : at + 2]
        if 2 * sum(len(cells) > len(over) for cells in head[at:]) > len(head) - at:
            continue  # These are title rows with dates, and the wider table is still to come.
        if len(over) >= len(first) == len(second) > 1 and not _dated(over) and _dated(first) & _dated(second):
            is_units = at > 1 and len(head[at - 2]) == len(over) and at - 2 == otherwise
            return otherwise if is_units else at - 1
    return otherwise


def _dated(cells: list[str]) -> set[int]:
    return {at for at, cell in enumerate(cells[:_PROBED_CELLS]) if not cell.isdigit() and is_date(cell, True)}


def rows_under(header: list[str], rows: Rows) -> int:
    """How many rows, such as one of units, stand between the header and the first time."""
    named = [at for at, name in enumerate(header[:_PROBED_CELLS]) if names_a_time(name)]

    def timed(cells: list[str]) -> set[int]:
        numbered = {at for at in named if at < len(cells) and (parse_serial(cells[at]) or is_date(cells[at]))}
        return _dated(cells) | numbered | ({0} if unix_time(cells[0]) else set())

    if not rows or 0 in timed(rows[0]):
        return 0
    found = list(map(timed, rows[: 2 * _MOST_UNDER]))
    counts = Counter(at for columns in found for at in sorted(columns))
    if not counts:
        return 0
    column = min(counts, key=lambda at: (-counts[at], at))
    count = next(row for row, columns in enumerate(found) if column in columns)
    is_time = count <= _MOST_UNDER and 2 * counts[column] > len(found) - count
    return count if is_time and all(_is_label(cells, column) for cells in rows[:count]) else 0


def _is_label(cells: list[str], column: int) -> bool:
    if cell := "".join(cells[column : column + 1]):
        return not re.match(r"[-+]?\d", cell)
    return all(parse_number(cell, mark) is None for cell in cells for mark in (".", ","))
