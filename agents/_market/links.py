"""An agent's links from round to round: arrays are [links, intervals], and a sale is positive."""

from collections.abc import Collection, Sequence

import numpy as np

from peerwatt.agents._market.brief import AgentBrief, LinkBrief
from peerwatt.agents._market.link_step import LinkState, LinkTerms, link_step
from peerwatt.agents._market.penalty_rule import AppliedRule, PenaltyRule
from peerwatt.coordinator._market.stopping import (
    Residuals,
    allowed_price_gap,
    first_tie_break,
    next_tie_break,
    price_level,
)
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Flags, Floats


class Links:
    def __init__(
        self,
        id: str,
        partners: Sequence[str],
        link_terms: LinkTerms,
        terms: Terms,
        start: LinkState,
        rule: PenaltyRule,
    ) -> None:
        self.partners, self.link_terms = tuple(partners), link_terms
        self.agreed = start
        """After the last link step."""
        self._rule = AppliedRule(
            rule, terms, link_terms.partners, [id < partner for partner in partners], start
        )
        self.state = start
        """What the next offers answer to. It differs from `agreed` only under momentum."""
        self._softened: Floats | None = None
        self._terms, self._fades = terms, link_terms.proving & terms.closes_on_proof
        self._tie_break = np.where(self._fades & terms.warm, 0.0, first_tie_break(terms)) + 0 * start.trade
        self._tolerated = _tolerated(terms, link_terms, start) * ~self._fades if terms.warm else None
        self._set_fee()

    @property
    def penalty(self) -> Floats:
        return self._rule.penalty

    def pull(self) -> Floats:
        pull: Floats = (self.state.trade + self.state.prices[0] / self.penalty).sum(axis=0)
        return pull

    def softness(self) -> Floats:
        if self._softened is not self.penalty:
            self._softened, self._softness = self.penalty, np.asarray((1 / self.penalty).sum(axis=0))
        return self._softness

    def step(self, own_marginal: Floats, their_marginal: Floats, resold: Flags | None = None) -> Residuals:
        """`resold` is where either end said that it resold in the round before."""
        state, penalty, last = self.state, self.penalty, self.agreed
        marginals = np.empty(state.prices.shape)
        marginals[0], marginals[1] = own_marginal, their_marginal
        offers = state.trades + (state.prices - marginals) / penalty
        agreed = link_step(state, offers, penalty, self._rule.rule.relaxation, self._fee, self.link_terms)
        self.agreed, self.state = agreed, self._rule.advance(last, state, agreed, offers)
        if self._terms.tie_break:
            resold = np.zeros(penalty.shape, dtype=bool) if resold is None else resold
            self._tie_break = next_tie_break(self._terms, self._tie_break, self._fades, resold)
            self._set_fee()
        left, gaps = offers - agreed.trades, np.abs(agreed.prices - marginals)
        imbalance = np.abs(left[0].sum(axis=0))
        return Residuals(marginals, offers, left, gaps, agreed.trade, own_marginal, imbalance, self._held)

    def remove(self, gone: Collection[str]) -> None:
        kept = [row for row, partner in enumerate(self.partners) if partner not in gone]
        self.partners = tuple(self.partners[row] for row in kept)
        self.link_terms, self.agreed = self.link_terms.rows(kept), self.agreed.rows(kept)
        self.state = self.state.rows(kept)
        self._rule.keep(kept)
        self._tie_break, self._fades = self._tie_break[kept], self._fades[kept]
        if self._tolerated is not None:
            self._tolerated = self._tolerated[kept]
        self._set_fee()

    def _set_fee(self) -> None:
        fee = self.link_terms.costs + self._tie_break
        self._fee = fee if self._tolerated is None else fee + self._tolerated
        self._held = float(self._tie_break[:, :1].max(initial=0, where=~self._fades))


def _tolerated(terms: Terms, link: LinkTerms, start: LinkState) -> Floats:
    """The price gap that the earlier market closed with, as an unbilled cost that keeps it from drifting on.

    It is no more than the two ends' tolerances, so it does not grow from one warm start to the next.
    """
    fees, rise = link.costs + terms.tie_break, start.prices[1] - start.prices[0]
    allowed, gains = link.most > 0, np.array([rise, -rise]) - fees
    lure = gains.max(axis=0, initial=0, where=allowed)
    gap = np.where(start.trade == 0, lure, np.where(start.trade > 0, *gains))
    most = 2 * allowed_price_gap(terms, price_level(terms, start.price))
    tolerated: Floats = np.clip(gap, np.maximum(-most, -np.maximum(fees.min(axis=0), 0)), most)
    return tolerated


def final_prices(state: LinkState, link: LinkTerms, tariff: tuple[Floats, Floats] | None) -> Floats:
    """The price that leaves each end its own price once it has paid its own cost; zero with no trade.

    With a retailer's (sell, buy) prices, it is held where neither end would rather deal with the retailer.
    """
    selling = state.trade > 0
    seller_cost = np.where(selling, link.own_selling, link.their_selling)
    buyer_cost = np.where(selling, link.their_buying, link.own_buying)
    price = state.price + (seller_cost - buyer_cost) / 2
    if tariff:
        low, high = tariff[0] + seller_cost, tariff[1] - buyer_cost
        price = np.where(low <= high, np.minimum(np.maximum(price, low), high), (low + high) / 2)
    return np.where(state.trade != 0, price, 0.0)


def signed_prices(brief: AgentBrief, partners: Sequence[str], state: LinkState, link: LinkTerms) -> Floats:
    """The tariff holds the price only on a link whose ends both have the retailer."""
    retail = {one.partner for one in brief.links if one.retail}
    free, held = (final_prices(state, link, tariff) for tariff in (None, brief.tariff))
    return np.where(np.array([id in retail for id in partners], dtype=bool)[:, None], held, free)


def starting_state(terms: Terms, listed: Sequence[LinkBrief]) -> LinkState:
    """No trade at the starting price, unless the link was given a state to start from."""
    cold = [[0.0] * terms.intervals, terms.start_price, terms.start_price]
    states = np.array([link.start or cold for link in listed]).reshape(-1, 3, terms.intervals)
    return LinkState.of(*states.transpose(1, 0, 2))
