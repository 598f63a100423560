"""Pieces of error messages."""

import difflib
import json
import re
from collections.abc import Iterable, Sequence

_LISTED = 12
_COMPARED = 1000
_SHOWN_CHARS = 70


def show(value: object) -> str:
    """A value much as TOML spells it, cut short, with control characters escaped."""
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
    return text if len(text) <= _SHOWN_CHARS else text[:_SHOWN_CHARS] + "…"


def key_part(name: str) -> str:
    """One part of a dotted key, quoted if it has to be."""
    return name if re.fullmatch(r"[\w-]+", name) else show(name)


def listing(items: Sequence[str], most: int = _LISTED) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def closest(word: str, known: Iterable[str]) -> str | None:
    folded = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=0.65)
    if not matches and len(word) > 2:
        # A key without its unit, such as `capacity`.
        matches = [name for name in folded if name.startswith(word.casefold())]
    return folded[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str]) -> str:
    """A remedy that names the nearest known word, or else lists them."""
    names = list(known)
    if len(names) > _COMPARED:
        return f"Use one of the {len(names):,} that there are, such as {show(names[0])}"
    if (match := closest(word, names)) is not None:
        return f"Did you mean {show(match)}?"
    return f"Use one of {listing([show(name) for name in names])}" if names else ""


def gap_percent(gap: float) -> str:
    """A proven gap, which is never shown as zero."""
    return f"{100 * gap:,.0f} %" if gap >= 0.1 else f"{max(100 * gap, 0.001):.2g} %"


def proven_within(gap: float, *, local: bool) -> str:
    return f"proven within {gap_percent(gap)} of {'a local optimum only' if local else 'the optimum'}"
