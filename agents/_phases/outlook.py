"""What an agent expects of prices, sun and wind, and how it weighs the outcomes."""

from collections.abc import Sequence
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
    """Every array is [scenarios, intervals]."""

    buy: Floats
    sell: Floats
    availability: dict[str, Floats]
    """By kind of device, the factor on its injection."""
    probabilities: Floats
    """[scenarios]"""

    def factors(self, kinds: Sequence[str]) -> Floats:
        """[scenarios, devices, intervals]"""
        full = np.ones(self.buy.shape)
        return np.stack([self.availability.get(kind, full) for kind in kinds], axis=1)

    def retail_cost(self, export_kw: Floats, hours: float) -> Floats:
        """What the retailer charges in each scenario and interval."""
        return hours * (self.buy * np.maximum(-export_kw, 0) - self.sell * np.maximum(export_kw, 0))


def forecast(grid: Grid, horizon: Horizon) -> Outlook:
    """The one scenario that comes true."""
    buy, sell = (spread(price, horizon.intervals)[None] for price in (grid.buy_price, grid.sell_price))
    return Outlook(buy, sell, {}, np.ones(1))


def outlook_from(now: int, grid: Grid, horizon: Horizon, risk: Risk) -> Outlook:
    """The scenarios seen from interval `now`. They agree on it, and are the same for all agents."""
    count = len(next(iter(risk.given.values()))) if risk.given else risk.scenarios
    errors = _errors(np.random.default_rng([risk.seed, now]), count, now, horizon)
    price = risk.price_error * errors[0]
    spreads = np.array([risk.availability_error, risk.availability_error, risk.demand_error])
    factors = np.clip(1 + spreads[:, None, None] * errors[1:], 0, 2)
    if risk.price_scenarios:
        price = np.array(risk.price_scenarios) - 1
    if risk.availability_scenarios:
        factors[:2] = risk.availability_scenarios
    if risk.demand_scenarios:
        factors[2] = risk.demand_scenarios
    price[:, : now + 1], factors[..., : now + 1] = 0, 1
    tariff = forecast(grid, horizon)
    buy, sell = (level + price * np.abs(level) for level in (tariff.buy, tariff.sell))
    kinds = dict(zip(("pv", "wind", "load", "shiftable_load"), factors[[0, 1, 2, 2]], strict=True))
    return Outlook(buy, np.minimum(sell, buy), kinds, np.array(risk.probabilities or [1 / count] * count))


def _errors(random: np.random.Generator, count: int, now: int, horizon: Horizon) -> Floats:
    """[price, sun, wind and demand; scenarios; intervals]: autoregressive errors whose deviation grows to 1.

    They come in mirrored pairs, with a zero for an odd count, so that their mean is the forecast.
    """
    memory = _PERSISTENCE_AN_HOUR**horizon.hours
    shocks = np.sqrt(1 - memory**2) * random.standard_normal((4, count // 2, horizon.intervals))
    paths = np.zeros_like(shocks)
    for interval in range(now + 1, horizon.intervals):
        paths[..., interval] = memory * paths[..., interval - 1] + shocks[..., interval]
    return np.concatenate([paths, -paths, np.zeros((4, count % 2, horizon.intervals))], axis=1)


def risk_weighted_cost(costs: Floats, probabilities: Floats, weight: float, confidence: float) -> float:
    """(1 − β) · mean + β · the mean of the dearest 1 − α of the costs."""
    dearest = np.argsort(-costs, kind="stable")
    shares = np.diff(np.minimum(np.cumsum(probabilities[dearest]) / (1 - confidence), 1), prepend=0)
    return float((1 - weight) * probabilities @ costs + weight * shares @ costs[dearest])
