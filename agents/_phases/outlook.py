"""What an agent expects of prices, sun and wind, and how it weighs the outcomes."""

from dataclasses import dataclass

import numpy as np

from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Grid
from peerwatt.scenario._phases.schema import Risk
from peerwatt.schema._values import Horizon, spread

_PERSISTENCE_AN_HOUR = 0.8
"""Correlation of a forecast error with that of an hour before."""


@dataclass(frozen=True)
class Outlook:
    """Equally likely scenarios. Every array is [scenarios, intervals]."""

    buy: Floats
    sell: Floats
    availability: dict[str, Floats]
    """By kind of device, the factor on its output."""

    def retail_cost(self, export_kw: Floats, hours: float) -> Floats:
        """What the retailer charges in each scenario and interval."""
        return hours * (self.buy * np.maximum(-export_kw, 0) - self.sell * np.maximum(export_kw, 0))


def forecast(grid: Grid, horizon: Horizon) -> Outlook:
    """The one scenario that comes true."""
    buy, sell = (spread(price, horizon.intervals)[None] for price in (grid.buy_price, grid.sell_price))
    return Outlook(buy, sell, {})


def outlook_from(now: int, grid: Grid, horizon: Horizon, risk: Risk) -> Outlook:
    """The scenarios seen from interval `now`. They agree on it, and are the same for all agents."""
    given = [rows for rows in (risk.price_scenarios, risk.availability_scenarios) if rows]
    count = len(given[0]) if given else risk.scenarios
    errors = _errors(np.random.default_rng([risk.seed, now]), count, now, horizon)
    price = risk.price_error * errors[0]
    weather = np.clip(1 + risk.availability_error * errors[1:], 0, 2)
    if risk.price_scenarios:
        price = np.array(risk.price_scenarios) - 1
    if risk.availability_scenarios:
        weather[:] = risk.availability_scenarios
    price[:, : now + 1], weather[..., : now + 1] = 0, 1
    tariff = forecast(grid, horizon)
    buy, sell = (level + price * np.abs(level) for level in (tariff.buy, tariff.sell))
    return Outlook(buy, np.minimum(sell, buy), {"pv": weather[0], "wind": weather[1]})


def _errors(random: np.random.Generator, count: int, now: int, horizon: Horizon) -> Floats:
    """[price, sun and wind; scenarios; intervals]: autoregressive errors that grow to a deviation of one.

    They come in mirrored pairs, with a zero for an odd count, so that their mean is the forecast.
    """
    memory = _PERSISTENCE_AN_HOUR**horizon.hours
    shocks = np.sqrt(1 - memory**2) * random.standard_normal((3, count // 2, horizon.intervals))
    paths = np.zeros_like(shocks)
    for interval in range(now + 1, horizon.intervals):
        paths[..., interval] = memory * paths[..., interval - 1] + shocks[..., interval]
    return np.concatenate([paths, -paths, np.zeros((3, count % 2, horizon.intervals))], axis=1)


def risk_weighted_cost(costs: Floats, weight: float, confidence: float) -> float:
    """(1 − β) · mean + β · the mean of the dearest 1 − α of equally likely costs."""
    tail = (1 - confidence) * len(costs)
    shares = np.clip(tail - np.arange(len(costs)), 0, 1) / tail
    return float((1 - weight) * costs.mean() + weight * shares @ np.sort(costs)[::-1])
