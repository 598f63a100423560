"""The adaptive rules: a penalty for each link and interval that needs no tuning.

    ρ = SOFTNESS · price level · stiffness · firmness / (size of the trade + a floor)

- Dividing by the trade's size makes a price difference change each trade by a share of itself. Large and
  small trades then converge together, and a link with no trade hardly holds a price back.
- Stiffness rises while the price creeps one way with no answer from the trade, and falls while the trade
  drifts at a price difference beyond the tolerance. Otherwise it returns to 1.
- Firmness rises once the price has long been calm. Trades then stop drifting, and the imbalance dies.
- With the rounds, one update may change ρ less and more counts as calm. That ends limit cycles.

A warm start expects its prices to move little. It starts softer and nearly calm, and adapts twice as fast.
If it has not converged by `_WARM_ROUNDS`, the prices do have far to go, and it softens again.
"""

import numpy as np

from peerwatt.agents._market.penalty_rule import LinkRound, PenaltyRule
from peerwatt.coordinator._market.stopping import allowed_price_gap, price_level
from peerwatt.coordinator._penalties import largest_factor, outweighs
from peerwatt.protocol._program import Floats, Indices

SOFTNESS = 0.05  # Lower moves trades sooner, and higher moves prices sooner.
_RELAXATION = 1.5  # Nearer 2 takes longer steps, and overshoots more.
_FLOOR = 0.3
"""Of the power scale, shared among an agent's links. Higher starts trades sooner, and moves prices later."""
_FIRST_STIFFNESS, _LEAST_STIFFNESS, _MOST_STIFFNESS, _STEP = 8.0, 0.05, 300.0, 1.3
"""A wider range and a larger step free a stuck link sooner, and swing more."""
_CALM = 0.01
"""A price is calm within this share of the price level, at first. More firms up sooner, at rougher prices."""
_CALM_UPDATES = 22  # Fewer close an easy market sooner, and may freeze trades that still have to move.
_FIRMNESS = np.cumprod([1.0] * (_CALM_UPDATES + 1) + [1.145] * 37)
"""By the number of calm updates."""
_SLOWING_ROUNDS = 50  # Sooner ends cycles earlier, and later leaves a penalty longer to find its size.
_WARM_FLOOR, _WARM_STIFFNESS, _WARM_RELAXATION = 0.12, 3.0, 1.3
"""Softer keeps the old prices better, and is slower where they do have to move."""
_WARM_ROUNDS, _WARM_CALM, _CALM_AFTER_WARM = 40, 18, 30
"""The longer and the calmer, the more a warm start gains if its prices hold, and loses if they do not."""


class Adaptive(PenaltyRule):
    """The penalties change after every second round, and after each of a warm start's first rounds."""

    _drift_from = 2.5
    """Times the price tolerance. This rule is part of the released protocol, bit for bit."""

    def start(self, links: LinkRound) -> Floats:
        self.terms, warm, price = links.terms, links.terms.warm, links.price
        self.relaxation = _WARM_RELAXATION if warm else _RELAXATION
        self.floor = (_WARM_FLOOR if warm else _FLOOR) * self.terms.power_scale / links.partners
        self.size = np.abs(links.trade) + (0 if warm else 2 * self.floor)
        self.stiffness = np.full_like(price, _WARM_STIFFNESS if warm else _FIRST_STIFFNESS)
        self.calm: Indices = np.full(price.shape, _WARM_CALM if warm else 0)
        self.anchor = price
        """The price when it was last not calm."""
        self.trade, self.price, self.price_move = links.trade, price, np.zeros_like(price)
        return self.wanted_penalty(price_level(self.terms, price))

    def update(self, links: LinkRound) -> Floats:
        if self.terms.warm and links.round == _WARM_ROUNDS:
            self.calm = np.minimum(self.calm, _CALM_AFTER_WARM)
        if links.round % 2 == 0 or (self.terms.warm and links.round < _WARM_ROUNDS):
            return self._updated(links.round, links.penalty, links.trade, links.price)
        return links.penalty

    def wanted_penalty(self, level: Floats) -> Floats:
        return SOFTNESS * level * self.stiffness * _FIRMNESS[self.calm] / (self.size + self.floor)

    def _updated(self, round: int, penalty: Floats, trade: Floats, price: Floats) -> Floats:
        level = price_level(self.terms, price)
        age = round / _SLOWING_ROUNDS
        moved = np.abs(price - self.anchor) > _CALM * (1 + age * age / 4) * level
        self.anchor = np.where(moved, price, self.anchor)
        self.calm = np.where(moved, self.calm * 4 // 5, np.minimum(self.calm + 1, len(_FIRMNESS) - 1))
        self.stiffness = self._next_stiffness(penalty, trade, price, level)
        self.size = self.size + 0.6 * (np.abs(trade) - self.size)
        self.trade, self.price, self.price_move = trade, price, price - self.price
        reach = largest_factor(round, _SLOWING_ROUNDS, extra=2)
        wanted = self.wanted_penalty(level)
        return np.minimum(np.maximum(wanted, penalty / reach), penalty * reach)

    def _next_stiffness(self, penalty: Floats, trade: Floats, price: Floats, level: Floats) -> Floats:
        stiffness, move = self.stiffness, price - self.price
        price_move, trade_move = np.abs(move), penalty * np.abs(trade - self.trade)
        creeping = outweighs(price_move, trade_move, 1e-6 * level) & (move * self.price_move > 0)
        drifting = outweighs(trade_move, price_move) & (
            trade_move > self._drift_from * allowed_price_gap(self.terms, level)
        )
        stiffer = np.minimum(stiffness * _STEP, _MOST_STIFFNESS)
        softer = np.maximum(stiffness / _STEP, _LEAST_STIFFNESS / _FIRMNESS[self.calm])
        eased = stiffness / np.sqrt(np.sqrt(np.sqrt(stiffness)))
        return np.where(creeping, stiffer, np.where(drifting, softer, eased))


class AdaptiveDrift(Adaptive):
    """A link softens for any drift at a price difference that keeps its ends from being settled.

    Neighbours load a line almost alike, so curtailment moves between them at such small differences. Under
    `Adaptive` their links firm up all the same, and the market may neither settle nor move on.
    """

    _drift_from = 1.0
