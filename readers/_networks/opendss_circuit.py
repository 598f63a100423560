"""A solved OpenDSS circuit as plain data: node voltages, admittance matrices and powers."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from peerwatt.readers._networks.draft import check_size
from peerwatt.readers._networks.opendss_script import Script
from peerwatt.readers._text import refusal

Node: TypeAlias = tuple[str, int]

_PASSIVE = {"line", "transformer", "autotrans", "capacitor", "reactor"}
_ACTIVE = {"load", "generator", "pvsystem", "storage", "indmach012", "isource", "vccs", "vsource"}
_REFUSED = {"upfc", "vsconverter", "gicline", "gictransformer", "gicsource"}
# By the engine's number for the unit.
_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 0.3048e-3, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}
_DEFAULT_AMPS = 400
LIVE = 0.3
"""A node under this share of its bus's highest voltage is dead, or a neutral."""


@dataclass
class Passive:
    """A line, transformer, capacitor or reactor."""

    kind: str
    name: str
    nodes: list[Node]
    siemens: NDArray[np.complex128]
    closed: bool
    amps: float | None = None
    """A line's or a reactor's rating, summed over its phases."""
    winding_kva: dict[str, float] | None = None
    """A transformer's rating at each of its buses."""
    km: float | None = None
    kva: dict[Node, complex] = field(default_factory=dict)
    """What flows into it at each node, in the solution."""

    @property
    def buses(self) -> list[str]:
        """The earth belongs to no bus, except at the end of a line that is only a neutral."""
        is_neutral = self.kind == "line" and not any(0 < node <= 3 for _, node in self.nodes)
        return list(dict.fromkeys(bus for bus, node in self.nodes if node or is_neutral))


@dataclass
class Active:
    """A load, generator or source. Powers are kW + j·kvar, drawn."""

    kind: str
    name: str
    bus: str
    solved: complex
    nominal: complex
    amperes: dict[int, complex]
    """What flows into it at each node, in the solution."""


class Circuit:
    def __init__(self, path: Path, script: Script) -> None:
        self._path, self._script = path, script
        if not script.engine.NumCircuits:
            raise refusal(
                path, "this script defines no circuit", "Name the master file, which has `New Circuit`"
            )
        self._engine = circuit = script.engine.ActiveCircuit
        self._script.send("makebuslist")
        check_size(path, circuit.NumBuses)
        self.guessed_bases = self._find_bases()
        self.controls_rest = script.solve()
        if not circuit.Solution.Converged or not np.isfinite(circuit.AllBusVolts).all():
            raise refusal(path, "OpenDSS's own power flow of this circuit does not converge")
        # A model of the positive sequence alone has one phase of three.
        self._phases_each = 3 if circuit.Settings.CktModel else 1
        self.has_phases = self._phases_each == 1
        self.loss_kw: float = circuit.Losses[0] / 1000
        self.kv: dict[str, float] = {}
        self.voltage: dict[str, dict[int, complex]] = {}
        """Per unit, by bus and node."""
        self._read_buses()
        self.passive: list[Passive] = []
        self.active: list[Active] = []
        self.others: defaultdict[str, list[str]] = defaultdict(list)
        """The names of controls and meters by class, and under "disabled" of what is out of service."""
        self._read_elements()

    def neutral(self, bus: str) -> int:
        """Its node, which is the earth's 0 where the bus has none of its own."""
        voltage = self.voltage[bus]
        highest = max(map(abs, voltage.values()), default=0)
        return min(
            (node for node, own in voltage.items() if node > 3 and abs(own) <= LIVE * highest), default=0
        )

    def to_neutral(self, bus: str, node: int) -> complex:
        return self.voltage[bus][node] - self.voltage[bus].get(self.neutral(bus), 0)

    def _find_bases(self) -> bool:
        """Let OpenDSS choose any missing nominal voltages from those of the sources and windings."""
        circuit = self._engine
        if all(bus.kVBase > 0 for bus in circuit.ActiveBus):
            return False
        levels = [kv for kv in circuit.Settings.VoltageBases if kv > 0] if self._script.has_bases else []
        found = [source.BasekV * (math.sqrt(3) if source.Phases == 1 else 1) for source in circuit.Vsources]
        single: list[float] = []
        for unit in circuit.Transformers:
            for winding, bus in enumerate(circuit.ActiveCktElement.BusNames, start=1):
                unit.Wdg = winding
                to_earth = (
                    circuit.ActiveCktElement.NumPhases == 1 and len(set(bus.split(".")[1:]) - {"0"}) < 2
                )
                (single if to_earth else found).append(unit.kV * (math.sqrt(3) if to_earth else 1))
        for kv in found + single:
            if all(abs(kv / level - 1) > 0.07 for level in levels):
                levels.append(kv)
        circuit.Settings.VoltageBases = levels
        self._script.send("calcvoltagebases")
        return True

    def _read_buses(self) -> None:
        for bus in self._engine.ActiveBus:
            self.kv[bus.Name] = round(bus.kVBase * math.sqrt(3), 9)
            volts = complexes(bus.Voltages) / (1000 * bus.kVBase or 1)
            self.voltage[bus.Name] = dict(zip(map(int, bus.Nodes), volts.tolist(), strict=False))

    def _read_elements(self) -> None:
        element, ties = self._engine.ActiveCktElement, []
        for full_name in self._engine.AllElementNames:
            kind, _, name = full_name.lower().partition(".")
            self._engine.SetActiveElement(full_name)
            if kind == "line" and (not element.Enabled or self._is_open()):
                ties.append(name)
            elif not element.Enabled or (kind in _PASSIVE and self._is_open()):
                self.others["disabled"].append(f"{kind}.{name}")
            elif kind in _REFUSED:
                raise refusal(self._path, f"{full_name} cannot be represented", "Disable or remove it")
            elif kind in _PASSIVE:
                self.passive.append(self._passive(kind, name, closed=True))
            elif kind in _ACTIVE:
                self.active.append(self._active(kind, name))
            else:
                self.others[kind].append(name)
        self._read_ties(ties)

    def _is_open(self) -> bool:
        element = self._engine.ActiveCktElement
        phases = range(1, element.NumPhases + 1)
        terminals = range(1, element.NumTerminals + 1)
        return any(all(element.IsOpen(terminal, phase) for phase in phases) for terminal in terminals)

    def _read_ties(self, names: list[str]) -> None:
        """An open line has no admittance until it is closed, so this comes after all else is read."""
        element = self._engine.ActiveCktElement
        for name in names:
            self._engine.SetActiveElement(f"line.{name}")
            element.Enabled = True
            element.Close(1, 0)
            element.Close(2, 0)
        if names:
            self._engine.Solution.BuildYMatrix(2, True)
        for name in names:
            self._engine.SetActiveElement(f"line.{name}")
            self.passive.append(self._passive("line", name, closed=False))

    def _passive(self, kind: str, name: str, *, closed: bool) -> Passive:
        element = self._engine.ActiveCktElement
        buses = [bus.partition(".")[0].lower() for bus in element.BusNames]
        each = element.NumConductors
        nodes = [(buses[place // each], int(node)) for place, node in enumerate(element.NodeOrder)]
        siemens = self._phases_each * complexes(element.Yprim).reshape(len(nodes), -1).T
        found = Passive(kind, name, nodes, siemens, closed)
        if closed:
            for node, kva in zip(nodes, complexes(element.Powers).tolist(), strict=False):
                found.kva[node] = found.kva.get(node, 0) + kva
        if kind == "reactor" and self._states("normamps") and element.NormalAmps > 0:
            found.amps = element.NormalAmps * min(element.NumPhases, 3) * self._phases_each
        elif kind == "line":
            lines = self._engine.Lines
            lines.Name = name
            stated = any(amps.split(".")[0] == str(_DEFAULT_AMPS) for amps in self._script.stated_amps)
            if element.NormalAmps > 0 and (element.NormalAmps != _DEFAULT_AMPS or stated):
                found.amps = element.NormalAmps * min(element.NumPhases, 3) * self._phases_each
            if lines.IsSwitch or lines.Units in _KM:
                found.km = 0 if lines.IsSwitch else lines.Length * _KM[lines.Units]
        elif kind in ("transformer", "autotrans"):
            found.winding_kva = defaultdict(float)
            ratings = element.Properties("kVAs").Val.strip("[] ").replace(",", " ").split()
            normal = float(element.Properties("normhkva").Val) if self._states("normhkva") else 0
            allowed = min(normal / float(ratings[0]), 1) if normal > 0 else 1
            for bus, rating in zip(buses, ratings, strict=False):
                # Each half of a centre-tapped winding states the whole transformer's rating.
                found.winding_kva[bus] = max(
                    found.winding_kva[bus], allowed * float(rating) * self._phases_each
                )
        return found

    def _states(self, name: str) -> bool:
        """Whether the script gives the active element this property, and does not leave it to a default."""
        return f'"{name}"' in self._engine.ActiveDSSElement.ToJSON().lower()

    def _active(self, kind: str, name: str) -> Active:
        element = self._engine.ActiveCktElement
        bus = element.BusNames[0].partition(".")[0].lower()
        solved = nominal = complex(complexes(element.Powers).sum())
        if kind == "load":
            loads = self._engine.Loads
            loads.Name = name
            share = self._engine.Solution.LoadMult if loads.Status == 0 else 1
            solution = self._engine.Solution
            growth = (1 + solution.pctGrowth / 100) ** (solution.Year - 1) if solution.Year else 1
            if not (solution.Year and loads.Growth):  # A growth curve of its own shows in its solved power.
                nominal = complex(loads.kW, loads.kvar) * share * growth * self._phases_each
        amperes: defaultdict[int, complex] = defaultdict(complex)
        for node, own in zip(element.NodeOrder, complexes(element.Currents).tolist(), strict=False):
            amperes[int(node)] += own
        return Active(kind, name, bus, solved, nominal, amperes)


def complexes(pairs: Any) -> NDArray[np.complex128]:
    values = np.array(pairs, dtype=float)
    return values[: len(values) // 2 * 2].view(np.complex128)
