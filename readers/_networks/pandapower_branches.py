"""Buses and lines from the bus-branch model that pandapower builds for its power flow."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Any

from pandapower.pypower import idx_brch as column
from pandapower.pypower.idx_bus import BASE_KV, BUS_TYPE, NONE, REF, VA, VM

from peerwatt.readers._networks.draft import Draft
from peerwatt.readers._networks.pandapower_phases import line_zero_sequence, transformer_windings
from peerwatt.readers._text import refusal

# pandapower's converters write 99999 kA and the like for "no rating".
_UNRATED_A = 1e7


class Topology:
    """Fills the draft's buses, lines and sources from a solved network.

    pandapower fuses the buses of a closed switch into one node. Here the first of them stands for the node,
    and the others hang on it by ideal lines.
    """

    def __init__(self, net: Any, draft: Draft) -> None:
        self._net, self._draft = net, draft
        self._nodes, self._branches = net._ppc["bus"].real, net._ppc["branch"].real
        self._node_of = net._pd2ppc_lookups["bus"]
        self._name: dict[int, str] = {}
        self.voltage: dict[str, complex] = {}
        """pandapower's solution at each of the draft's buses."""
        self.switch_loss_kw = 0.0
        self._switches: defaultdict[tuple[str, int], list[tuple[int, float]]] = defaultdict(list)
        for switch in net.switch.itertuples():
            if getattr(switch, "in_ka", 0) > 0:
                self._switches[switch.et, switch.element].append((switch.bus, switch.in_ka))
        self._add_buses()
        self._add_lines()
        self._add_transformers()
        self._add_other_branches()
        grids = [self._node_of[bus] for bus in (*net.ext_grid.bus, *net.gen.bus)]
        for node in (node for node in grids if self._nodes[node, BUS_TYPE] == REF):
            draft.sources[self._name[node]] = self.voltage[self._name[node]]

    def _add_bus(self, name: str, node: int) -> str:
        """The bus that stands for the node."""
        row = self._nodes[node]
        self._draft.kv[name] = float(row[BASE_KV])
        self.voltage[name] = cmath.rect(row[VM], math.radians(row[VA]))
        return self._name.setdefault(node, name)

    def _add_buses(self) -> None:
        net, fused = self._net, []
        live = net.bus.index[net.bus.in_service.astype(bool)]
        for bus in net.ext_grid.bus[net.ext_grid.in_service.astype(bool) & net.ext_grid.bus.isin(live)]:
            self._name.setdefault(self._node_of[bus], str(bus))
        for bus in live:
            if (first := self._add_bus(str(bus), self._node_of[bus])) != str(bus):
                self._draft.add_line(first, str(bus), length_km=0)
                fused.append(bus)
        self._draft.note("Closed switches became unrated lines of zero impedance to {}.", "bus", fused)
        for switch in net.switch[(net.switch.et == "b") & ~net.switch.closed.astype(bool)].itertuples():
            if switch.bus != switch.element:
                self._draft.add_line(str(switch.bus), str(switch.element), length_km=0, closed=False)

    def _rows(self, kind: str) -> Any:
        first, last = self._net._pd2ppc_lookups["branch"].get(kind, (0, 0))
        return self._branches[first:last]

    def _elements(self, kind: str) -> Iterator[tuple[Any, Any]]:
        return zip(self._net[kind].itertuples(), self._rows(kind), strict=True)

    def _add_lines(self) -> None:
        """A line that is open at one end still draws its charging current at the other."""
        hanging = []
        for line, row in self._elements("line"):
            ends = [self._name.get(int(row[end])) for end in (column.F_BUS, column.T_BUS)]
            rating = self._derated("line", line, 1000 * line.max_i_ka * line.df * line.parallel)
            more = {"rating_a": rating, "length_km": line.length_km, **line_zero_sequence(line)}
            if None not in ends and line.in_service:
                self._add(row, ends[0], ends[1], **more)
                continue
            self._add(row, str(line.from_bus), str(line.to_bus), closed=False, **more)
            z, y = _series(row), _charging(row) / 2
            if line.in_service and y and (fed := ends[0] or ends[1]):
                self._draft.shunt[fed] += 1000 * self._net.sn_mva * (y + y / (1 + z * y)).conjugate()
                hanging.append(line.Index)
        self._draft.note("The charging of {}, open at one end, became a shunt at the other.", "line", hanging)

    def _add_transformers(self) -> None:
        for unit, row in self._elements("trafo"):
            rating = self._derated(
                "trafo", unit, _amperes(unit.sn_mva * unit.parallel * unit.df, unit.vn_lv_kv)
            )
            wound = transformer_windings(unit, self._draft)
            if unit.in_service:
                name = f"trafo {unit.Index} open end"
                self._add_with_ends(row, name, name, rating, **wound)
            else:
                self._add(row, str(unit.hv_bus), str(unit.lv_bus), rating_a=rating, closed=False, **wound)
        units, rows = self._net.trafo3w, self._rows("trafo3w")
        for position, unit in enumerate(units.itertuples()):
            for side, row in zip(("hv", "mv", "lv"), rows[position :: len(units)], strict=True):
                rating = _amperes(getattr(unit, f"sn_{side}_mva"), getattr(unit, f"vn_{side}_kv"))
                names = [f"trafo3w {unit.Index} star", f"trafo3w {unit.Index} {side} open end"]
                if unit.in_service:
                    start, end = names[::-1] if side == "hv" else names
                    self._add_with_ends(
                        row, start, end, rating * _allowed(unit), vector_group="three windings"
                    )
        added = [name for name in self._draft.kv if name.startswith("trafo")]
        self._draft.note("Added {} inside transformers.", "bus", added)

    def _add_with_ends(self, row: Any, start: str, end: str, rating: float, **more: Any) -> None:
        """The names are for nodes of pandapower's own: star points, and the ends behind open switches."""
        nodes = int(row[column.F_BUS]), int(row[column.T_BUS])
        if all(self._nodes[node, BUS_TYPE] != NONE for node in nodes):
            first = self._name.get(nodes[0]) or self._add_bus(start, nodes[0])
            second = self._name.get(nodes[1]) or self._add_bus(end, nodes[1])
            self._add(row, first, second, rating, **more)

    def _add_other_branches(self) -> None:
        for kind in ("impedance", "switch"):
            for row, rating in zip(self._rows(kind), self._switch_ratings(kind), strict=False):
                start, end = (self._name.get(int(row[end])) for end in (column.F_BUS, column.T_BUS))
                self._add(row, start, end, rating, closed=bool(row[column.BR_STATUS]))
                if kind == "switch":
                    self.switch_loss_kw += 1000 * (row[column.PF] + row[column.PT])

    def _switch_ratings(self, kind: str) -> Iterable[float]:
        if kind != "switch" or "in_ka" not in self._net.switch:
            return repeat(0.0)
        return list(1000 * self._net.switch.in_ka[self._net._impedance_bb_switches])

    def _derated(self, kind: str, unit: Any, amperes: float) -> float:
        """A branch carries no more than it is allowed, nor than its switches do."""
        amperes = amperes * _allowed(unit) if amperes < _UNRATED_A else math.inf
        for bus, in_ka in self._switches.get((kind[0], unit.Index), ()):
            at_hv = kind == "trafo" and bus == unit.hv_bus
            amperes = min(amperes, 1000 * in_ka * (unit.vn_hv_kv / unit.vn_lv_kv if at_hv else 1))
        return amperes

    def _add(self, row: Any, start: str | None, end: str | None, rating_a: float = 0, **more: Any) -> None:
        draft = self._draft
        if start is None or end is None or start not in draft.kv or end not in draft.kv:
            return
        tap, y = row[column.TAP] or 1.0, _charging(row)
        # An uneven split of a transformer's leakage leaves more of its magnetising branch at one end.
        uneven = complex(row[column.BR_G_ASYM], row[column.BR_B_ASYM]) / 2
        to_kva = 1000 * self._net.sn_mva
        if start == end:
            if tap != 1 or row[column.SHIFT]:
                raise refusal(draft.path, f"closed switches short a transformer at bus {start}")
            draft.shunt[start] += to_kva * y.conjugate() * more.get("closed", True)
            return
        if uneven and more.get("closed", True):
            y += uneven
            draft.shunt[start] -= to_kva * (uneven / 2).conjugate() / tap**2
            draft.shunt[end] += to_kva * (uneven / 2).conjugate()
        base_ohm = draft.kv[end] ** 2 / self._net.sn_mva
        more |= {"tap": tap, "shift_deg": row[column.SHIFT]}
        more["rating_a"] = rating_a if 0 < rating_a < _UNRATED_A else None
        draft.add_line(start, end, _series(row) * base_ohm, y / base_ohm, **more)


def _series(row: Any) -> complex:
    return complex(row[column.BR_R], row[column.BR_X])


def _charging(row: Any) -> complex:
    return complex(row[column.BR_G], row[column.BR_B])


def _allowed(unit: Any) -> float:
    percent = getattr(unit, "max_loading_percent", None)
    return percent / 100 if isinstance(percent, int | float) and 0 < percent < 100 else 1.0


def _amperes(mva: float, kv: float) -> float:
    return 1000 * mva / (math.sqrt(3) * kv)
