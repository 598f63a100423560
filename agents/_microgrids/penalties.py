"""How a tie-line's penalties move. Both ends must use the same rule. Arrays are [5, intervals]."""

from typing import Protocol

import numpy as np

from peerwatt.agents._microgrids.brief import V_FROM, V_TO
from peerwatt.coordinator._penalties import largest_factor, outweighs
from peerwatt.protocol._program import Floats

_LEAST, _MOST = 1e-2, 1e6
"""Times the first penalty. A wider range suits more networks, and is harder on the solver."""


class Rule(Protocol):
    relaxation: float
    """α of the parallel algorithm."""

    def next(self, penalty: Floats, mismatch: Floats, drift: Floats, price_gaps: Floats) -> Floats:
        """From the sizes of a round's residuals."""


class Growing:
    """The paper's: each weight ω grows by γ a round."""

    relaxation = 1.2

    def __init__(self, first: Floats, growth: float) -> None:
        self._most, self._factor = _MOST * first, growth * growth

    def next(self, penalty: Floats, mismatch: Floats, drift: Floats, price_gaps: Floats) -> Floats:
        return np.minimum(penalty * self._factor, self._most)


class Stepping:
    """That of a party that makes no trials. A penalty's steps shrink each time that it turns back."""

    relaxation = 1.2

    def __init__(self, first: Floats, tolerance: float, smallness: float) -> None:
        self._first, self._tolerance, self._smallness = first, tolerance, smallness
        self._step, self._direction, self._rounds = np.full(first.shape, 2.0), np.zeros(first.shape), 0

    def next(self, penalty: Floats, mismatch: Floats, drift: Floats, price_gaps: Floats) -> Floats:
        self._rounds += 1
        if self._rounds % 3:
            return penalty
        up = outweighs(mismatch, drift) & (mismatch > self._tolerance * self._smallness / 2)
        down = outweighs(drift, mismatch) & (price_gaps > self._tolerance)
        direction = 1.0 * up - down
        self._step = np.where(direction * self._direction < 0, 1 + 0.8 * (self._step - 1), self._step)
        self._direction = np.where(direction != 0, direction, self._direction)
        penalty = penalty * np.where(up, self._step, np.where(down, 1 / self._step, 1.0))
        return np.asarray(np.clip(penalty, _LEAST * self._first, _MOST * self._first))


class ResidualBalancing:
    """Balances each value's two residuals over several rounds, since in any one of them they take turns.

    It uses only operations that round alike on every machine.
    """

    relaxation = 1.5
    _ROUNDS, _SLOWING_ROUNDS = 6, 80
    """The penalties must all but come to rest, or the cascade need not converge."""
    _IN_LOOP = 1e3
    """A flow moves a voltage very little, so it takes a high price to make those round a loop add up."""

    def __init__(self, first: Floats, negligible: Floats, negligible_gap: float, *, in_loop: bool) -> None:
        self._negligible_gap = negligible_gap
        self._range, self._negligible = (10 * _LEAST * first, _MOST * first), negligible
        self.start = first.copy()
        self.start[[V_FROM, V_TO]] *= self._IN_LOOP if in_loop else 1
        self.begin()

    @property
    def is_slow(self) -> bool:
        return self._rounds > self._SLOWING_ROUNDS

    def begin(self) -> None:
        self._squares, self._rounds = np.zeros((2, *self.start.shape)), 0

    def next(self, penalty: Floats, mismatch: Floats, drift: Floats, price_gaps: Floats) -> Floats:
        self._rounds += 1
        if self.is_slow:  # Under a high penalty, a drift too small to see may still keep the prices apart.
            drift = np.maximum(drift, self._negligible * price_gaps / self._negligible_gap)
        self._squares = self._squares + np.array([mismatch * mismatch, drift * drift])
        if self._rounds % self._ROUNDS:
            return penalty
        apart, moving = np.sqrt(self._squares / self._ROUNDS) + self._negligible
        self._squares = np.zeros_like(self._squares)
        root = np.sqrt(apart / moving)
        reach = largest_factor(self._rounds, self._SLOWING_ROUNDS, extra=3, least=1.05)
        factor = np.clip(root * np.sqrt(root), 1 / reach, reach)
        return np.asarray(np.clip(penalty * factor, *self._range))
