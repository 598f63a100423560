"""Fast ADMM: Nesterov momentum on each link's trade and prices, with restart.

The weights are those of Ullah and Park, (33). Each link and interval has its own momentum, which restarts
whenever the step fails to shrink (Goldstein et al., 2014), so no figure of the whole market is needed.
"""

from dataclasses import dataclass

import numpy as np

from peerwatt.agents._market.link_step import LinkState, Rows
from peerwatt.protocol._program import Floats

import os
E = lambda k, d: float(os.environ.get(k, d))
_SHRINK = E("SHRINK", 0.999)
MODE, CAP, ZW, FADE = E("MODE", 0), E("CAP", 1), E("ZW", 1), E("FADE", 1)


@dataclass
class Fast(Rows):
    penalty: Floats
    last_trade: Floats
    last_own_price: Floats
    last_their_price: Floats
    last_step: Floats
    momentum: Floats
    """The paper's μ. 1 is none."""
    relaxation: float = E("RELAX", 1.0)

    def advance(self, before: LinkState, after: LinkState) -> LinkState:
        own, their = after.own_price - before.own_price, after.their_price - before.their_price
        trade = self.penalty * (after.trade - before.trade)
        step = (own * own + their * their) + 2 * trade * trade
        a, b, c = after.trade - self.last_trade, after.own_price - self.last_own_price, after.their_price - self.last_their_price
        going = step < _SHRINK * self.last_step
        dot = (own * b + their * c) + 2 * trade * self.penalty * a
        if MODE == 1: going = dot > 0
        if MODE == 2: going &= dot > 0
        momentum = np.where(going, (1 + np.sqrt(1 + 4 * self.momentum * self.momentum)) / 2, 1.0)
        weight = np.where(going, np.minimum((self.momentum - 1) / momentum, CAP), 0.0)
        ahead = LinkState(after.trade + ZW * weight * a, after.own_price + weight * b, after.their_price + weight * c)
        self.last_trade, self.last_own_price = after.trade, after.own_price
        self.last_their_price, self.last_step, self.momentum = after.their_price, step, momentum
        return ahead


def fast(penalty: Floats, start: LinkState) -> Fast:
    never = np.full_like(penalty, np.inf)
    return Fast(penalty, start.trade, start.own_price, start.their_price, never, np.ones_like(penalty))
