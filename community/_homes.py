"""A home on a real day: its devices follow their set-points, or look after themselves, behind one meter."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from peerwatt.devices._device import Device
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.devices._renewable import Renewable
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.contract import BEHIND_INVERTER, HomeBattery
from peerwatt.scenario._market.scales import power_scale, price_scale
from peerwatt.scenario._market.schema import Agent, MarketScenario
from peerwatt.schema._values import spread

Columns: TypeAlias = dict[str, list[float | None]]
"""One device's set-points. None stands for no limit."""
FORECAST_GAP = 0.01
"""The default `market.gap` of a service or a replay. The forecasts' error costs several times as much."""
OVERLOAD = 2.0
"""Times `connection_kw`. A fuse bears half as much again for an hour, and no fuse bears this."""
_NOISE = 1e-3
"""Of the power and the price scale: less curtailment, or a lower network price, is the solver's own."""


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

    def shortfalls(self, owner: str) -> Iterator[str]:
        for name, one in self.devices.items():
            if one.unmet_kwh >= 0.005:
                yield f"{name} of {owner} fell {one.unmet_kwh:.2f} kWh short of its owner's need"


def set_points(
    agent: Agent,
    scenario: MarketScenario,
    planned: Mapping[str, Mapping[str, Sequence[float]]],
    network_price: Floats,
    end: int,
) -> Iterator[tuple[str, Columns]]:
    """A plant keeps to a lower output only where feeding in would cost, and not where the plan was a tie."""
    tariff = agent.tariff(scenario.grid)
    assert tariff
    costly = (network_price > _NOISE * price_scale(scenario)) | (np.array(tariff.sell_price) < 0)
    for name, _, device in agent.devices():
        columns = planned[name]
        if isinstance(device, Renewable):
            kw = np.array(columns["p_kw"])
            held = costly & (kw < np.array(device.kw) - _NOISE * power_scale(scenario))
            yield name, {"most_kw": np.where(held, kw.clip(min=0), np.array(None))[:end].tolist()}
        elif len(columns) > 2:  # It has decisions besides its power.
            yield name, {key: list(column[:end]) for key, column in columns.items()}


def retail_cost(agent: Agent, scenario: MarketScenario, kw: Floats) -> float:
    """What its retailer bills for this meter when nothing is shared."""
    tariff = agent.tariff(scenario.grid)
    assert tariff
    price = np.where(kw < 0, tariff.buy_price, tariff.sell_price)
    return agent.peak_price * max(-float(kw.min()), 0.0) - scenario.horizon.hours * float(price @ kw)


def home_for(
    device: Device,
    agent: Agent,
    scenario: MarketScenario,
    others_kw: Floats,
    inverted_kw: Floats | float = 0.0,
) -> Home:
    """`inverted_kw` is the part of `others_kw` that passes its owner's shared inverter."""
    tariff, (least, most) = agent.tariff(scenario.grid), agent.meter_limits(len(others_kw)) - others_kw
    assert tariff
    if isinstance(device, HomeBattery):
        floor, ceiling = device.allowed_kw(others_kw)
        least, most = np.maximum(least, floor), np.minimum(most, ceiling)
        if agent.inverter_kw is not None:
            least = np.maximum(least, -agent.inverter_kw - inverted_kw)
            most = np.minimum(most, agent.inverter_kw - np.minimum(inverted_kw, agent.inverter_kw))
    prices = (spread(price, len(others_kw)) for price in (tariff.buy_price, tariff.sell_price))
    return Home(others_kw, least, most, *prices)


def operate(
    agent: Agent, scenario: MarketScenario, plans: Mapping[str, SetPoints], states: Mapping[str, State]
) -> HomeDay:
    """Each device sees those before it. Batteries come last, and plants then give way to any limit."""
    kw, devices = np.zeros(scenario.horizon.intervals), dict[str, Operation]()

    def inverted() -> Floats:
        return agent.inverted_kw({name: one.kw for name, one in devices.items()})

    in_turn = sorted(
        agent.devices(),
        key=lambda own: (own[2].is_steered, isinstance(own[2], HomeBattery)),
    )
    for name, _, device in in_turn:
        home = home_for(device, agent, scenario, kw, inverted())
        devices[name] = device.operate(scenario.horizon, plans.get(name), home, states.get(name, {}))
        kw = kw + devices[name].kw
    most_kw = agent.meter_limits(len(kw))[1]
    for name, kind, device in in_turn:
        if isinstance(device, Renewable) and device.curtailable:
            over = kw - most_kw
            if agent.inverter_kw is not None and kind in BEHIND_INVERTER:
                over = np.maximum(over, inverted() - agent.inverter_kw)
            spilt = over.clip(0, devices[name].kw)
            kw, devices[name] = kw - spilt, replace(devices[name], kw=devices[name].kw - spilt)
    return HomeDay(kw, devices)
