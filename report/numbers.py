"""Numbers as people read them."""

import math
import re
from typing import Any, TypeGuard

from peerwatt._report.blocks import Number
from peerwatt.outcome._text import NO_BREAK


def is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def amount(value: Any, decimals: int | None = None) -> str:
    """About four significant digits, unless `decimals` is given."""
    if not is_number(value):
        return "–"
    if decimals is None:
        if 0 < abs(value) < 1e-3:
            return f"{value:.1e}".replace("-", "−")
        decimals = (
            0 if isinstance(value, int) or value == 0 else max(0, 3 - math.floor(math.log10(abs(value))))
        )
    return f"{value:z,.{decimals}f}".replace("-", "−")


def percent(share: Any, decimals: int = 1) -> str:
    return f"{amount(100 * share, decimals)}{NO_BREAK}%" if is_number(share) else "–"


def cell(value: Any, decimals: int | None = None) -> Number:
    return Number(value if is_number(value) else 0.0, amount(value, decimals))


def share(value: Any, decimals: int = 1) -> Number:
    return Number(value if is_number(value) else 0.0, percent(value, decimals))


def decimals_for(largest: float) -> int:
    """For a column whose cells should line up: two decimals, or more if all of it is small."""
    return 2 if not largest > 0 else min(6, max(2, 2 - math.floor(math.log10(largest))))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def naturally(name: str) -> list[str]:
    """A key that sorts agent 2 before agent 10."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
