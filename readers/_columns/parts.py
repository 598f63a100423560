"""Which columns of a table are part of another, such as the share of a draw that a community covered."""

from itertools import combinations

import numpy as np

from peerwatt.readers._columns.cells import NARROW, Values, lenient
from peerwatt.readers._tables.stamps import is_date
from peerwatt.readers._tables.table import InputTable

_MOST_ADDENDS = 3
_MOST_ROWS = 3000


def wholes(table: InputTable) -> dict[int, set[int]]:
    """For a column, those that are its sum with others in every row, to within rounding."""
    return table.memo.kept("wholes", lambda: _wholes(table))


def _wholes(table: InputTable) -> dict[int, set[int]]:
    if len(table.columns) > 2 * NARROW or not len(table):
        return {}
    numeric = (at for at in range(len(table.columns)) if not is_date(table.cells(at, 1)[0], True))
    columns = {at: np.nan_to_num(lenient(table, at)[:_MOST_ROWS]).clip(-1e100, 1e100) for at in numeric}
    columns = {at: values for at, values in columns.items() if values.any() and values.min() >= 0}
    found: dict[int, set[int]] = {}
    for whole, total in columns.items() if len(columns) <= NARROW else ():
        slack = 2e-3 * total.max()
        smaller = [at for at, values in columns.items() if at != whole and (values <= total + slack).all()]
        for count in range(2, _MOST_ADDENDS + 1):
            for addends in combinations(smaller, count):
                if _adds_up([columns[at] for at in addends], total, slack):
                    for part in addends:
                        found.setdefault(part, set()).add(whole)
    return found


def _adds_up(addends: list[Values], total: Values, slack: float) -> bool:
    """Steady columns add up by chance, and so does one that is lost in the rounding."""
    telling = np.ptp(total) > 0 and all(values.max() > 2 * slack for values in addends)
    return bool(telling and np.abs(sum(addends) - total).max() <= slack)
