"""The balanced `Feeder` that stands for an OpenDSS circuit, checked against OpenDSS's own solution.

- Three phases give their positive sequence. One phase of impedance z, its neutral included, gives 3z and a
  third of the rating, which keeps the drop, the loss and the loading along a lateral.
- A transformer on only some of a bus's phases takes those phases' solved voltage into its ratio. Phase shifts
  are dropped.
- The source's bus is the slack, at its solved voltage.
- Loads take their nominal power, with `year` and `%growth` applied. If that is over 0.005 pu off and their
  solved power comes nearer, they take that.
- A load between phases can use only 87 % of the rating of two wires, or of an open delta. Those are rated by
  the solved flow.
- A transformer is rated at its nameplate, or at a lower `normhkva`. A reactor has a rating if it states
  `normamps`.
- OpenDSS's default of 400 A counts as no rating, unless the script states `normamps=400` somewhere.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from dss import DSSException

from peerwatt.feeder._checks import adjacency, reach
from peerwatt.readers._networks import opendss_balance as balance
from peerwatt.readers._networks.draft import Draft
from peerwatt.readers._networks.nominal import compared, solve
from peerwatt.readers._networks.opendss_circuit import Circuit, Passive
from peerwatt.readers._networks.opendss_neutrals import Neutrals
from peerwatt.readers._networks.opendss_phases import Phases
from peerwatt.readers._networks.opendss_probes import probed
from peerwatt.readers._networks.opendss_script import Script, complaint
from peerwatt.readers._networks.probes import comparison
from peerwatt.readers._networks.reading import Imported, SourceFlow
from peerwatt.readers._text import refusal

_TOLERANCE_PU = 0.01  # Lower warns of smaller errors, and of more sound equivalents.
_DEAD_PU = 1e-3
_SKIPPED = {
    "command": "Did not run {}.",
    "option": "Ignored {}.",
    "setting": "Ignored {}.",
    "solution mode": "Solved one snapshot in place of {}.",
    "missing file": "Went on without {}.",
    "fault": "Left out {}.",
    "repeated definition": "Took {} as an edit of the first.",
}


def equivalent(path: Path) -> Imported:
    try:
        script = Script(path)
        circuit = Circuit(path, script)
    except DSSException as error:
        raise refusal(path, complaint(error)) from None
    model = _Equivalent(path, circuit)
    for kind, template in _SKIPPED.items():
        model.draft.note(template, kind, list(script.skipped[kind]))
    return model.checked(script)


class _Equivalent:
    def __init__(self, path: Path, circuit: Circuit) -> None:
        self._circuit, self._phases = circuit, Phases(circuit)
        self.draft = Draft(path, kv=dict(circuit.kv))
        live = {b: v for b, v in circuit.voltage.items() if max(map(abs, v.values()), default=0) > _DEAD_PU}
        self._patterns = {bus: balance.pattern(voltage) for bus, voltage in live.items()}
        self._solved = {
            bus: balance.component({node: circuit.to_neutral(bus, node) for node in shape}, shape)
            for bus, shape in self._patterns.items()
        }
        self._neutrals = Neutrals(circuit, self._patterns)
        self._add_sources()
        self._add_passive()
        for unit in circuit.active:
            if unit.kind not in ("load", "vsource"):
                self.draft.generation[unit.bus] -= unit.solved
                self.draft.add_phases(
                    unit.bus, "gen", (-unit.solved * own for own in self._phases.shares(unit))
                )
        self._add_notes()

    def _add_sources(self) -> None:
        buses = [
            unit.bus for unit in self._circuit.active if unit.kind == "vsource" and unit.bus in self._solved
        ]
        for bus in buses:
            # Transformers' phase shifts are dropped, so multiples of 30° go from the sources' angles too.
            angle = math.remainder(cmath.phase(self._solved[bus] / self._solved[buses[0]]), math.pi / 6)
            self.draft.sources[bus] = cmath.rect(abs(self._solved[bus]), angle)

    def _add_passive(self) -> None:
        groups: dict[tuple[frozenset[str], str], list[Passive]] = defaultdict(list)
        for element in self._circuit.passive:
            buses = [bus for bus in element.buses if bus in self._patterns]
            if len(buses) > 1:
                groups[frozenset(buses), "" if element.closed else element.name].append(element)
            elif buses and element.closed and len(element.buses) == 1:
                self.draft.shunt[buses[0]] += balance.shunt(element, self._patterns, self._circuit.kv)
        edges = ((min(buses), bus) for buses, tie in groups if not tie for bus in sorted(buses))
        order = {bus: rank for rank, bus in enumerate(reach(adjacency(edges), self.draft.sources))}
        for (group, _), elements in groups.items():
            if group <= order.keys():
                self._add_branch(sorted(group, key=order.__getitem__), elements)

    def _add_branch(self, buses: list[str], elements: list[Passive]) -> None:
        if len(buses) > 3:
            raise refusal(self.draft.path, f"transformer {elements[0].name} joins more than three buses")
        upstream = self._circuit.voltage[buses[0]]
        folded = self._neutrals.folded(elements, *buses) if len(buses) == 2 else elements
        found = balance.branch(folded, buses, self._patterns, self._circuit.kv, upstream)
        if found is None:
            return
        if len(buses) == 3:
            self._add_star(buses, elements, found)
            return
        start, end = buses
        gain, z, y = found.gain[0], found.impedance[0, 0], found.admittance
        # The π section that has this gain, impedance and admittance.
        rise = 1 + z * y / (2 * gain**2)
        tap = 1 / (gain * abs(rise))
        kv = self.draft.kv[end]
        if all(element.winding_kva is None for element in elements):
            tap, km = kv / self.draft.kv[start], elements[0].km
        else:
            km = None
        more = {"tap": round(tap, 9), "length_km": km, "closed": elements[0].closed}
        siemens = 2 * y * tap**2 / (1 + 1 / rise) / kv**2
        if rating := _rating(self._neutrals.rated(elements), end, kv):
            rating *= self._phases.usable_share(elements, start)
        more |= self._phases.keys(folded, start, end)
        self.draft.add_line(start, end, z * rise * kv**2, siemens, rating_a=rating, **more)

    def _add_star(self, buses: list[str], elements: list[Passive], found: balance.Branch) -> None:
        """Three windings meet at a star point on the upstream bus's voltage."""
        draft, (start, *ends) = self.draft, buses
        star, kv = f"{elements[0].name} star", draft.kv[start]
        draft.kv[star] = kv
        shared = found.impedance[0, 1] / found.gain.prod()
        draft.add_line(
            start,
            star,
            shared * kv**2,
            found.admittance / kv**2,
            rating_a=_rating(elements, start, kv),
            vector_group="three windings",
        )
        for end, gain, z in zip(ends, found.gain, found.impedance.diagonal(), strict=True):
            ohm = (z - shared * gain**2) * draft.kv[end] ** 2
            draft.add_line(star, end, ohm, tap=1 / gain, rating_a=_rating(elements, end, draft.kv[end]))

    def _add_notes(self) -> None:
        draft, circuit = self.draft, self._circuit
        phases = [abs(circuit.voltage[bus][node]) for bus, shape in self._patterns.items() for node in shape]
        low, high = min(phases, default=0), max(phases, default=0)
        draft.notes.append(
            "The unbalanced model became its balanced equivalent, without transformers' phase shifts. "
            f"In OpenDSS, single phases range from {low:.3f} to {high:.3f} pu to earth."
        )
        partial = [bus for bus, shape in self._patterns.items() if len(shape) < 3]
        draft.note("Spread the power of {}, with fewer than three phases, over all three.", "bus", partial)
        draft.note(
            "Held {} at the solved voltage, in place of the source's impedance.", "bus", list(draft.sources)
        )
        draft.note("Added {} inside transformers.", "bus", [bus for bus in draft.kv if bus not in circuit.kv])
        frozen = [
            f"{unit.kind}.{unit.name}" for unit in circuit.active if unit.kind not in ("load", "vsource")
        ]
        draft.note("Fixed {} at the power of OpenDSS's solution.", "element", frozen)
        draft.note("Left out {}: disabled or open.", "element", circuit.others.pop("disabled", []))
        for kind, names in circuit.others.items():
            if kind not in ("energymeter", "sensor"):
                draft.note("Froze {} in the state of OpenDSS's solution.", kind, names)
        unrated = [element.name for element in circuit.passive if element.kind == "line" and not element.amps]
        draft.note("No rating is stated for {}. OpenDSS's default of 400 A is not used.", "line", unrated)
        draft.notes.append("Load shapes, harmonics and failure rates are not read.")
        if circuit.guessed_bases:
            draft.notes.append("Some buses had no voltage base, and took that of a source or a transformer.")
        if not circuit.controls_rest:
            draft.notes.append("The controls did not come to rest, and were stopped where they stood.")

    def checked(self, script: Script) -> Imported:
        """Loads take their nominal power, unless only what they draw in OpenDSS comes near its voltages."""
        voltages = {bus: abs(voltage) for bus, voltage in self._solved.items()}
        # A positive sequence needs three phases.
        three = {bus: voltage for bus, voltage in voltages.items() if len(self._patterns[bus]) == 3}
        reference = SourceFlow(
            tool="OpenDSS",
            voltage_pu=three or voltages,
            loss_kw=self._circuit.loss_kw,
            tolerance_pu=_TOLERANCE_PU,
        )
        tries = []
        for nominal in (True, False):
            feeder = self._with_loads(nominal=nominal).finish()
            solution = solve(feeder)
            distance = reference.distance(solution.voltage_pu)[0] if solution else math.inf
            tries.append((distance, feeder, solution, nominal))
            if distance < _TOLERANCE_PU / 2:
                break
        _, feeder, solution, nominal = min(tries, key=lambda attempt: attempt[0])
        if self._circuit.has_phases:
            engine = partial(probed, script, self._circuit, feeder, nominal)
            notes = (*feeder.notes, comparison(feeder, "OpenDSS", engine))
            feeder = feeder.model_copy(update={"notes": notes})
        return compared(self.draft.path, feeder, reference, solution)

    def _with_loads(self, *, nominal: bool) -> Draft:
        loads = [unit for unit in self._circuit.active if unit.kind == "load"]
        notes, phase_kva = list(self.draft.notes), dict(self.draft.phase_kva)
        draft = replace(self.draft, load=defaultdict(complex), notes=notes, phase_kva=phase_kva)
        for load in loads:
            kva = load.nominal if nominal or load.bus not in self._solved else load.solved
            draft.load[load.bus] += kva
            draft.add_phases(load.bus, "load", (kva * share for share in self._phases.shares(load)))
        fed = [load for load in loads if load.bus in self._solved]
        stated, drawn = sum(load.nominal.real for load in fed), sum(load.solved.real for load in fed)
        if not nominal:
            draft.notes.append(
                f"Loads are constant at the {drawn:.6g} kW they draw in OpenDSS, not {stated:.6g} kW."
            )
        elif not math.isclose(stated, drawn, rel_tol=1e-3):
            draft.notes.append(
                f"Loads are constant at their nominal {stated:.6g} kW; OpenDSS's draw {drawn:.6g} kW."
            )
        return draft


def _rating(elements: Sequence[Passive], bus: str, kv: float) -> float | None:
    """Amperes of the balanced equivalent. Beside a transformer, a line is only a jumper."""
    if kva := sum(element.winding_kva.get(bus, 0) for element in elements if element.winding_kva):
        return kva / (math.sqrt(3) * kv)
    amps = [element.amps for element in elements if element.amps]
    return sum(amps) / 3 if len(amps) == len(elements) else None
