"""A market's typical power and price. Tolerances and penalties are shares of these, so units do not matter.

Like per-unit bases, the two scales are public. Each is one figure for the whole market.
"""

from collections.abc import Iterator
from statistics import median

import numpy as np

from peerwatt.scenario._devices import Portfolio
from peerwatt.scenario._market import Agent, MarketScenario


def _peak(series: float | tuple[float, ...]) -> float:
    return float(np.abs(series).max())


def size_kw(owner: Portfolio) -> float:
    """The most that its devices can draw or deliver, whichever is larger. Zero if that is not known."""
    stores = (*owner.battery, *owner.vehicle)
    drawn = sum(_peak(load.kw) for load in owner.load) + sum(store.charge_kw for store in stores)
    drawn += sum(_peak(load.max_kw) for load in owner.flexible_load)
    delivered = sum(_peak(plant.kw) for plant in (*owner.pv, *owner.wind))
    delivered += sum(_peak(unit.max_kw) for unit in owner.generator)
    delivered += sum(store.discharge_kw for store in stores)
    traded = _peak(owner.trader.max_kw) if isinstance(owner, Agent) and owner.trader else 0.0
    return max(drawn, delivered, traded)


def power_scale(scenario: MarketScenario) -> float:
    """The median agent's size. Of two middle ones the smaller, as a huge limit often stands for none."""
    sizes = sorted(size for size in map(size_kw, scenario.agent) if size > 0) or [1.0]
    return scenario.market.power_scale_kw or sizes[(len(sizes) - 1) // 2]


def price_scale(scenario: MarketScenario) -> float:
    if scenario.market.price_scale:
        return scenario.market.price_scale
    if grid := scenario.grid:
        tariff = (np.abs(grid.buy_price).mean() + np.abs(grid.sell_price).mean()) / 2
        if tariff > 0:
            return float(tariff)
    prices = [price for agent in scenario.agent for price in _device_prices(agent) if price > 0]
    shed = [_peak(load.shed_price or 0.0) for agent in scenario.agent for load in agent.load]
    return median(prices or [price for price in shed if price > 0] or [1.0])


def _device_prices(agent: Agent) -> Iterator[float]:
    for unit in agent.generator:
        yield _peak(unit.cost_linear) or unit.cost_quadratic * _peak(unit.max_kw)
    for load in agent.flexible_load:
        yield _peak(load.utility_linear)
    if agent.trader:
        yield _peak(agent.trader.cost_linear) or agent.trader.cost_quadratic * _peak(agent.trader.max_kw)


def is_glut(scenario: MarketScenario) -> bool:
    """Whether free power covers all demand in every interval and cannot be sold on, so prices are near 0."""
    if scenario.grid and _peak(scenario.grid.sell_price) > 0.1 * price_scale(scenario):
        return False
    spare = np.zeros(scenario.horizon.intervals)
    for agent in scenario.agent:
        for plant in (*agent.pv, *agent.wind):
            spare += plant.kw
        for kw in (*(load.kw for load in agent.load), *(load.max_kw for load in agent.flexible_load)):
            spare -= kw
    return bool(spare.min() > 0)


def allowed_imbalance_kw(scenario: MarketScenario) -> dict[str, float]:
    """What each agent's trades may leave over in a cleared market: a little more than it settles at."""
    scale, share = power_scale(scenario), 1.2 * scenario.market.tolerance
    return {agent.id: share * min(size_kw(agent) or scale, scale) for agent in scenario.agent}
