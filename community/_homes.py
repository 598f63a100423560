"""A home on a real day: its devices follow their set-points, or look after themselves, behind one meter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from peerwatt.devices._device import Device
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.devices._renewable import Renewable
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.contract import HomeBattery
from peerwatt.scenario._market.schema import Agent, MarketScenario
from peerwatt.schema._values import spread


@dataclass(frozen=True)
class HomeDay:
    kw: Floats
    """What its meter shows, with feeding in positive."""
    devices: Mapping[str, Operation]

    @property
    def own_cost(self) -> float:
        return sum(one.cost for one in self.devices.values())

    @property
    def states(self) -> dict[str, State]:
        return {name: one.state for name, one in self.devices.items()}


def retail_cost(agent: Agent, scenario: MarketScenario, kw: Floats) -> float:
    """What its retailer bills for this meter when nothing is shared."""
    tariff = agent.tariff(scenario.grid)
    assert tariff
    price = np.where(kw < 0, tariff.buy_price, tariff.sell_price)
    return agent.peak_price * max(-float(kw.min()), 0.0) - scenario.horizon.hours * float(price @ kw)


def home_for(device: Device, agent: Agent, scenario: MarketScenario, others_kw: Floats) -> Home:
    tariff, (least, most) = agent.tariff(scenario.grid), agent.meter_limits(len(others_kw)) - others_kw
    assert tariff
    if isinstance(device, HomeBattery):
        least = least if device.grid_charge else np.maximum(least, -others_kw.clip(min=0))
        most = most if device.grid_discharge else np.minimum(most, -others_kw.clip(max=0))
    prices = (spread(price, len(others_kw)) for price in (tariff.buy_price, tariff.sell_price))
    return Home(others_kw, least, most, *prices)


def operate(
    agent: Agent, scenario: MarketScenario, plans: Mapping[str, SetPoints], states: Mapping[str, State]
) -> HomeDay:
    """Each device sees those before it. Batteries come last, and plants then give way to an export limit."""
    kw, devices = np.zeros(scenario.horizon.intervals), {}
    in_turn = sorted(
        agent.devices(),
        key=lambda own: (own[2].is_steered, isinstance(own[2], HomeBattery)),
    )
    for name, _, device in in_turn:
        home = home_for(device, agent, scenario, kw)
        devices[name] = device.operate(scenario.horizon, plans.get(name), home, states.get(name, {}))
        kw = kw + devices[name].kw
    for name, _, device in in_turn if agent.max_export_kw is not None else ():
        if isinstance(device, Renewable) and device.curtailable:
            spilt = (kw - agent.meter_limits(len(kw))[1]).clip(0, devices[name].kw)
            kw, devices[name] = kw - spilt, replace(devices[name], kw=devices[name].kw - spilt)
    return HomeDay(kw, devices)
