"""What steering has cost one owner. It needs the owner's devices and readings, and nothing of a market."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from peerwatt.community._homes import home_for, retail_cost
from peerwatt.community._settlement.meters import Metered
from peerwatt.devices._operation import State
from peerwatt.devices._storage import Battery, Storage
from peerwatt.scenario._market.schema import Agent, MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import show, suggest

Claims: TypeAlias = dict[tuple[str, str], float]
"""Steering costs, by day and member."""


def claims_of(days: Sequence[tuple[str, MarketScenario, Agent, Metered]]) -> Claims:
    """One owner's, from its devices' own readings on each of these days. A schedule counts for nothing.

    Unsteered, a battery is on self-consumption, and any other device uses the same energy in its idle shape.
    """
    used, idle = defaultdict[str, float](float), defaultdict[str, float](float)
    for _, scenario, agent, metered in days:
        devices = {name: device for name, _, device in agent.devices()}
        for name, kw in metered.devices.items():
            if name not in devices:
                message = f"has readings for {show(name)}, which {agent.id} does not own"
                raise InputError(Problem("", "--meters", message, suggest(name, devices)))
            used[name] += float(kw.sum())
            idle[name] += float(np.full(len(kw), devices[name].idle_injection(scenario.horizon)[0]).sum())
    claims, states = {}, defaultdict[str, State](dict)
    for label, scenario, agent, metered in days:
        horizon, kw, own_cost = scenario.horizon, metered.kw - sum(metered.devices.values()), 0.0
        read = [(name, device) for name, _, device in agent.devices() if name in metered.devices]
        for name, device in sorted(read, key=lambda pair: isinstance(pair[1], Battery)):
            if isinstance(device, Battery):
                alone = device.operate(horizon, None, home_for(device, agent, scenario, kw), states[name])
                unsteered, states[name] = alone.kw, alone.state
            else:
                shape = np.full(len(kw), device.idle_injection(horizon)[0])
                unsteered = shape * used[name] / idle[name] if idle[name] else metered.devices[name]
            if isinstance(device, Storage):
                own_cost += device.wear(horizon, metered.devices[name]) - device.wear(horizon, unsteered)
            kw = kw + unsteered
        claims[label, agent.id] = (
            own_cost + retail_cost(agent, scenario, metered.kw) - retail_cost(agent, scenario, kw)
        )
    return claims
