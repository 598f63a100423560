"""The AC power flow of all parties' networks, joined by their tie-lines.

The substation takes up whatever is out of balance. In an island the first party's root bus does, at its
scheduled voltage. A tie-line that closes a loop has a phase shifter, so its flow is as scheduled.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from peerwatt.agents._microgrids.model import tie_line
from peerwatt.feeder._model import Bus, Feeder, Line
from peerwatt.netmanager._powerflow import PowerFlow, PowerFlowError
from peerwatt.outcome._microgrids.schedule import Schedule, TiePlan
from peerwatt.protocol._program import Complexes, Flags, Floats
from peerwatt.scenario._microgrids.ties import depths, split_loops

MAX_MISMATCH_PU = 1e-3
VOLTAGE_MARGIN_PU = 3e-4
LOADING_MARGIN = 2e-3
"""What the tie-lines' remaining mismatch may add to a limit that binds."""


@dataclass(frozen=True)
class JoinedFlow:
    """Every array starts [draws, intervals]. A draw with no solution is NaN there."""

    voltage: Complexes
    """By `JoinedNetwork.buses`."""
    loading: Floats
    """By `JoinedNetwork.lines`. NaN where unrated."""
    slack_kva: Mapping[str, Complexes]
    """What each party that holds a slack bus draws from outside."""


class JoinedNetwork:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        sections = {name: plan.assets.brief.party.feeder for name, plan in schedule.parties.items()}
        self._networks = {name: section.network for name, section in sections.items()}
        self.buses = [(name, bus.id) for name, network in self._networks.items() for bus in network.buses]
        self.index = {place: number for number, place in enumerate(self.buses)}
        self._bus_data = [bus for network in self._networks.values() for bus in network.buses]
        self.lines = [
            self._placed(line, name, name)
            for name, network in self._networks.items()
            for line in network.closed_lines
        ]
        """The parties' own lines, then the tie-lines. Their buses' ids are positions in `buses`."""
        self._first_tie = len(self.lines)
        for tie in schedule.ties:
            self.lines.append(
                self._placed(tie_line(tie.line, tie.line.from_bus, tie.line.to_bus), *tie.line.ends)
            )
        self._forest, self._closing = split_loops(tie.line for tie in schedule.ties)

        self.v_min = np.array([sections[name].v_min_pu for name, _ in self.buses])
        self.v_max = np.array([sections[name].v_max_pu for name, _ in self.buses])
        self.islands: dict[str, set[str]] = {}
        """The parties of each connected part, under the one that holds its slack bus."""
        for name, network in self._networks.items():
            if not any(name in members for members in self.islands.values()):
                self.islands[name] = set(depths(name, self._forest))
            if name == schedule.scenario.operator.id:
                substation = self.index[name, network.slack]
                self.v_min[substation], self.v_max[substation] = 0, np.inf

    @property
    def scheduled_kva(self) -> Complexes:
        """[1, intervals, buses]"""
        return np.hstack([plan.injection_kva for plan in self._schedule.parties.values()])[None]

    def tie_ends(self, tie: TiePlan) -> tuple[int, int]:
        line = tie.line
        return self.index[line.from_party, line.from_bus], self.index[line.to_party, line.to_bus]

    def sent_kva(self, flow: JoinedFlow, tie: TiePlan) -> Complexes:
        """[draws, intervals]: what enters a tie-line at its from end."""
        sending, receiving = (flow.voltage[..., bus] for bus in self.tie_ends(tie))
        if tie.line in self._closing:
            return np.broadcast_to(tie.sent_kva, sending.shape)
        current = (sending - receiving) / complex(tie.line.r_ohm, tie.line.x_ohm)
        return np.asarray(1000 * tie.kv**2 * sending * current.conj())

    def breaks_limits(self, flow: JoinedFlow) -> Flags:
        """[draws, intervals]"""
        size = np.abs(flow.voltage)
        inside = (size >= self.v_min - VOLTAGE_MARGIN_PU) & (size <= self.v_max + VOLTAGE_MARGIN_PU)
        return np.asarray(~inside.all(axis=-1) | (flow.loading > 1 + LOADING_MARGIN).any(axis=-1))

    def overdraws(self, flow: JoinedFlow) -> Flags:
        """[draws, intervals]: whether the substation passes its limit on imports or on exports."""
        scenario = self._schedule.scenario
        drawn, grid = flow.slack_kva[scenario.operator.id].real, scenario.grid
        most_in, most_out = (
            np.inf if kw is None else np.array(kw) for kw in (grid.max_import_kw, grid.max_export_kw)
        )
        return np.asarray(
            np.maximum(drawn - most_in, -drawn - most_out) > MAX_MISMATCH_PU * scenario.base_kva
        )

    def solve(self, injection_kva: Complexes) -> JoinedFlow:
        """The injections are [draws, intervals, buses]."""
        injection, ties = injection_kva.copy(), list(enumerate(self._schedule.ties, self._first_tie))
        closing = {number: tie for number, tie in ties if tie.line in self._closing}
        for tie in closing.values():
            start, end = self.tie_ends(tie)
            injection[..., start] -= tie.sent_kva
            injection[..., end] += tie.received_kva
        voltage = np.zeros_like(injection)
        loading, slack_kva = np.full((*injection.shape[:2], len(self.lines)), np.nan), {}
        for holder, members in self.islands.items():
            buses = [number for number, (name, _) in enumerate(self.buses) if name in members]
            lines = [n for n, line in enumerate(self.lines) if int(line.to_bus) in buses and n not in closing]
            solved = self._solve_island(holder, buses, lines, injection[..., buses])
            voltage[..., buses], loading[..., lines], slack_kva[holder] = solved
        for number, tie in closing.items():
            amperes = np.abs(tie.sent_kva) / (
                math.sqrt(3) * tie.kv * np.abs(voltage[..., self.tie_ends(tie)[0]])
            )
            loading[..., number] = amperes / tie.line.rating_a
        return JoinedFlow(voltage, loading, slack_kva)

    def _solve_island(
        self, holder: str, buses: list[int], lines: list[int], injection: Complexes
    ) -> tuple[Complexes, Floats, Complexes]:
        network, plan = self._networks[holder], self._schedule.parties[holder]
        slack = self.index[holder, network.slack]
        named: tuple[Bus, ...] = tuple(
            self._bus_data[bus].model_copy(update={"id": str(bus)}) for bus in buses
        )
        joined = tuple(self.lines[line] for line in lines)
        setpoints = (
            np.full(injection.shape[1], network.slack_pu) if plan.assets.brief.grid else plan.root_voltage_pu
        )
        voltage, loading = np.zeros_like(injection), np.zeros((*injection.shape[:2], len(lines)))
        for setpoint in np.unique(setpoints):
            solver = PowerFlow(Feeder(buses=named, lines=joined, slack=str(slack), slack_pu=setpoint))
            at = setpoints == setpoint
            voltage[:, at], loading[:, at] = _solve_all(solver, injection[:, at])
        branches, column = solver.branches, buses.index(slack)
        current = voltage @ branches.admittance[[column]].toarray()[0]
        return (
            voltage,
            loading,
            branches.base_kva * voltage[..., column] * current.conj() - injection[..., column],
        )

    def _placed(self, line: Line, from_party: str, to_party: str) -> Line:
        ends = {
            "from_bus": self.index[from_party, line.from_bus],
            "to_bus": self.index[to_party, line.to_bus],
        }
        return line.model_copy(update={end: str(number) for end, number in ends.items()})


def _solve_all(solver: PowerFlow, injection: Complexes) -> tuple[Complexes, Floats]:
    """Voltages and loadings, NaN where there is no solution."""
    flat = injection.reshape(-1, injection.shape[-1])
    voltage = np.full(flat.shape, np.nan, dtype=complex)
    loading = np.full((len(flat), len(solver.branches.tap)), np.nan)
    pending = np.arange(len(flat))
    while pending.size:
        try:
            flow = solver.solve(flat[pending].real, flat[pending].imag)
        except PowerFlowError as error:
            pending = np.delete(pending, error.intervals)
        else:
            voltage[pending], loading[pending] = flow.voltage, flow.loading
            break
    return voltage.reshape(injection.shape), loading.reshape(*injection.shape[:2], loading.shape[1])
