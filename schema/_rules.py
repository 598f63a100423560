"""Rules that span the fields of a section. A section lists its own in `rules`.

A rule takes the section and the scenario that holds it, and yields faults whose places start at the section.
In a salvaged scenario a field at fault is unset: a rule that reads it stops there, and the others go on.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from peerwatt.schema._limits import MAX_ID_CHARS
from peerwatt.schema._wording import listing, show, suggest

Loc: TypeAlias = tuple[str | int, ...]


class Finding(NamedTuple):
    loc: Loc
    message: str
    remedy: str


Findings: TypeAlias = Iterator[Finding]
Rule: TypeAlias = Callable[[Any, Any], Findings]
Rules: TypeAlias = tuple[Rule, ...]


def first_excess(low: Any, high: Any) -> tuple[float, float, str] | None:
    """The first pair of values in which `low` is above `high`, and words for where that happens."""
    if low is None or high is None or (np.ndim(low) and np.ndim(high) and len(low) != len(high)):
        return None
    lows, highs = np.broadcast_arrays(np.atleast_1d(low), np.atleast_1d(high))
    intervals = np.flatnonzero(lows > highs)
    if not len(intervals):
        return None
    others = f" (and in {listing(list(map(str, intervals[1:])), 6)})" if len(intervals) > 1 else ""
    where = f" in interval {intervals[0]}{others}" if np.ndim(low) or np.ndim(high) else ""
    return lows[intervals[0]], highs[intervals[0]], where


def at_most(key: str, bound: str, remedy: str = "") -> Rule:
    def rule(section: object, _: object) -> Findings:
        if excess := first_excess(getattr(section, key), getattr(section, bound)):
            message = f"{excess[0]:g} is above {bound} = {excess[1]:g}{excess[2]}"
            yield Finding((key,), message, remedy or f"Lower it, or raise {bound}")

    return rule


def not_negative(key: str, remedy: str = "Give 0 or more") -> Rule:
    def rule(section: object, _: object) -> Findings:
        if excess := first_excess(0, getattr(section, key)):
            yield Finding((key,), f"is negative: {excess[1]:g}{excess[2]}", remedy)

    return rule


KW_RANGE = (not_negative("min_kw"), not_negative("max_kw"), at_most("min_kw", "max_kw"))


def usable_id(*reserved: str) -> Rule:
    def rule(section: Any, _: object) -> Findings:
        id = section.id
        if not id.strip() or len(id) > MAX_ID_CHARS:
            message = f"has {len(id)} characters" if id.strip() else "is blank"
            yield Finding(("id",), message, f"Give 1 to {MAX_ID_CHARS} characters")
        if id in reserved:
            yield Finding(("id",), f"{show(id)} is reserved for another participant", "Choose another id")
        if id != id.encode(errors="replace").decode():
            yield Finding(("id",), "is not valid Unicode", "Choose another id")

    return rule


def duplicate_ids(entries: Mapping[Loc, object], plural: str) -> Findings:
    ids = {loc: getattr(entry, "id", None) for loc, entry in entries.items()}
    last = {id: loc for loc, id in ids.items()}
    for id, count in Counter(ids.values()).items():
        if id is not None and count > 1:
            yield Finding((*last[id], "id"), f"duplicate id: {count} {plural} have it", "Give each its own")


def unknown_bus(loc: Loc, bus: str | None, buses: Collection[str]) -> Findings:
    if bus is None:
        yield Finding(loc, "is missing", "With a feeder, each agent needs its bus")
    elif bus not in buses:
        yield Finding(loc, f"the feeder has no bus {show(bus)}", suggest(bus, buses))
