"""What every feeder must satisfy, whichever file it came from."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from peerwatt.feeder._model import Bus, Line

_SHARES = [name for name in Bus.model_fields if "_share_" in name]


class Flaw(NamedTuple):
    table: Literal["buses", "lines"]
    row: int
    column: str
    message: str
    remedy: str = ""


def flaws(buses: Sequence[Bus], lines: Sequence[Line], slack: str | None) -> Iterator[Flaw]:
    """All that is wrong. With no slack, islands are not looked for."""
    known: set[str] = set()
    for row, bus in enumerate(buses):
        if not bus.id:
            yield Flaw("buses", row, "bus", "the bus has no name")
        elif bus.id in known:
            yield Flaw("buses", row, "bus", f"bus {bus.id} is listed twice", "Keep one row a bus")
        if bus.kv <= 0:
            yield Flaw("buses", row, "kv", f"the nominal voltage of bus {bus.id} must be above 0")
        for column in _SHARES:
            if (getattr(bus, column) or 0) < 0:
                yield Flaw("buses", row, column, f"{column} of bus {bus.id} is negative")
        known.add(bus.id)
    for row, line in enumerate(lines):
        yield from _line_flaws(row, line, known)
    if slack is not None:
        yield from _islands(buses, lines, slack)


def _line_flaws(row: int, line: Line, known: set[str]) -> Iterator[Flaw]:
    name = f"line {line.from_bus}-{line.to_bus}"
    for column, bus in (("from_bus", line.from_bus), ("to_bus", line.to_bus)):
        if bus not in known:
            yield Flaw("lines", row, column, f"there is no bus '{bus}'", "Add it to the buses, or correct it")
    if line.from_bus == line.to_bus:
        yield Flaw("lines", row, "to_bus", f"{name} starts and ends at the same bus")
    if line.tap <= 0:
        yield Flaw("lines", row, "tap", f"the tap of {name} must be above 0", "1 is the nominal ratio")
    if line.rating_a is not None and line.rating_a <= 0:
        yield Flaw(
            "lines", row, "rating_a", f"the rating of {name} must be above 0", "Leave it blank for none"
        )
    if line.on_phases not in (None, "a", "b", "c", "ab", "ac", "bc", "abc"):
        yield Flaw(
            "lines", row, "on_phases", f"{name} cannot be on '{line.on_phases}'", "Write such as b, or ac"
        )
    for column in ("length_km", "failures_per_year", "repair_hours"):
        if (getattr(line, column) or 0) < 0:
            yield Flaw("lines", row, column, f"{column} of {name} is negative")


def _islands(buses: Sequence[Bus], lines: Sequence[Line], slack: str) -> Iterator[Flaw]:
    neighbours = adjacency((line.from_bus, line.to_bus) for line in lines if line.closed)
    seen = set(reach(neighbours, [slack]))
    for row, bus in enumerate(buses):
        if bus.id and bus.id not in seen:
            island = reach(neighbours, [bus.id])
            seen.update(island)
            message = f"no closed line leads from the slack to {listed('bus', island)}"
            yield Flaw("buses", row, "bus", message, "Add or close a line, or remove what is cut off")


def adjacency(edges: Iterable[tuple[str, str]]) -> defaultdict[str, list[str]]:
    neighbours: defaultdict[str, list[str]] = defaultdict(list)
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    return neighbours


def reach(neighbours: defaultdict[str, list[str]], starts: Iterable[str]) -> list[str]:
    """The buses connected to `starts`, nearest first."""
    order = list(dict.fromkeys(starts))
    seen = set(order)
    for bus in order:
        for other in neighbours[bus]:
            if other not in seen:
                seen.add(other)
                order.append(other)
    return order


def listed(noun: str, names: Sequence[str], most: int = 6) -> str:
    """Such as "bus 7", or "9 buses (1, 2, 3, 4, 5, 6, ...)"."""
    if len(names) == 1:
        return f"{noun} {names[0]}"
    plural = noun + ("es" if noun.endswith(("s", "h")) else "s")
    return f"{len(names)} {plural} ({', '.join(names[:most])}{', ...' if len(names) > most else ''})"
