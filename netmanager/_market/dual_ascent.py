"""Ullah and Park's network manager, (29b) and (31): one multiplier a limit, raised while it is broken.

    multipliers ← nearest non-negative to (multipliers + step · excess)      price = Σ multiplier · slope

Excess and slopes A come from an AC power flow. The step is the matrix gain · (A S Aᵀ)⁻¹, which would just
remove the excess if each agent gave S kW for a unit of price. S is the market's typical figure, lowered for
an agent that does not move. True responses are private, so each interval's gain is learnt: it grows while
the steps stay alike, and is cut when they grow or turn back. A single number would not do as
the step, since the limits of neighbouring buses are nearly parallel.
"""

from collections.abc import Callable

import numpy as np

from peerwatt.netmanager._market.physics import Physics
from peerwatt.netmanager._market.prices import BusPrices
from peerwatt.netmanager._market.projection import nearest_duals
from peerwatt.netmanager._powerflow import VOLTAGE_WEIGHT, Flow
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Flags, Floats, Indices
from peerwatt.scenario._market.schema import MarketFeeder

_LEAST_GAIN, _FIRST_GAIN, _MOST_GAIN = 1e-3, 0.3, 1e6  # A higher gain meets a limit sooner, and swings more.
_LEAST_RESPONSE = 0.05  # Lower gets past agents that do not move sooner, and overshoots once they do.


class DualAscent:
    """Arrays of limits are [intervals, buses over + buses under + lines]."""

    searching = False

    def __init__(self, section: MarketFeeder, terms: Terms, bus: Indices) -> None:
        self._section, self._terms, self._bus = section, terms, bus
        physics = Physics(section, terms.intervals)
        self._power_flow, self._sensitivity = physics.judge, physics.sensitivity
        self._background = physics.by_interval
        self._buses = buses = len(section.network.buses)
        self.price, self.penalty, self.target = np.zeros((3, len(bus), terms.intervals, 2))
        self._prices = BusPrices.zeros(self._background.shape)
        limits = terms.intervals, 2 * buses + len(section.network.closed_lines)
        self._multipliers, self._excess = np.zeros(limits), np.zeros(limits)
        self._gain = np.full(terms.intervals, _FIRST_GAIN)
        self._response = np.ones((len(bus), terms.intervals))
        self._last_steps = np.zeros((terms.intervals, 2 * len(bus)))
        self._solved = False

    def step(self, injections: Floats, active: Flags) -> None:
        total = self._background.copy()
        np.add.at(total.transpose(2, 0, 1), self._bus, injections)
        flow, self._solved = self._power_flow.nearest(total, np.zeros_like(total))
        moved = np.abs(injections - self.target).max(axis=2) > 1e-6 * self._terms.power_scale
        self._response = np.where(moved, 1.0, np.maximum(0.7 * self._response, _LEAST_RESPONSE))
        self._response[~active] = 0
        self._excess, self.target = self._power_flow.excess(flow, self._section), injections
        self._prices = BusPrices.zeros(self._background.shape)
        in_play = (self._excess > 0) | (self._multipliers > 0)
        for interval in np.flatnonzero(in_play.any(axis=1)):
            self._ascend(int(interval), flow, np.flatnonzero(in_play[interval]))
        self.price = self._prices.total.transpose(2, 0, 1)[self._bus]

    def bus_prices(self) -> BusPrices:
        return self._prices

    def holds(self, injections: Floats) -> bool:
        return self._solved and bool(self._excess.max() <= self._terms.tolerance)

    def at_rest(self, injections: Floats) -> bool:
        """Whether next to nothing is charged for a limit with room to spare."""
        unearned = float((self._multipliers * np.abs(self._excess)).sum())
        money = self._terms.price_scale * float(np.abs(injections[..., 0]).sum())
        return unearned <= 0.3 * self._terms.tolerance * money

    def regret(self) -> Callable[[Floats], float]:
        price = self.price
        best = float((price * self.target).sum() - (self._multipliers * self._excess).sum())
        return lambda injections: best - float((price * injections).sum())

    def inexact(self) -> list[int]:
        return []

    def _ascend(self, interval: int, flow: Flow, limits: Indices) -> None:
        slopes, is_line = self._slopes(interval, flow, limits), limits >= 2 * self._buses
        response = self._response[:, interval] * self._terms.power_scale / self._terms.price_scale
        felt = (slopes[:, :, self._bus] * np.sqrt(response)).reshape(len(limits), -1)
        gram, before = felt @ felt.T / self._gain[interval], self._multipliers[interval, limits]
        after = nearest_duals(gram, self._excess[interval, limits] + gram @ before)
        self._multipliers[interval, limits] = after
        self._learn(interval, (after - before) @ felt / self._gain[interval])
        self._prices.voltage[interval] = np.tensordot(after * ~is_line, slopes, 1)
        self._prices.congestion[interval] = np.tensordot(after * is_line, slopes, 1)

    def _learn(self, interval: int, step: Floats) -> None:
        """`step` is the move in the agents' prices for a gain of 1."""
        last, factor = self._last_steps[interval], 1.0
        if step @ last < 0:
            factor = 0.6
        elif np.linalg.norm(step - last) < 0.2 * np.linalg.norm(step):
            factor = 1.2
        elif step @ step > last @ last > 0:
            factor = 0.85
        self._gain[interval] = np.clip(factor * self._gain[interval], _LEAST_GAIN, _MOST_GAIN)
        self._last_steps[interval] = step

    def _slopes(self, interval: int, flow: Flow, limits: Indices) -> Floats:
        """[limits, 2, buses]"""
        voltages, lines = limits[limits < 2 * self._buses], limits[limits >= 2 * self._buses]
        at = self._sensitivity.at(flow.voltage[interval], voltages % self._buses, lines - 2 * self._buses)
        side = VOLTAGE_WEIGHT * np.where(voltages < self._buses, 1, -1)
        along = np.sign(at.current_now).conj()
        return np.concatenate([side[:, None, None] * at.voltage, (along[:, None, None] * at.current).real])
