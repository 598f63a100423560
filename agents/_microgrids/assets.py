"""A party's devices, reserves and costs, apart from its network."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from peerwatt.agents._microgrids.brief import Brief
from peerwatt.agents._microgrids.devices import device
from peerwatt.agents._microgrids.risk import expected_excess, forecasts, net_errors
from peerwatt.netmanager._powerflow import background
from peerwatt.protocol._program import Floats
from peerwatt.schema._values import spread

COSTS = ("grid", "generation", "storage", "demand", "reserve", "risk")
_COST_OF_GROUP = {"load": "demand", "flexible": "demand", "storage": "storage"}


@dataclass(frozen=True)
class Limit:
    """excess ≤ 0, in `unit`, with one row an interval. A party that is infeasible names the one it breaks."""

    name: str
    excess: cp.Expression
    unit: str = "kW"
    places: tuple[str, ...] = ()
    """For a limit in per unit, the bus or line of each column."""


class Assets:
    """`grid_kw` is what the operator draws at its substation."""

    def __init__(self, brief: Brief) -> None:
        party, count = brief.party, brief.horizon.intervals
        self.brief = brief
        self.devices = {name: device(kind, spec, brief.horizon) for name, kind, spec in party.devices()}
        self.grid_kw = cp.Variable(count) if brief.grid else cp.Constant(np.zeros(count))
        self.limits: list[Limit] = []

        self.p_kw, self.q_kvar = map(cp.Constant, background(party.feeder, count))
        """[intervals, buses]: the injections of the background and the devices."""
        self.costs = dict.fromkeys(COSTS, cp.Constant(0.0))
        for item in self.devices.values():
            self.p_kw += at_bus(item.model.p, party.feeder.network.index[item.spec.bus], self.p_kw.shape[1])
            self.q_kvar += at_bus(item.model.q, party.feeder.network.index[item.spec.bus], self.p_kw.shape[1])
            self.costs[_COST_OF_GROUP.get(item.spec.cost_group, "generation")] += item.model.cost
            self.costs["reserve"] += item.reserve_cost

        self.reserve_up_kw = self._total("reserve_up_kw")
        self.reserve_down_kw = self._total("reserve_down_kw")
        self.shortage_kw = self.curtailment_kw = cp.Constant(np.zeros(count))
        """[intervals]: the expected power not supplied, and curtailed."""
        self._add_risk()
        self._add_grid()

    @property
    def cost(self) -> cp.Expression:
        return sum(self.costs.values())

    @property
    def constraints(self) -> list[cp.Constraint]:
        """All but the `limits`."""
        groups = [rule for item in self.devices.values() for rule in item.rules.values()]
        groups += [item.model.constraints for item in self.devices.values()]
        return [constraint for group in groups for constraint in group]

    def _total(self, decision: str) -> cp.Expression:
        zero = cp.Constant(np.zeros(self.brief.horizon.intervals))
        return sum((item.model.decisions.get(decision, 0) for item in self.devices.values()), zero)

    def _add_risk(self) -> None:
        risk, horizon = self.brief.party.risk, self.brief.horizon
        if risk is None:
            return
        errors = net_errors(risk)
        self.shortage_kw = expected_excess(errors, self.reserve_up_kw, risk.segments)
        self.curtailment_kw = expected_excess(-errors, self.reserve_down_kw, risk.segments)
        shortage_price, curtailment_price = risk_prices(self.brief)
        priced = shortage_price @ self.shortage_kw + curtailment_price @ self.curtailment_kw
        self.costs["risk"] = horizon.hours * priced
        demand, renewable = (kw.sum(axis=1) for kw in forecasts(self.brief.party, horizon.intervals))
        if risk.max_shortage_share is not None:
            excess = self.shortage_kw - risk.max_shortage_share * demand
            self.limits.append(Limit("the cap on expected energy not supplied", excess))
        if risk.max_curtailment_share is not None:
            excess = self.curtailment_kw - risk.max_curtailment_share * renewable
            self.limits.append(Limit("the cap on expected curtailment", excess))

    def _add_grid(self) -> None:
        grid, count = self.brief.grid, self.brief.horizon.intervals
        if grid is None:
            return
        buy, sell = spread(grid.buy_price, count), spread(grid.sell_price, count)
        cost = sell @ self.grid_kw
        if (dearer := np.flatnonzero(buy > sell)).size:
            cost += (buy - sell)[dearer] @ cp.pos(self.grid_kw[dearer])
        self.costs["grid"] = self.brief.horizon.hours * cost
        if grid.max_import_kw is not None:
            self.limits.append(Limit("the import limit", self.grid_kw - spread(grid.max_import_kw, count)))
        if grid.max_export_kw is not None:
            self.limits.append(Limit("the export limit", -self.grid_kw - spread(grid.max_export_kw, count)))


def at_bus(power: cp.Expression | Floats, bus: int, buses: int) -> cp.Expression:
    """[intervals, buses], zero but in one column."""
    return cp.reshape(power, (power.shape[0], 1), order="F") @ np.eye(1, buses, bus)


def risk_prices(brief: Brief) -> tuple[Floats, Floats]:
    """The price of a kWh not supplied, and of one curtailed."""
    risk, count, wholesale = brief.party.risk, brief.horizon.intervals, np.abs(brief.prices)
    assert risk
    return (
        5 * wholesale if risk.shortage_price is None else spread(risk.shortage_price, count),
        2 * wholesale if risk.curtailment_price is None else spread(risk.curtailment_price, count),
    )
