"""What an agent's connection allows. With the injection p:

    fed − drawn = p,    sold ≤ fed,    bought ≤ drawn,    and fed and drawn exclude each other.

So it buys from its retailer no more than it draws, and sells no more than it feeds in. The last rule is not
convex. It is relaxed to a meter that feeds in for a share z of the interval and draws for the rest, while
each device keeps to its own range in both parts. Whoever solves the model enforces the rule itself.
"""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.exclusive import Meter
from peerwatt.devices._load import Load
from peerwatt.devices._model import DeviceModel
from peerwatt.protocol._program import Flags, Floats
from peerwatt.scenario._market.contract import BEHIND_INVERTER, HomeBattery
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon


def limits(
    agent: Agent, devices: Mapping[str, DeviceModel], p: Any, horizon: Horizon
) -> dict[str, list[cp.Constraint]]:
    """The limits that span an agent's devices, by name."""
    low, high = agent.meter_limits(horizon.intervals)
    found: dict[str, list[cp.Constraint]] = {}
    if isinstance(p, cp.Expression):
        found["max_import_kw"] = [] if agent.max_import_kw is None else [p >= low]
        found["max_export_kw"] = [] if agent.max_export_kw is None else [p <= high]
    behind = sum(devices[name].p for name, kind, _ in agent.devices() if kind in BEHIND_INVERTER)
    if agent.inverter_kw is not None and isinstance(behind, cp.Expression):
        found["inverter_kw"] = [behind <= agent.inverter_kw, behind >= -agent.inverter_kw]
    batteries = [(devices[name], spec) for name, _, spec in agent.devices() if isinstance(spec, HomeBattery)]
    charges = [model.decisions["charge_kw"] for model, spec in batteries if not spec.grid_charge]
    discharges = [model.decisions["discharge_kw"] for model, spec in batteries if not spec.grid_discharge]
    if charges or discharges:
        (given, most), (taken, least) = _plants_and_demands(agent, devices, horizon)
        spare = np.maximum(most - least, 0)
        found["grid_charge"] = (
            [sum(charges) <= cp.multiply(spare / np.maximum(most, 1e-9), given)] if charges else []
        )
        found["grid_discharge"] = [sum(discharges) <= taken - np.minimum(most, least)] if discharges else []
    return {name: rules for name, rules in found.items() if rules}


def _plants_and_demands(
    agent: Agent, devices: Mapping[str, DeviceModel], horizon: Horizon
) -> list[tuple[Any, Floats]]:
    """What its plants give, and at most; and what all else but its batteries takes, and at least."""
    given = taken = most = least = np.zeros(horizon.intervals)
    for (name, _, spec), (_, high) in zip(agent.devices(), agent.kw_ranges(horizon), strict=True):
        model = devices[name]
        if spec.cost_group in ("renewable", "generator"):
            given, most = given + model.p, most + high
        elif spec.cost_group == "storage" and not isinstance(spec, HomeBattery):
            taken = taken + model.decisions["charge_kw"]
        elif isinstance(spec, Load):  # Shedding is rare, and makes no room for a battery.
            taken, least = taken + np.array(spec.kw), least + np.array(spec.kw)
        elif not isinstance(spec, HomeBattery):
            taken, least = taken - model.p, least + np.maximum(-high, 0)
    return [(given, most), (taken, least)]


def meter(
    agent: Agent,
    devices: Mapping[str, DeviceModel],
    p: Any,
    retail: tuple[cp.Variable, cp.Variable],
    futile: Flags,
    horizon: Horizon,
) -> tuple[Meter, list[cp.Constraint]]:
    ranges, (least, most) = agent.kw_ranges(horizon), agent.meter_limits(horizon.intervals)
    low, high = ranges.sum(axis=0)
    most_fed, most_drawn = np.minimum(high, most).clip(0), -np.maximum(low, least).clip(max=0)
    fed, drawn = cp.Variable(horizon.intervals), cp.Variable(horizon.intervals)
    bought, sold = retail
    rules = [fed - drawn == p, sold <= fed, bought <= drawn, fed <= most_fed, drawn <= most_drawn]
    if (either := np.flatnonzero((most_fed > 0) & (most_drawn > 0))).size:
        unit = float((most_fed + most_drawn).max())  # keeps the solver's variables in kW
        share = cp.Variable(len(either))
        z, feeding = share / unit, cp.Constant(0)
        for power, (floor, ceiling) in _parts(agent, devices, ranges):
            floor, ceiling = floor[either], ceiling[either]
            if (floor == ceiling).all():
                feeding += cp.multiply(floor, z)
            else:
                feeding += (part := cp.Variable(len(either)))
                rules += [part <= cp.multiply(ceiling, z), part <= power[either] - cp.multiply(floor, 1 - z)]
        rules += [fed[either] <= feeding, fed[either] <= cp.multiply(most_fed[either], z)]
        rules += [drawn[either] <= cp.multiply(most_drawn[either], 1 - z), share >= 0, share <= unit]
    most_kw = float(most_fed.max()), float(most_drawn.max())
    return Meter((fed, drawn), most_kw, (sold, bought), futile, np.array([most_fed, most_drawn]).T), rules


def _parts(agent: Agent, devices: Mapping[str, DeviceModel], ranges: Floats) -> list[tuple[Any, Floats]]:
    """Each power with its range. A store's two directions count apart, so that it pays for its losses."""
    parts: list[tuple[Any, Floats]] = []
    for (name, _, spec), span in zip(agent.devices(), ranges, strict=True):
        model = devices[name]
        if spec.cost_group == "storage" and model.exclusive:
            parts += [(-model.exclusive[0], span.clip(max=0)), (model.exclusive[1], span.clip(0))]
        else:
            parts.append((model.p, span))
    return parts
