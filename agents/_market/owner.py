"""One agent's own economics, apart from its peers: its devices and its retailer."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.connection import limits, meter
from peerwatt.agents._market.exclusive import Exclusive, charger
from peerwatt.devices._model import DeviceModel, device_record, set_idle
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.contract import HomeVehicle
from peerwatt.scenario._market.schema import Agent, Trader
from peerwatt.schema._values import Horizon, spread


@dataclass(frozen=True)
class OwnerModel:
    """sale = p + bought − sold is what is left for the peers, where p is the devices' whole injection."""

    devices: dict[str, DeviceModel]
    p: cp.Expression | Floats
    q: cp.Expression | Floats
    sale: cp.Expression | Floats
    cost: cp.Expression | float
    constraints: list[cp.Constraint]
    retail: tuple[cp.Variable, cp.Variable] | None
    """What it buys from the retailer, and what it sells."""
    exclusive: list[Exclusive]
    limits: dict[str, list[cp.Constraint]]
    """Those of its constraints that span its devices, by name."""
    peak: cp.Variable | None = None
    """Its highest draw, if that has a price."""


def _trader(spec: Trader, sells: bool, horizon: Horizon) -> DeviceModel:
    """The total of a trader's trades, between its limits, at a cost of h · cost_linear · p.

    The quadratic part of its cost belongs to each trade. Outside the market it does nothing.
    """
    total = cp.Variable(horizon.intervals)
    p = total if sells else -total
    low, high = spread(spec.min_kw, horizon.intervals), spread(spec.max_kw, horizon.intervals)
    return DeviceModel(
        p=p,
        q=spec.kvar_per_kw * p,
        cost=horizon.hours * spread(spec.cost_linear, horizon.intervals) @ p,
        constraints=[total >= low, total <= high],
        decisions={"total_kw": total},
    )


def agent_devices(agent: Agent, horizon: Horizon, *, reactive: bool) -> dict[str, DeviceModel]:
    if agent.trader:
        return {"trader_0": _trader(agent.trader, agent.role == "producer", horizon)}
    return {name: device.build(horizon, reactive=reactive) for name, _, device in agent.devices()}


def owner_model(
    agent: Agent, grid: Grid | None, horizon: Horizon, *, reactive: bool, metered: bool = False
) -> OwnerModel:
    devices = agent_devices(agent, horizon, reactive=reactive)
    intervals = horizon.intervals
    p = _total([device.p for device in devices.values()], np.zeros(intervals))
    q = _total([device.q for device in devices.values()], np.zeros(intervals))
    cost = _total([device.cost for device in devices.values()], 0.0)
    constraints = [constraint for device in devices.values() for constraint in device.constraints]
    spanning = limits(agent, devices, p, horizon)
    constraints += [rule for rules in spanning.values() for rule in rules]
    exclusive = [Exclusive(one.exclusive, one.exclusive_max_kw) for one in devices.values() if one.exclusive]
    for name, _, spec in agent.devices():
        if isinstance(spec, HomeVehicle) and (least := spec.least_kw(horizon)):
            pair, rules = charger(devices[name].decisions["charge_kw"], least, spec.charge_kw)
            exclusive, constraints = [*exclusive, pair], constraints + rules
    if (grid := agent.tariff(grid)) is None or agent.trader:
        return OwnerModel(devices, p, q, p, cost, constraints, None, exclusive, spanning)
    retail = bought, sold = cp.Variable(intervals), cp.Variable(intervals)
    buy_price, sell_price = (horizon.hours * spread(x, intervals) for x in (grid.buy_price, grid.sell_price))
    cost = buy_price @ bought - sell_price @ sold + cost
    constraints += [bought >= 0, sold >= 0]
    peak = None
    if agent.peak_price:
        peak = cp.Variable(1)
        cost, constraints = cost + agent.peak_price * cp.sum(peak), [*constraints, peak >= 0, peak >= -p]
    if metered:
        sides, rules = meter(agent, devices, p, retail, sell_price <= buy_price, horizon)
        exclusive, constraints = [*exclusive, sides], constraints + rules
    return OwnerModel(devices, p, q, bought - sold + p, cost, constraints, retail, exclusive, spanning, peak)


def _total(terms: list[cp.Expression | Floats | float], nothing: Floats | float) -> cp.Expression:
    """The sum, with its constants added up first: cvxpy's compile time grows with every node."""
    constant = sum((term for term in terms if not isinstance(term, cp.Expression)), nothing)
    varying = [term for term in terms if isinstance(term, cp.Expression)]
    if not varying:
        return constant
    whole = sum(varying[1:], varying[0])
    return whole + constant if np.any(constant) else whole


def idle_plan(agent: Agent, horizon: Horizon, *, retailer: bool) -> Dispatch:
    """Loads are served, plants follow their forecast, generators run at their least and batteries rest.

    The retailer, if there is one, covers the difference.
    """
    devices = {}
    for name, model in agent_devices(agent, horizon, reactive=False).items():
        set_idle(model)
        devices[name] = device_record(model)
    injected = sum((np.array(d.columns["p_kw"]) for d in devices.values()), np.zeros(horizon.intervals))
    return Dispatch(devices=devices, grid_kw=(-injected * retailer).tolist())
