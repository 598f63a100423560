"""A market's typical power and price. Tolerances and penalties are shares of these, so units do not matter.

Like per-unit bases, the two scales are public. Each is one figure for the whole market.
"""

from statistics import median

import numpy as np

from peerwatt.devices._load import Load
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._values import peak


def power_scale(scenario: MarketScenario) -> float:
    """The median agent's size. Of two middle ones the smaller, as a huge limit often stands for none."""
    sizes = sorted(size for size in (agent.size_kw() for agent in scenario.agent) if size > 0) or [1.0]
    return scenario.market.power_scale_kw or sizes[(len(sizes) - 1) // 2]


def price_scale(scenario: MarketScenario) -> float:
    if scenario.market.price_scale:
        return scenario.market.price_scale
    if grid := scenario.grid:
        tariff = (np.abs(grid.buy_price).mean() + np.abs(grid.sell_price).mean()) / 2
        if tariff > 0:
            return float(tariff)
    prices = [device.typical_price() for agent in scenario.agent for _, _, device in agent.devices()]
    traders = (agent.trader for agent in scenario.agent if agent.trader)
    prices += [peak(one.cost_linear) or one.cost_quadratic * peak(one.max_kw) for one in traders]
    shed = [peak(load.shed_price or 0.0) for agent in scenario.agent for load in agent.devices_of(Load)]
    return median([price for price in prices if price > 0] or [price for price in shed if price > 0] or [1.0])


def is_glut(scenario: MarketScenario) -> bool:
    """Whether free power covers all demand in every interval and cannot be sold on, so prices are near 0."""
    if scenario.grid and peak(scenario.grid.sell_price) > 0.1 * price_scale(scenario):
        return False
    spare = np.zeros(scenario.horizon.intervals)
    for agent in scenario.agent:
        for _, _, device in agent.devices():
            spare += device.free_kw()
    return bool(spare.min() > 0)
