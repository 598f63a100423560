"""The network manager as one more block of the ADMM. It needs no step size.

It projects the agents' injections onto what the feeder can carry. The projection's duals are the network
prices, and the projected injections are the agents' targets for the next round.
"""

from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np
from scipy import sparse

from peerwatt.coordinator._market.stopping import allowed_off_target_kw
from peerwatt.coordinator._penalties import largest_factor, outweighs
from peerwatt.netmanager._market.prices import BusPrices
from peerwatt.protocol._market.trading import RUNAWAY_PRICE, Terms
from peerwatt.protocol._program import Flags, Floats, Indices

_RELAXATION = 1.4  # Nearer 2 takes longer steps, and overshoots more.
_SLOWING_ROUNDS = 120
"""Penalties change half as fast by then. Sooner holds back drifting power, and later prolongs cycles."""
_SOFTEST = 0.01
"""Times the network price. Softer moves curtailment between neighbours sooner, and swings more."""


class Projection(Protocol):
    """Arrays are [intervals, 2, points]."""

    points: Indices
    """Those of the feeder that it steers, in rising order."""
    prices: BusPrices
    """Of the last projection."""
    searching: bool
    """Whether those prices are not the limits' own, but a search for a better schedule."""

    def project(self, wanted: Floats, softness: Floats) -> None: ...

    def bus_prices(self) -> BusPrices: ...

    def excess(self, injections: Floats) -> float: ...

    def loss_cost(self, injections: Floats) -> float: ...

    def inexact(self) -> list[int]: ...


class AdmmBlock:
    """Arrays are [agents, intervals, 2]. An agent that is not `active` is counted as it is, and not moved."""

    def __init__(self, projection: Projection, terms: Terms, points: Indices) -> None:
        self._projection, self._terms = projection, terms
        self._bus = bus = np.searchsorted(projection.points, points)
        shape = len(projection.points), len(bus)
        self._wiring = sparse.csr_array((np.ones(len(bus)), (bus, np.arange(len(bus)))), shape)
        self.price, self.penalty, self.target = np.zeros((3, len(bus), terms.intervals, 2))
        self._base = terms.price_scale / terms.power_scale
        self._steps, self.inexact, self.bus_prices = 0, projection.inexact, projection.bus_prices

    def resume(self, target: Floats, price: Floats) -> None:
        """Starts from an earlier market's injections and prices."""
        self._start(target, price)
        softness = 1 / self.penalty
        for _ in range(2):  # shows the projection which limits were binding
            self._projection.project(self._by_bus(target + softness * price), self._by_bus(softness))

    def _start(self, target: Floats, price: Floats) -> None:
        self.target, self.price, self.penalty = target, price, np.full_like(target, self._base)
        self._last, self._rises = (price, target), np.zeros(target.shape, dtype=int)

    def step(self, injections: Floats, active: Flags) -> None:
        if not self.penalty.any():
            self._start(injections, self.price)
        self._steps += 1
        softness = active[:, None, None] / self.penalty
        wanted = self.target + _RELAXATION * (injections - self.target) + softness * self.price
        wanted[~active] = injections[~active]
        self._projection.project(self._by_bus(wanted), self._by_bus(softness))
        self.price = self._projection.prices.total.transpose(2, 0, 1)[self._bus]
        self.target = wanted - softness * self.price
        if self._steps % 3 == 0:
            self._adapt()

    def holds(self, injections: Floats) -> bool:
        return self._projection.excess(self._by_bus(injections)) <= self._terms.tolerance

    @property
    def searching(self) -> bool:
        return self._projection.searching

    def at_rest(self, injections: Floats) -> bool:
        near = np.abs(injections - self.target).max() <= allowed_off_target_kw(self._terms)
        return bool(near) and not self.searching

    def regret(self) -> Callable[[Floats], float]:
        """The targets are the feeder's best answer to the prices, since they are a projection."""
        price, target = self.price, self.target

        def earned(injections: Floats) -> float:
            return float((price * injections).sum()) - self._projection.loss_cost(self._by_bus(injections))

        best = cache(lambda: earned(target))
        return lambda injections: best() - earned(injections)

    def _adapt(self) -> None:
        price_move = np.abs(self.price - self._last[0])
        power_move = self.penalty * np.abs(self.target - self._last[1])
        self._last = self.price, self.target
        noise = 1e-6 * self._terms.price_scale
        reach, rises = largest_factor(self._steps, _SLOWING_ROUNDS), outweighs(price_move, power_move, noise)
        # The slowing ends cycles. A penalty that keeps rising is in none, and regains half of its first pace.
        self._rises = np.where(rises, self._rises + 1, 0)
        fastest = largest_factor(min(self._steps, _SLOWING_ROUNDS), _SLOWING_ROUNDS)
        stiffer = self.penalty * np.minimum(reach**self._rises, fastest)
        penalty = np.where(outweighs(power_move, price_move, noise), self.penalty / reach, stiffer)
        level = np.abs(self.price).sum(axis=2, keepdims=True) / self._terms.price_scale
        level = np.minimum(level, RUNAWAY_PRICE)  # Beyond it, prices no longer grow on themselves.
        self.penalty = self._base * np.clip(penalty / self._base, 1e-3 + _SOFTEST * level, 300 * (1 + level))

    def _by_bus(self, values: Floats) -> Floats:
        total = (self._wiring @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        return np.ascontiguousarray(total.transpose(1, 2, 0))
