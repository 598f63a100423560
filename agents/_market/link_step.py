"""ADMM's step on an agent's links, all at once. A sale is positive.

Arrays are [links, intervals], or [2, links, intervals] with our end first and the partner's second.

Both ends of a link do the same arithmetic on the same numbers, in an order that makes their results mirror
images bit for bit. So they hold the same trade and prices without ever sending them. Only +, −, ×, ÷ and
square roots are used, as those give the same bits on every machine.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from peerwatt.agents._market.brief import LinkBrief
from peerwatt.protocol._market.trading import Hello
from peerwatt.protocol._program import Flags, Floats
from peerwatt.schema._values import spread


class Rows:
    """A dataclass whose arrays have one row a link."""

    def rows(self: Any, kept: list[int]) -> Any:
        arrays = {f.name: getattr(self, f.name) for f in fields(self)}
        return replace(
            self, **{name: a[..., kept, :] for name, a in arrays.items() if isinstance(a, np.ndarray)}
        )


@dataclass(frozen=True)
class LinkTerms(Rows):
    """What holds for the whole run. Each is [links, 1], or [links, intervals] for costs that vary."""

    own_selling: Floats
    own_buying: Floats
    their_selling: Floats
    their_buying: Floats
    """These four are what a kWh costs each end."""
    partners: Floats
    """The mean of the two ends' numbers of partners."""
    most_sold: Floats
    """Infinite, or zero where roles forbid it."""
    most_bought: Floats
    their_weight: Floats
    """The partner's `proof_weight`, or NaN where one end takes no part in the proof."""

    @property
    def proving(self) -> Flags:
        return ~np.isnan(self.their_weight)

    @cached_property
    def costs(self) -> Floats:
        """[2, links, 1 or intervals]: what both ends bear on a kWh that we sell, and on one that we buy."""
        return np.array([self.own_selling + self.their_buying, self.own_buying + self.their_selling])

    @cached_property
    def most(self) -> Floats:
        """[2, links, 1]: that each end may sell."""
        return np.array([self.most_sold, self.most_bought])

    @classmethod
    def agree(cls, listed: Sequence[LinkBrief], hellos: Sequence[Hello], count: int, intervals: int) -> Self:
        rows = [
            (
                link.cost,
                hello.cost,
                (count + hello.partners) / 2,
                link.may_sell,
                link.may_buy,
                hello.proof_weight,
            )
            for link, hello in zip(listed, hellos, strict=True)
        ]
        own, their, partners, may_sell, may_buy, weight = (
            np.array(rows, dtype=float).reshape(-1, 6).T[:, :, None]
        )
        costs = np.array([own, own, their, their])
        if any(link.preferences for link in listed):
            further = [[spread(one, intervals) for one in link.preferences or (0.0,) * 4] for link in listed]
            costs = costs + np.array(further).transpose(1, 0, 2)
        most_sold, most_bought = np.where([may_sell, may_buy], np.inf, 0)
        return cls(costs[0], costs[1], costs[2], costs[3], partners, most_sold, most_bought, weight)


@dataclass(frozen=True)
class LinkState(Rows):
    trades: Floats
    prices: Floats
    """Of both ends."""

    @classmethod
    def of(cls, trade: Floats, own_price: Floats, their_price: Floats) -> Self:
        return cls(np.array([trade, -trade]), np.array([own_price, their_price]))

    @property
    def trade(self) -> Floats:
        return cast(Floats, self.trades[0])

    @property
    def price(self) -> Floats:
        """The mean of the two ends'."""
        return cast(Floats, (self.prices[0] + self.prices[1]) / 2)


def link_step(
    state: LinkState, offers: Floats, penalty: Floats, relaxation: float, fee: Floats, terms: LinkTerms
) -> LinkState:
    """The trade nearest to both ends' wishes, shrunk by the link's cost, and the prices that support it.

    `fee` is that cost as each end sells. Where both may, the two add up to 0 or more.
    """
    wishes = state.trades + relaxation * (offers - state.trades) - state.prices / penalty
    sold = np.minimum(np.maximum((wishes - wishes[::-1]) / 2 - fee / (2 * penalty), 0), terms.most)
    trades = sold - sold[::-1]
    return LinkState(trades, penalty * (trades - wishes))
