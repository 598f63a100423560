"""The variants of ADMM. Each sets the links' penalties, and may move their state between rounds.

A variant uses only numbers that both ends of a link hold, and treats the two ends alike.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from peerwatt.agents._market.adaptive import adaptive
from peerwatt.agents._market.link_step import LinkState, LinkTerms, Rows
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Floats

_FADE_ON_RESTART, _FADE_ON_GROWTH = 0.97, 0.7


class Algorithm(Protocol):
    penalty: Floats
    relaxation: float

    def advance(self, before: LinkState, after: LinkState) -> LinkState:
        """Learns from a link step. Returns the state that the next offers answer to."""

    def rows(self, kept: list[int]) -> Any: ...


@dataclass
class Plain(Rows):
    """One fixed penalty."""

    penalty: Floats
    relaxation: float = 1.0

    def advance(self, before: LinkState, after: LinkState) -> LinkState:
        return after


def make_algorithm(terms: Terms, link: LinkTerms, start: LinkState) -> Algorithm:
    if terms.algorithm == "adaptive":
        return adaptive(terms, link, start)
    # With many partners each trade is small, and so is the imbalance that has to move its price.
    crowding = np.maximum(np.sqrt(link.partners), 0.3 * link.partners)
    penalty = terms.penalty or crowding * terms.price_scale / terms.power_scale
    penalties = penalty * np.ones_like(start.trade)
    return fast(penalties, start) if terms.algorithm == "fast_admm" else Plain(penalties)


@dataclass
class Fast(Rows):
    """Nesterov momentum on each link's trade and prices, with the weights of Ullah and Park's (33).

    Each link and interval has its own momentum, which restarts when the link step points against it
    (O'Donoghue and Candès's gradient test), so no figure of the whole market is needed. A restart, and much
    more a step that grows, lowers the most weight allowed: a link that keeps swinging, as it may without
    strong convexity, tends to plain ADMM.
    """

    penalty: Floats
    last_trade: Floats
    last_own_price: Floats
    last_their_price: Floats
    last_step: Floats
    """Its squared length, in price."""
    momentum: Floats
    """The paper's μ. 1 is none."""
    most_weight: Floats
    relaxation: float = 1.0

    def advance(self, before: LinkState, after: LinkState) -> LinkState:
        trade = after.trade - self.last_trade
        own, their = after.own_price - self.last_own_price, after.their_price - self.last_their_price
        own_step, their_step = after.own_price - before.own_price, after.their_price - before.their_price
        trade_step = self.penalty * (after.trade - before.trade)
        # The two ends' terms are added first, so that both ends round alike.
        along = (own * own_step + their * their_step) + 2 * self.penalty * trade * trade_step
        step = (own_step * own_step + their_step * their_step) + 2 * trade_step * trade_step
        fade = np.where(along < 0, _FADE_ON_RESTART, 1.0)
        self.most_weight = self.most_weight * np.where(step > 1.1 * self.last_step, _FADE_ON_GROWTH, fade)
        momentum = np.where(along > 0, (1 + np.sqrt(1 + 4 * self.momentum * self.momentum)) / 2, 1.0)
        weight = np.where(along > 0, np.minimum((self.momentum - 1) / momentum, self.most_weight), 0.0)
        self.momentum, self.last_step, self.last_trade = momentum, step, after.trade
        self.last_own_price, self.last_their_price = after.own_price, after.their_price
        return LinkState(
            after.trade + weight * trade, after.own_price + weight * own, after.their_price + weight * their
        )


def fast(penalty: Floats, start: LinkState) -> Fast:
    ones = np.ones_like(penalty)
    return Fast(penalty, start.trade, start.own_price, start.their_price, np.inf * ones, ones, ones)
