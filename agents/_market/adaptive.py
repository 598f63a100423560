"""The default ADMM: a penalty for each link and interval that needs no tuning."""

from dataclasses import dataclass

import numpy as np

from peerwatt.agents._market.link_step import LinkState, LinkTerms, Rows
from peerwatt.protocol._market import Terms
from peerwatt.protocol._program import Floats


@dataclass
class Adaptive(Rows):
    """ρ = stiffness · price / (trade + a small floor), for each link and interval."""

    terms: Terms
    floor: Floats
    size: Floats
    stiffness: Floats
    last_trade: Floats
    last_price: Floats
    penalty: Floats
    relaxation: float = 1.4
    steps: int = 0

    def advance(self, before: LinkState, after: LinkState) -> LinkState:
        self.steps += 1
        if self.steps % 2:
            return after
        price = (after.own_price + after.their_price) / 2
        price_move, trade_move = np.abs(price - self.last_price), np.abs(after.trade - self.last_trade)
        creeping = price_move > 3 * self.penalty * trade_move + 1e-6 * self.terms.price_scale
        eased = np.sqrt(self.stiffness * np.sqrt(self.stiffness))
        self.stiffness = np.where(creeping, np.minimum(1.5 * self.stiffness, 30), eased)
        self.size = self.size + 0.6 * (np.abs(after.trade) - self.size)
        self.last_trade, self.last_price = after.trade, price
        level = np.maximum(np.abs(price) / 2, self.terms.price_scale)
        self.penalty = 0.1 * self.stiffness * level / (self.size + self.floor)
        return after


def adaptive(terms: Terms, link: LinkTerms, start: LinkState) -> Adaptive:
    floor = 0.3 * terms.power_scale / link.partners
    size = np.abs(start.trade) + 2 * floor
    penalty = 0.3 * terms.price_scale / (size + floor)
    price = (start.own_price + start.their_price) / 2
    return Adaptive(terms, floor, size, 3 * np.ones_like(size), start.trade, price, penalty)
