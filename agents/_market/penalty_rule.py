"""The base class of the rules that set ADMM's penalties, and how an agent applies one.

Penalties are never sent, so both ends of a link must work out the same bits. A rule is therefore shown each
link from the side of its first end, whichever end runs it, and must treat each link by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from peerwatt.agents._market.link_step import LinkState
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Flags, Floats
from peerwatt.schema._registry import Configurable


@dataclass(frozen=True)
class LinkRound:
    """An agent's links after a round. Arrays are [links, intervals], and the same at both ends of a link."""

    round: int
    """0 before the first."""
    terms: Terms
    """The market's public terms, such as `power_scale` and `price_scale`."""
    partners: Floats
    """[links, 1]: the mean of the two ends' numbers of partners."""
    penalty: Floats
    """The one that this round used, in price per kW. Before the first, that of plain ADMM."""
    _first: Flags
    _before: LinkState
    _after: LinkState
    _offers: Floats

    @cached_property
    def trade(self) -> Floats:
        """The kW that the link's first end has agreed to sell."""
        return np.where(self._first, self._after.trade, -self._after.trade)

    @cached_property
    def trade_before(self) -> Floats:
        """What this round's offers answered to."""
        return np.where(self._first, self._before.trade, -self._before.trade)

    @cached_property
    def prices(self) -> Floats:
        """[2, links, intervals]: of the first end, and of the second."""
        return self._in_order(self._after)

    @cached_property
    def prices_before(self) -> Floats:
        return self._in_order(self._before)

    @property
    def price(self) -> Floats:
        """The mean of the two."""
        return self._after.price

    @property
    def mismatch(self) -> Floats:
        """The kW by which the two ends' offers to sell miss adding up to zero."""
        return np.asarray(self._offers[0] + self._offers[1])

    def _in_order(self, state: LinkState) -> Floats:
        return np.where(self._first, state.prices, state.prices[::-1])


class PenaltyRule(Configurable):
    """Sets the penalty of each link and interval. By itself it is plain ADMM, with one fixed penalty.

    Each agent has its own. What it remembers belongs in attributes of shape [links, intervals], from which
    the rows of lost links are taken out.
    """

    relaxation: float = 1.0
    """Of the link step, between 0 and 2."""
    _group: ClassVar[str] = "peerwatt.penalty_rules"
    _what: ClassVar[str] = "penalty rule"

    def start(self, links: LinkRound) -> Floats | float:
        """The penalties of the first round."""
        return links.penalty

    def update(self, links: LinkRound) -> Floats | float:
        """Those of the next round."""
        return links.penalty

    def momentum(self, links: LinkRound) -> Floats | float | None:
        """The share of this round's change by which trades and prices move on before the next offers."""
        return None


class AppliedRule:
    """A rule at work on one agent's links. `first` says on which of them the agent is the first end."""

    def __init__(
        self, rule: PenaltyRule, terms: Terms, partners: Floats, first: Sequence[bool], start: LinkState
    ) -> None:
        self.rule, self._terms, self._partners, self._round = rule, terms, partners, 0
        self._first = np.array(first, dtype=bool).reshape(-1, 1)
        # With many partners each trade is small, and so is the imbalance that has to move its price.
        crowding = np.maximum(np.sqrt(partners), 0.3 * partners)
        usual = terms.penalty or crowding * terms.price_scale / terms.power_scale
        self.penalty: Floats = np.broadcast_to(usual, start.trade.shape)
        self._take(rule.start(self._shown(start, start, start.trades)))
        if not 0 < rule.relaxation < 2:
            raise ValueError(f"{type(rule).__name__} has a relaxation that is not between 0 and 2")

    def advance(self, last: LinkState, before: LinkState, after: LinkState, offers: Floats) -> LinkState:
        """Returns what the next offers answer to. These answered to `before`, and `last` was agreed then."""
        self._round += 1
        if not len(self._first):
            return after
        links = self._shown(before, after, offers)
        weight = self.rule.momentum(links)
        self._take(self.rule.update(links))
        if weight is None:
            return after
        pairs = zip(vars(after).values(), vars(last).values(), strict=True)
        return LinkState(*(now + weight * (now - then) for now, then in pairs))

    def keep(self, rows: list[int]) -> None:
        for name, value in list(vars(self.rule).items()):
            if isinstance(value, np.ndarray) and value.ndim >= 2 and value.shape[-2] == len(self._first):
                setattr(self.rule, name, value[..., rows, :])
        self._first, self._partners, self.penalty = (
            self._first[rows],
            self._partners[rows],
            self.penalty[rows],
        )

    def _shown(self, before: LinkState, after: LinkState, offers: Floats) -> LinkRound:
        self.penalty.flags.writeable = False  # An agent tells a new penalty by its being a new array.
        return LinkRound(
            self._round, self._terms, self._partners, self.penalty, self._first, before, after, offers
        )

    def _take(self, given: Floats | float) -> None:
        if self._round and given is self.penalty:
            return
        penalty = np.full(self.penalty.shape, given, dtype=float)
        if not 0 < penalty.min(initial=1) <= penalty.max(initial=1) < np.inf:
            name = type(self.rule).__name__
            raise ValueError(
                f"{name} gave a penalty that is not a finite number above 0, in round {self._round}"
            )
        self.penalty = penalty
