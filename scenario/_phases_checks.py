"""The rules of a phase-balancing scenario that span fields. Those of the shared devices are in `_checks`."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from peerwatt.scenario._devices import Generator, Renewable
from peerwatt.scenario._errors import Problem
from peerwatt.scenario._limits import MAX_ID_CHARS
from peerwatt.scenario._phases import (
    OPERATOR_ID,
    PhaseAgent,
    PhaseScenario,
    ShiftableLoad,
    WiredInverter,
    device_key,
)
from peerwatt.scenario._wording import key_part, show, suggest


def problems(scenario: PhaseScenario) -> Iterator[Problem]:
    yield from _settings(scenario)
    for name, count in Counter(agent.id for agent in scenario.agent).items():
        if count > 1:
            yield Problem(
                "", f"agent.{key_part(name)}.id", f"duplicate id: {count} agents have it", "Give each its own"
            )
    for agent in scenario.agent:
        for key, message, remedy in _agent(agent, scenario):
            yield Problem("", f"agent.{key_part(agent.id)}.{key}", message, remedy)


def _settings(scenario: PhaseScenario) -> Iterator[Problem]:
    if not scenario.agent and scenario.unlisted is None:
        yield Problem("", "agent", "is missing", "Add an [[agent]]")
    if scenario.grid is None and scenario.agent and all(any(agent.devices()) for agent in scenario.agent):
        yield Problem("", "grid", "is missing", "Agents value their changes at the retailer's prices")
    if scenario.balancing.rule == "fixed_step" and scenario.balancing.step is None:
        yield Problem("", "balancing.step", "is missing", "The fixed-step rule needs its step")
    prices, availability = scenario.risk.price_scenarios, scenario.risk.availability_scenarios
    if prices and availability and len(prices) != len(availability):
        message = f"there are {len(availability)} of them and {len(prices)} price scenarios"
        yield Problem("", "risk.availability_scenarios", message, "Give as many of each")
    if availability and np.min(availability) < 0:
        yield Problem("", "risk.availability_scenarios", "a factor is negative", "Give 0 or more")


def _agent(agent: PhaseAgent, scenario: PhaseScenario) -> Iterator[tuple[str, str, str]]:
    """An agent without devices gets them, and its bus, from `run --after`."""
    if not agent.id.strip() or len(agent.id) > MAX_ID_CHARS or agent.id == OPERATOR_ID:
        yield "id", "is not a usable name", f"Give 1 to {MAX_ID_CHARS} characters, and not {OPERATOR_ID!r}"
    names = [name for name, _, _ in agent.devices()]
    if scenario.feeder and (names or agent.bus):
        if agent.bus is None:
            yield "bus", "is missing", "With a feeder, each agent needs its bus"
        elif agent.bus not in (buses := scenario.feeder.network.index):
            yield "bus", f"the feeder has no bus {show(agent.bus)}", suggest(agent.bus, buses)
    for name in agent.wiring if names else ():
        if name not in names:
            yield "wiring", f"it has no device {show(name)}", suggest(name, names)
    for name, _, device in agent.devices():
        yield from ((device_key(name), message, remedy) for message, remedy in _device(device))


def _device(device: object) -> Iterator[tuple[str, str]]:
    if isinstance(device, ShiftableLoad) and (
        where := _outside(device.kw, device.min_kw, device.max_kw) or _outside(device.min_kw, 0, np.inf)
    ):
        yield f"0 ≤ min_kw ≤ kw ≤ max_kw does not hold {where}", "Widen its limits"
    if isinstance(device, Renewable) and device.uncertainty:
        yield "uncertainty has no meaning in phase balancing", "Remove it, and set risk.availability_error"
    if isinstance(device, WiredInverter) and device.scheduled_kvar is not None:
        most = getattr(device, "max_kvar", 0.0)
        least = device.min_kvar if isinstance(device, Generator) else -most
        if where := _outside(device.scheduled_kvar, least, most):
            yield f"scheduled_kvar is outside {least:g} to {most:g} {where}", "Widen its reactive range"


def _outside(*series: float | tuple[float, ...]) -> str:
    """Where the first is not between the other two, or nothing."""
    value, low, high = np.broadcast_arrays(*map(np.atleast_1d, series))
    intervals = np.flatnonzero((value < low) | (value > high))
    return f"in interval {intervals[0]}" if len(intervals) else ""
