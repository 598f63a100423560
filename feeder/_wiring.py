"""What a feeder's phases are like: which reach each bus, how transformers are wound, and what is earthed."""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from peerwatt.feeder._checks import adjacency, listed, reach
from peerwatt.feeder._model import PHASES, Feeder, Line

ZERO_SEQUENCE_RATIO = 3.0
"""Of a line that states none."""
PHASE_DOUBT = "On single phases, the three-phase model is"
"""How a reader's note begins if the source tool disagrees."""
_GROUP = re.compile(r"([DYZ])(N?)([DYZ])(N?)(\d\d?)?", re.IGNORECASE)
_LOW_KV = 1.0


class Windings(NamedTuple):
    earths_from: bool
    earths_to: bool
    clock: int
    """The to end lags by this many times 30°."""
    zero_ratio: float
    """The usual zero-sequence impedance of such windings, over the positive-sequence one."""

    @property
    def passes_zero(self) -> bool:
        return self.earths_from and self.earths_to and self.clock % 2 == 0


def parse_windings(group: str, shift_deg: float) -> Windings | None:
    """With no number, the clock follows from the shift."""
    if not (found := _GROUP.fullmatch(group.strip())):
        return None
    shapes, shifted = (found[1] + found[3]).upper(), round(shift_deg / 30) % 12
    odd = shapes.count("Y") == 1
    clock = int(found[5]) % 12 if found[5] else shifted if shifted % 2 == odd else 11 * odd
    earths = bool(found[2]), bool(found[4])
    ratio = 0.1 if "Z" in shapes else 10.0 if shapes == "YY" and not all(earths) else 1.0
    return Windings(*earths, clock, ratio) if clock % 2 == odd else None


def _earthed(line: Line, wound: Windings | None) -> list[str]:
    """The ends at which a zero-sequence current can enter the branch."""
    return [line.from_bus] * (not wound or wound.earths_from) + [line.to_bus] * (not wound or wound.earths_to)


class Wiring:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._lines = feeder, feeder.closed_lines

    @cached_property
    def groups(self) -> list[str | None]:
        """Each closed line's vector group, stated or assumed. None for what is no transformer."""
        return [line.vector_group or self._assumed(line) for line in self._lines]

    @cached_property
    def windings(self) -> list[Windings | None]:
        """Those that cannot be represented are taken for two earthed stars."""
        return [
            (parse_windings(group, line.shift_deg) or Windings(True, True, 0, 1.0)) if group else None
            for line, group in zip(self._lines, self.groups, strict=True)
        ]

    @cached_property
    def phases(self) -> dict[str, str]:
        """Those that reach each bus. Where none does, the model has all three, as the equivalent does."""
        return {bus: own or "abc" for bus, own in self._reaching.items()}

    @cached_property
    def wires(self) -> list[int]:
        """The number of each closed line's phases in the model."""
        reached = [self._reaching[line.from_bus] and self._reaching[line.to_bus] for line in self._lines]
        return [
            len((own and line.on_phases) or PHASES) for line, own in zip(self._lines, reached, strict=True)
        ]

    @cached_property
    def _reaching(self) -> dict[str, str]:
        found = dict.fromkeys(self._feeder.index, "")
        for phase in PHASES:
            edges = [(one.from_bus, one.to_bus) for one in self._lines if phase in (one.on_phases or phase)]
            for bus in reach(adjacency(edges), [self._feeder.slack]):
                found[bus] += phase
        return found

    @cached_property
    def unearthed(self) -> set[str]:
        """The buses with no neutral, such as those between two delta windings."""
        earths = [self._feeder.slack]
        for line, wound in zip(self._lines, self.windings, strict=True):
            earths += _earthed(line, wound) if wound and not wound.passes_zero else []
        return self._feeder.index.keys() - self._on_neutral_of(earths)

    def _on_neutral_of(self, buses: Iterable[str]) -> set[str]:
        """The buses that a zero-sequence current reaches from those."""
        pairs = zip(self._lines, self.windings, strict=True)
        edges = [(line.from_bus, line.to_bus) for line, wound in pairs if not wound or wound.passes_zero]
        return set(reach(adjacency(edges), buses))

    @cached_property
    def _uneven(self) -> set[str]:
        return {bus.id for bus in self._feeder.buses if bus.shares("load") or bus.shares("gen")}

    @property
    def doubts(self) -> list[str]:
        """The reader's notes that the source tool disagrees."""
        return [note for note in self._feeder.notes if note.startswith(PHASE_DOUBT)]

    def obstacles(self, single_phase: Iterable[str] = ()) -> Iterator[str]:
        """What the three-phase model cannot represent, with something on one phase at those buses."""
        for line, group in zip(self._lines, self.groups, strict=True):
            name = f"{line.from_bus}-{line.to_bus}"
            if group and not parse_windings(group, line.shift_deg):
                yield f"branch {name} ({group})"
            elif abs((line.shift_deg + 15) % 30 - 15) > 1e-3:
                yield f"the phase shift of {line.shift_deg:.3g}° in branch {name}"
        if buses := [bus for bus, own in self._reaching.items() if not own]:
            yield f"{listed('bus', buses)}, which no phase of the slack reaches"
        if buses := sorted(self.unearthed & {*self._uneven, *single_phase}):
            yield f"single phases at {listed('bus', buses)}, with no earthed winding to give a neutral"

    def assumptions(self, ratio: float, single_phase: Iterable[str] = ()) -> Iterator[str]:
        """Those that matter, with something on one phase at those buses. One wire has no zero sequence."""
        unstated: dict[str, list[str]] = {}
        laterals = [bus for bus, own in self.phases.items() if len(own) < 3]
        returning = self._on_neutral_of([*self._uneven, *single_phase, *laterals])
        for line, group, wound, wires in zip(
            self._lines, self.groups, self.windings, self.wires, strict=True
        ):
            is_used = (
                wires > 1 and (line.r_ohm or line.x_ohm) and not returning.isdisjoint(_earthed(line, wound))
            )
            name = f"{line.from_bus}-{line.to_bus}"
            if group and not line.vector_group:
                unstated.setdefault(f"No windings are stated for {{}}, so {group} is assumed.", []).append(
                    name
                )
            elif line.r0_ohm is None and line.x0_ohm is None and is_used:
                taken = "the usual one of its windings" if group else f"{ratio:g} times the positive sequence"
                text = f"No zero-sequence impedance is stated for {{}}, so {taken} is assumed."
                unstated.setdefault(text, []).append(name)
        return (text.format(listed("branch", names)) for text, names in unstated.items())

    def _assumed(self, line: Line) -> str | None:
        """Low voltage is fed from a delta, and so is whatever lags by an odd number of hours."""
        start, end = (self._feeder.buses[self._feeder.index[bus]].kv for bus in (line.from_bus, line.to_bus))
        alike = abs(start / end - 1) < 0.2
        if alike and line.tap == 1 and not line.shift_deg:
            return None
        clock = round(line.shift_deg / 30)
        if clock % 2 or (not clock and not alike and min(start, end) < _LOW_KV):
            return "Dyn" if start >= end else "YNd"
        return "YNyn"
