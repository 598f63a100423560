"""Limits that a feeder can meet when nobody trades: loads served, PV curtailed and batteries still."""

import math
from dataclasses import dataclass, field

import numpy as np

from peerwatt.devices._generator import Generator
from peerwatt.devices._load import Load
from peerwatt.feeder._model import Feeder
from peerwatt.netmanager._market.physics import Physics
from peerwatt.netmanager._powerflow import Flow, PowerFlow, PowerFlowError, nominal
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._values import spread
from peerwatt.schema._wording import listing

USUAL_BAND = (0.95, 1.05)
_VOLTAGE_ROOM_PU = 0.002
_RATING_ROOM = 1.05


@dataclass(frozen=True)
class Limits:
    v_min_pu: float = USUAL_BAND[0]
    v_max_pu: float = USUAL_BAND[1]
    ratings_a: dict[tuple[str, str], float] = field(default_factory=dict)
    """Of the lines whose own ratings are too low."""
    remarks: tuple[str, ...] = ()


def choose_limits(scenario: MarketScenario) -> Limits:
    """The usual limits, widened only where they are broken. Raises `PowerFlowError`."""
    assert scenario.feeder is not None
    feeder = scenario.feeder.network
    physics = Physics(scenario.feeder, scenario.horizon.intervals)
    flow = physics.judge.solve(*_without_trading(scenario, physics))
    low, high = _voltage_range(physics.judge, flow)
    v_min, v_max = USUAL_BAND
    remarks = []
    if low < v_min:
        v_min = math.floor((low - _VOLTAGE_ROOM_PU) * 200) / 200
        remarks.append(
            _broken(f"the voltage falls to {low:.4f} pu, below {USUAL_BAND[0]}", f"v_min_pu is {v_min}")
        )
    elif (at_nominal := _lowest_at_nominal(feeder)) < v_min:
        remarks.append(
            f"At nominal load the feeder already breaks its limit of {v_min} pu, with {at_nominal:.4f} pu. "
            "This day's loads do not all peak at once and stay within it, so the limit is kept."
        )
    if high > v_max:
        v_max = math.ceil((high + _VOLTAGE_ROOM_PU) * 200) / 200
        remarks.append(
            _broken(f"the voltage rises to {high:.4f} pu, above {USUAL_BAND[1]}", f"v_max_pu is {v_max}")
        )
    if ratings := _raised_ratings(feeder, flow):
        lines = listing([f"{one}-{other}" for one, other in ratings], 6)
        fault = f"lines carry up to {np.nanmax(flow.loading):.0%} of their rating ({lines})"
        remarks.append(_broken(fault, "[[feeder.line]] raises those ratings"))
    return Limits(v_min, v_max, ratings, tuple(remarks))


def _broken(fault: str, cure: str) -> str:
    return f"The feeder already breaks its limits with no trading: {fault}. So {cure}."


def _without_trading(scenario: MarketScenario, physics: Physics) -> tuple[np.ndarray, np.ndarray]:
    assert scenario.feeder is not None
    intervals = scenario.horizon.intervals
    p_kw, q_kvar = physics.background.copy()
    for agent in scenario.agent:
        at = scenario.feeder.point(agent.bus, agent.phase)
        for load in agent.devices_of(Load):
            p_kw[:, at] -= spread(load.kw, intervals)
            q_kvar[:, at] -= spread(load.kvar, intervals)
        for generator in agent.devices_of(Generator):
            p_kw[:, at] += spread(generator.min_kw, intervals)
            q_kvar[:, at] += generator.min_kvar
    return p_kw, q_kvar


def _voltage_range(solver: PowerFlow, flow: Flow) -> tuple[float, float]:
    voltage = np.abs(flow.voltage[:, solver.limited])
    return float(voltage.min(initial=1)), float(voltage.max(initial=1))


def _lowest_at_nominal(feeder: Feeder) -> float:
    solver = PowerFlow(feeder)
    try:
        return _voltage_range(solver, solver.solve(*nominal(feeder)))[0]
    except PowerFlowError:
        return math.inf


def _raised_ratings(feeder: Feeder, flow: Flow) -> dict[tuple[str, str], float]:
    """A change sets the rating of parallel lines alike, so it is the most that any of them needs."""
    needed: dict[frozenset[str], float] = {}
    overloaded = {}
    wires = flow.current_a.max(axis=0).reshape(len(feeder.closed_lines), -1 if flow.current_a.size else 1)
    for line, currents in zip(feeder.closed_lines, wires.tolist(), strict=True):
        current = max(currents) * len(line.on_phases or currents) / 3 if len(currents) > 1 else currents[0]
        ends = frozenset((line.from_bus, line.to_bus))
        needed[ends] = max(needed.get(ends, 0), math.ceil(current * _RATING_ROOM))
        if line.rating_a and current > line.rating_a:
            overloaded[ends] = (line.from_bus, line.to_bus)
    return {pair: needed[ends] for ends, pair in overloaded.items()}
