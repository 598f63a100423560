"""A foreign model on its way to a `Feeder`: what the MATPOWER, pandapower and OpenDSS readers share."""

import cmath
import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from peerwatt.feeder._checks import adjacency, flaws, listed, reach
from peerwatt.feeder._model import PHASES, Bus, Feeder, Line
from peerwatt.readers._text import decode, read_bytes, refusal
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._limits import MAX_BUSES, MAX_NETWORK_BYTES

_MOST_PROBLEMS = 20


def _powers() -> defaultdict[str, complex]:
    return defaultdict(complex)


@dataclass
class Draft:
    """Powers are kW + j·kvar by bus, with the signs of `Bus`."""

    path: Path
    kv: dict[str, float] = field(default_factory=dict)
    load: defaultdict[str, complex] = field(default_factory=_powers)
    generation: defaultdict[str, complex] = field(default_factory=_powers)
    shunt: defaultdict[str, complex] = field(default_factory=_powers)
    zero_siemens: defaultdict[str, complex] = field(default_factory=_powers)
    phase_kva: dict[tuple[str, str], list[complex]] = field(default_factory=dict)
    """By bus and "load" or "gen": the part of that on each phase. The rest is equal on all three."""
    lines: list[Line] = field(default_factory=list)
    sources: dict[str, complex] = field(default_factory=dict)
    """The buses held at a voltage, per unit. The first becomes the slack."""
    notes: list[str] = field(default_factory=list)

    def note(self, template: str, noun: str, names: Collection[Any]) -> None:
        """Add a note, if there are any names, with their list in place of `{}`."""
        if len(names):
            text = template.format(listed(noun, list(map(str, names))))
            self.notes.append(text[0].upper() + text[1:])

    def add_phases(self, bus: str, of: str, kva: Iterable[complex]) -> None:
        before = self.phase_kva.get((bus, of), [0j] * 3)
        self.phase_kva[bus, of] = [old + new for old, new in zip(before, kva, strict=True)]

    def add_line(self, start: str, end: str, ohm: complex = 0, siemens: complex = 0, **more: Any) -> None:
        series = {"r_ohm": ohm.real, "x_ohm": ohm.imag}
        charging = {"g_us": 1e6 * siemens.real, "b_us": 1e6 * siemens.imag}
        try:
            self.lines.append(Line(from_bus=start, to_bus=end, **series, **charging, **more))
        except ValidationError as error:
            raise self._not_finite(f"line {start}-{end}", error) from None

    def finish(self) -> Feeder:
        """Drop what no source feeds, join the sources and merge parallel lines. The draft stays as it is."""
        if not self.sources:
            raise refusal(self.path, "the network has no source in service", "Give it a slack bus")
        done = Draft(self.path, lines=list(self.lines), notes=list(self.notes))
        fed = self._fed(done)
        check_size(self.path, len(fed))
        done.lines = [line for line in done.lines if line.from_bus in fed and line.to_bus in fed]
        done._merge_parallel(self.kv)
        done._join(self.sources)
        slack, voltage = next(iter(self.sources.items()))
        buses = tuple(self._bus(name) for name in self.kv if name in fed)

        messages = [flaw.message for flaw in flaws(buses, done.lines, slack)]
        if not 0.5 <= abs(voltage) <= 1.5:
            messages.append(
                f"the source at bus {slack} stands at {abs(voltage):.3g} pu of its nominal voltage"
            )
        if messages:
            raise InputError(Problem(str(self.path), "", message) for message in messages[:_MOST_PROBLEMS])
        lines, notes = tuple(done.lines), tuple(done.notes)
        return Feeder(buses=buses, lines=lines, slack=slack, slack_pu=round(abs(voltage), 12), notes=notes)

    def _fed(self, done: "Draft") -> set[str]:
        edges = ((line.from_bus, line.to_bus) for line in self.lines if line.closed)
        fed = set(reach(adjacency(edges), self.sources))
        dead = [name for name in self.kv if name not in fed]
        lost = sum(self.load.get(name, 0).real for name in dead)
        with_load = f", with {lost:.6g} kW of load" if lost else ""
        done.note(f"Left out {{}}, which no source feeds{with_load}.", "bus", dead)
        return fed

    def _bus(self, name: str) -> Bus:
        load, generation, shunt = (
            powers.get(name, 0j) for powers in (self.load, self.generation, self.shunt)
        )
        try:
            return Bus(
                id=name,
                kv=self.kv[name],
                p_kw=_tidy(load.real),
                q_kvar=_tidy(load.imag),
                gen_kw=_tidy(generation.real),
                gen_kvar=_tidy(generation.imag),
                shunt_kw=_tidy(shunt.real),
                shunt_kvar=_tidy(shunt.imag),
                **self._of_phases(name),
            )
        except ValidationError as error:
            raise self._not_finite(f"bus {name}", error) from None

    def _of_phases(self, name: str) -> dict[str, float]:
        zero = 1e6 * self.zero_siemens.get(name, 0j)
        keys = {"g0_us": zero.real, "b0_us": zero.imag}
        for of, totals in (("load", self.load), ("gen", self.generation)):
            if parts := self.phase_kva.get((name, of)):
                rest = totals.get(name, 0j) - sum(parts)
                keys |= _phase_columns(of, [part + rest / 3 for part in parts])
        return {key: value for key, value in keys.items() if value}

    def _not_finite(self, what: str, error: ValidationError) -> InputError:
        return refusal(self.path, f"{error.errors()[0]['loc'][0]} of {what} is not a finite number")

    def _join(self, sources: dict[str, complex]) -> None:
        """An ideal transformer from the slack holds another source's bus exactly where that source would."""
        (slack, voltage), *others = sources.items()
        for name, own in others:
            tap, shift = cmath.polar(voltage / own) if own else (0.0, 0.0)
            self.add_line(slack, name, tap=round(tap, 12), shift_deg=math.degrees(shift), length_km=0)
        template = f"There are several sources. Ideal links from the slack, bus {slack}, now hold {{}}."
        self.note(template, "bus", [name for name, _ in others])

    def _merge_parallel(self, kv: dict[str, float]) -> None:
        """One line for several is exact, and it keeps a feeder with twin transformers radial."""
        groups: dict[object, list[Line]] = defaultdict(list)
        for position, line in enumerate(self.lines):
            ends = line.from_bus, line.to_bus
            plain = line.tap == 1 and line.shift_deg == 0 and kv.get(ends[0]) == kv.get(ends[1])
            key = (frozenset(ends) if plain else ends, line.tap, line.shift_deg)
            groups[key if line.closed else position].append(line)
        self.lines = [_parallel(group) for group in groups.values()]
        merged = [f"{group[0].from_bus}-{group[0].to_bus}" for group in groups.values() if len(group) > 1]
        self.note("Merged parallel branches into {}, rated where the first of them is full.", "line", merged)


def _phase_columns(of: str, kva: list[complex]) -> dict[str, float]:
    """Shares where they say it all. Phases that differ in sign or power factor keep their own powers."""
    total, size = sum(kva), sum(map(abs, kva))
    if all(abs(own - total / 3) <= 1e-4 * size for own in kva):
        return {}
    if all(abs(own - total * abs(own) / size) <= 1e-4 * size for own in kva):
        return {f"{of}_share_{x}": round(abs(own) / size, 6) for x, own in zip(PHASES, kva, strict=True)}
    return {
        f"{of}_{x}_{unit}": round(value, 9)
        for x, own in zip(PHASES, kva, strict=True)
        for unit, value in (("kw", own.real), ("kvar", own.imag))
    }


def _parallel(group: list[Line]) -> Line:
    if len(group) == 1:
        return group[0]
    ohms = [complex(line.r_ohm, line.x_ohm) for line in group]
    if all(ohms):
        ohm = 1 / (sum(1 / z for z in ohms) or 1e-12)
        shares = [abs(ohm / z) for z in ohms]
    else:
        ohm, shares = 0, [(z == 0) / ohms.count(0) for z in ohms]
    limits = [line.rating_a / s for line, s in zip(group, shares, strict=True) if line.rating_a and s]
    charging = {name: sum(getattr(line, name) for line in group) for name in ("g_us", "b_us")}
    series = {"r_ohm": float(ohm.real), "x_ohm": float(ohm.imag), "rating_a": min(limits, default=None)}
    zeros = [complex(line.r0_ohm or 0, line.x0_ohm or 0) for line in group]
    zero = 1 / (sum(1 / z for z in zeros) or 1e-12) if all(zeros) else 0j
    phases = {"r0_ohm": zero.real or None, "x0_ohm": zero.imag or None}
    return group[0].model_copy(update=series | charging | phases)


def _tidy(value: float) -> float:
    """Without the last digits that a change of units leaves behind."""
    return float(f"{value:.13g}") + 0.0


def check_size(path: Path, buses: int) -> None:
    if buses > MAX_BUSES:
        message = f"the network has {buses:,} buses, and the limit is {MAX_BUSES:,}"
        raise refusal(path, message, "Keep only the feeder that the market is on")


def missing_extra(path: Path, extra: str) -> InputError:
    message = f"reading this format needs the `{extra}` extra"
    return refusal(path, message, f'Install it with: pip install "peerwatt[{extra}]"')


def read_script(path: Path) -> str:
    """Old scripts have comments in any code page, so bytes that fit none are kept as escapes."""
    data = read_bytes(path, MAX_NETWORK_BYTES)
    try:
        return decode(data, path)
    except InputError:
        return decode(data.decode(errors="backslashreplace").encode(), path)
