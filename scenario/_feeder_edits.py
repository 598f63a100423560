"""The changes that a scenario makes to its network: ratings, switches and failure data."""

from collections.abc import Mapping, Sequence
from typing import Any

from peerwatt.feeder._checks import flaws
from peerwatt.feeder._model import Feeder, Line
from peerwatt.scenario._common import LineChange
from peerwatt.schema._faults import Fault, Faults
from peerwatt.schema._limits import MAX_BUSES
from peerwatt.schema._rules import Finding
from peerwatt.schema._wording import listing, show, suggest

EDIT_KEYS = ("path", "rating_a", "close_ties", "line")
_CHANGES = ("failures_per_year", "repair_hours", "rating_a", "closed")


def edit_feeder(feeder: Feeder, section: Mapping[str, Any]) -> Feeder:
    """`section` holds those keys of a `FeederSection` that are sound. Raises `Faults`."""
    rating, close = section.get("rating_a"), section.get("close_ties", False)
    changes: Sequence[LineChange] = section.get("line", ())
    if not (rating or close or changes):
        return feeder
    updates: dict[frozenset[str], dict[str, Any]] = {_ends(line): {} for line in feeder.lines}
    faults: list[Finding] = []
    for number, change in enumerate(changes):
        if not {"from_bus", "to_bus"} <= vars(change).keys():
            continue
        if _ends(change) in updates:
            updates[_ends(change)] |= {
                key: vars(change)[key] for key in _CHANGES if vars(change).get(key) is not None
            }
        else:
            faults.append(_no_such_line(feeder, change, number))
    lines = tuple(
        line.model_copy(
            update={"rating_a": line.rating_a or rating, "closed": line.closed or close}
            | updates[_ends(line)]
        )
        for line in feeder.lines
    )
    # Not model_copy, which would carry the cached properties along.
    edited = Feeder(**{key: getattr(feeder, key) for key in Feeder.model_fields} | {"lines": lines})
    islands = flaws(edited.buses, edited.lines, edited.slack)
    faults += [
        Finding(("..", "line"), flaw.message, "Close another line that feeds them") for flaw in islands
    ]
    if faults:
        raise Faults(*faults)
    return edited


def _ends(line: Line | LineChange) -> frozenset[str]:
    return frozenset((line.from_bus, line.to_bus))


def _no_such_line(feeder: Feeder, change: LineChange, number: int) -> Finding:
    for key, bus in (("from_bus", change.from_bus), ("to_bus", change.to_bus)):
        if bus not in feeder.index:
            return Finding(
                ("..", "line", number, key), f"the feeder has no bus {show(bus)}", suggest(bus, feeder.index)
            )
    near = {bus for line in feeder.lines if change.from_bus in _ends(line) for bus in _ends(line)}
    return Finding(
        ("..", "line", number),
        f"no line joins {show(change.from_bus)} and {show(change.to_bus)}",
        f"Lines from {show(change.from_bus)} lead to {listing(sorted(map(show, near - {change.from_bus})))}",
    )


def check_inline(feeder: Feeder) -> Feeder:
    """A network written into the scenario has passed through no reader."""
    if len(feeder.buses) > MAX_BUSES:
        raise Fault(f"has {len(feeder.buses):,} buses, and the limit is {MAX_BUSES:,}", "Reduce the network")
    if feeder.slack not in feeder.index:
        raise Fault(
            f"there is no bus {show(feeder.slack)}", suggest(feeder.slack, feeder.index), under=("slack",)
        )
    if found := list(flaws(feeder.buses, feeder.lines, feeder.slack)):
        raise Faults(
            *(Finding((flaw.table, flaw.row), flaw.message, flaw.remedy or "Correct it") for flaw in found)
        )
    return feeder
