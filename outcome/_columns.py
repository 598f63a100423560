"""Gives the columns of a stored table their types back."""

from collections.abc import Callable, Sequence
from typing import Any

from peerwatt.outcome._scheme import Table

# These hold names, which stay text even if all of them look like numbers.
_NAMES = frozenset(
    {
        "agent",
        "bus",
        "buyer",
        "device",
        "from_bus",
        "from_party",
        "id",
        "partner",
        "party",
        "seller",
        "tie",
        "to_bus",
        "to_party",
    }
)
_FLAGS = {"true": True, "false": False}


def typed_columns(table: Table) -> dict[str, list[Any]]:
    return {
        name: _typed([row[position] for row in table.rows], is_name=name in _NAMES)
        for position, name in enumerate(table.columns)
    }


def _typed(cells: Sequence[str], *, is_name: bool) -> list[Any]:
    kinds: tuple[Callable[[str], Any], ...] = () if is_name else (int, float, _FLAGS.__getitem__)
    for kind in kinds:
        try:
            return [kind(cell) if cell else None for cell in cells]
        except (ValueError, KeyError):
            continue
    return [cell or None for cell in cells]
