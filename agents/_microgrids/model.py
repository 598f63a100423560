"""A party's whole problem: its assets on its own network, extended by each tie-line and its far bus."""

import cvxpy as cp
import numpy as np

from peerwatt.agents._microgrids.assets import Assets, Limit, at_bus
from peerwatt.agents._microgrids.brief import Brief, TieBrief
from peerwatt.feeder._model import Bus, Feeder, Line
from peerwatt.netmanager._conic import BranchFlow
from peerwatt.scenario._microgrids.ties import Tie


class PartyModel:
    """With `elastic`, each bus may take or shed power at will but for the limits in `balances`."""

    def __init__(self, brief: Brief, *, elastic: bool = False) -> None:
        self.brief = brief
        self.assets = assets = Assets(brief)
        own = brief.party.feeder.network
        self.feeder = _extended(own, brief.ties)
        self.limits = list(assets.limits)
        self._p_kw, self._q_kvar = assets.p_kw, assets.q_kvar
        self.balances: list[Limit] = []
        if elastic:
            self._allow_imbalance()
        if brief.grid:
            self._p_kw += at_bus(assets.grid_kw, own.index[own.slack], len(own.buses))
        self._far = []
        if brief.ties:
            beyond = (brief.horizon.intervals, len(brief.ties))
            self._far = [cp.Variable(beyond), cp.Variable(beyond)]
            self._p_kw = cp.hstack([self._p_kw, brief.base_kva * self._far[0]])
            self._q_kvar = cp.hstack([self._q_kvar, brief.base_kva * self._far[1]])
        self.network = BranchFlow(
            self.feeder,
            self._p_kw,
            self._q_kvar,
            current_limits=False,
            free_root=brief.grid is None,
            base_kva=brief.base_kva,
        )
        self._limit_network()

    @property
    def constraints(self) -> list[cp.Constraint]:
        """All but the `limits`. The substation alone gives reactive power for nothing."""
        closed = [self.network.root_p_kw == 0]
        if self.brief.grid is None:
            closed.append(self.network.root_q_kvar == 0)
        return [*self.assets.constraints, *self.network.constraints, *closed]

    @property
    def network_variables(self) -> list[cp.Variable]:
        """Each has one row an interval, and is per unit."""
        network = self.network
        variables = [network.v, network.p, network.q, network.i2, *network.root_p_kw.variables(), *self._far]
        return [variable for variable in variables if variable.size]

    @property
    def per_unit(self) -> list[cp.Variable]:
        """The variables that are not in kW, kvar or kWh."""
        variables = self.network_variables
        for device in self.assets.devices.values():
            variables += [variable for variable, _ in device.auxiliary]
            variables += [] if device.on is None else [device.on]
        return variables

    def tie_values(self, number: int) -> list[tuple[cp.Variable, int]]:
        """The variable and the column of each of a tie-line's five values."""
        network = self.network
        line = len(self.brief.party.feeder.network.closed_lines) + number
        start, end = network.branches.from_bus[line], network.branches.to_bus[line]
        return [
            (network.p, line),
            (network.q, line),
            (network.v, start),
            (network.v, end),
            (network.i2, line),
        ]

    def _allow_imbalance(self) -> None:
        p, q = cp.Variable(self._p_kw.shape), cp.Variable(self._p_kw.shape)
        self._p_kw, self._q_kvar = self._p_kw + p, self._q_kvar + q
        self.balances = [
            Limit("its demand", p),
            Limit("the need to place its surplus", -p),
            Limit("its balance of reactive power", cp.abs(q), "kvar"),
        ]
        self.limits += self.balances

    def _limit_network(self) -> None:
        section, network = self.brief.party.feeder, self.network
        buses = [bus for bus in network.limited_buses if bus < len(section.network.buses)]
        if buses:
            places = tuple(f"bus {section.network.buses[bus].id}" for bus in buses)
            v, given = network.v[:, buses], self.brief.voltage_margins
            fall, rise = np.array(given)[..., buses] if given else np.zeros((2, *v.shape))
            for name, limit, sign in (
                ("lower", section.v_min_pu + fall, -1),
                ("upper", section.v_max_pu - rise, 1),
            ):
                excess = cp.multiply(sign / (2 * limit), v - limit**2)
                self.limits.append(
                    Limit(f"the {name} voltage limit{' with its margin' * bool(given)}", excess, "pu", places)
                )
        if (rated := network.rated_lines).size:
            lines = [self.feeder.closed_lines[line] for line in rated]
            places = tuple(f"line {line.from_bus} to {line.to_bus}" for line in lines)
            squared = network.i2[:, rated] @ np.diag(network.branches.rating[rated] ** -2.0)
            self.limits.append(Limit("the current limit", (squared - 1) / 2, "pu", places))


def tie_line(tie: Tie, from_bus: str, to_bus: str) -> Line:
    return Line(from_bus=from_bus, to_bus=to_bus, r_ohm=tie.r_ohm, x_ohm=tie.x_ohm, rating_a=tie.rating_a)


def _extended(own: Feeder, ties: tuple[TieBrief, ...]) -> Feeder:
    buses, lines = list(own.buses), list(own.closed_lines)
    for tie in ties:
        far = f"[{tie.peer}]"
        ends = (tie.line.from_bus, far) if tie.outgoing else (far, tie.line.to_bus)
        buses.append(Bus(id=far, kv=tie.kv))
        lines.append(tie_line(tie.line, *ends))
    return Feeder(buses=tuple(buses), lines=tuple(lines), slack=own.slack, slack_pu=own.slack_pu)
