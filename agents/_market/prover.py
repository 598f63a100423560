"""An agent's part in the proof: it helps to find prices from which no link could profit, and gives its share.

Every `cycle` rounds each agent starts from its marginal price, and gives way to its partners' if enough of
their weight is on one side. So neither a small agent nor a single stray one moves the others. Each then keeps
a highest and a lowest price. Neighbours push these apart round by round, until no two of a kind differ by
more than the cost of the link. The middle is the price.

Under the proof, the tie-break rises on the links of an agent that resells and fades away everywhere else, so
that it does not keep the market from its optimum.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from peerwatt.agents._market.brief import AgentBrief
from peerwatt.agents._market.link_step import LinkState, LinkTerms
from peerwatt.agents._market.links import Links
from peerwatt.agents._market.plan import Bound, LocalProblem, Plan, Prices
from peerwatt.coordinator._market.stopping import (
    RESALE_FOR_GOOD,
    Convergence,
    allowed_mean_resale_kw,
    allowed_resale_kw,
    price_level,
)
from peerwatt.protocol._fields import pack_floats
from peerwatt.protocol._market.offers import Offers
from peerwatt.protocol._market.proof import DEPENDENT, ProofNews, Share
from peerwatt.protocol._program import Flags, Floats
from peerwatt.solvers._solution import SolverError

_ROUNDING = 1e-12
_GIVES_WAY_TO = 0.25
"""Of the weight of an agent and its partners. Less agrees sooner, but lets a stray one move the others."""


Certificate: TypeAlias = Callable[[Plan, LinkState], Share | None]
"""Gives an agent's share at one set of the proof's prices, or None if they prove nothing."""


class _Priced(NamedTuple):
    """What holds at those prices. Arrays are [links, intervals]."""

    bound: Bound
    link_cost: Floats
    """As we sell, and as we buy."""
    rise: Floats
    """The partner's price less ours. Both are zero on a link with a trader, who accounts for it alone."""


class Prover:
    def __init__(self, brief: AgentBrief, local: LocalProblem) -> None:
        self._brief, self._terms, self._local = brief, brief.terms, local
        size, intervals = brief.agent.size_kw() or brief.terms.power_scale, brief.terms.intervals
        self.weight = (
            None if not brief.terms.proof else 0.0 if brief.agent.trader else 2.0 ** round(math.log2(size))
        )
        self._size = size
        self._tariff = brief.tariff if not brief.agent.trader else None
        self._bounds, self._network_price = np.zeros((2, intervals)), np.zeros((intervals, 2))
        self._resells = self._held = self._said = np.zeros(intervals, dtype=bool)
        self._link: LinkTerms | None = None
        self._leeway: Floats
        """[2, links, 1 or intervals]: how far the partner's price may lie above ours, and below, before a
        trade on the link would pay."""
        self.certificate: Certificate | None = None

    def news(self, shares: bytes, all_prove: bool) -> ProofNews:
        self._said = self._resells | self._held
        return ProofNews(pack_floats(self._bounds), self._said.tobytes(), shares, blind=not all_prove)

    def resold(self, round: int, heard: Sequence[ProofNews | None]) -> Flags | None:
        """[links, intervals]: where either end said that it resold.

        One that resells whenever the tie-break has faded would keep the market swinging for good. So from
        `RESALE_FOR_GOOD` on, we keep the tie-break up in each interval in which a partner has resold.
        """
        if not self._terms.tie_break:
            return None
        packed = b"".join([news.resells if news else bytes(len(self._resells)) for news in heard])
        theirs = np.frombuffer(packed, np.uint8).reshape(-1, len(self._resells)) > 0
        if round >= RESALE_FOR_GOOD:
            self._held = self._held | theirs.any(axis=0)
        return np.asarray(theirs | self._said)

    def step(self, round: int, plan: Plan, links: Links, offers: Offers, network_price: Floats) -> None:
        """After the link step."""
        assert self._terms.proof
        link, bounds = links.link_terms, offers.bounds()
        if link is not self._link:
            self._link, self._linear = link, (link.their_weight > 0) & bool(self.weight)
            self._leeway = np.where(self._linear & (link.most > 0), link.costs, np.inf)
        if (round - 1) % self._terms.proof.cycle:
            high = np.minimum(self._bounds[0], (bounds[0] + self._leeway[1]).min(axis=0, initial=np.inf))
            low = np.maximum(self._bounds[1], (bounds[1] - self._leeway[0]).max(axis=0, initial=-np.inf))
            self._bounds = np.array([high, low])
            return
        # It takes exact solves, so it waits until somebody wants a share.
        now = self._local.bound(), link, links.agreed, self._linear, self._leeway
        priced = cache(partial(self._priced, *now, (self._bounds, bounds), self._network_price))
        self.certificate = partial(self._share, priced) if round > 1 else None
        if self.weight and len(np.atleast_2d(plan.marginal)):
            own = np.atleast_2d(plan.marginal)[0]
            weights = np.where(self._linear, link.their_weight, 0)
            enough, rise = _GIVES_WAY_TO * (weights.sum(axis=0) + self.weight), offers.marginals - own
            up, down = _shared(np.array([rise, -rise]) - self._leeway, weights[:, 0], enough)
            start, limits = own + up - down, self._brief.price_limits
            self._bounds = np.array([np.clip(start, limits[0], limits[1]) if limits else start] * 2)
        self._network_price = network_price

    def ready(self, round: int, plan: Plan, links: Links, found: Convergence, *, rerouted: bool) -> bool:
        """Whether it would close on this round, if the cost were proven."""
        proof, trade = self._terms.proof, links.agreed.trade
        self._resells, needless = np.zeros(len(self._resells), dtype=bool), False
        if proof and proof.direct and self._terms.tie_break and not rerouted:
            least = allowed_resale_kw(self._terms, self._size, round)
            planned = _resold(trade, plan.retail_kw)
            resold = np.maximum(planned, _resold(trade, trade.sum(axis=0) - plan.injection[:, 0]))
            self._resells, on_average = (
                planned > least,
                allowed_mean_resale_kw(self._terms, self._size, round),
            )
            needless = bool(resold.max() > least and resold.mean() > on_average)
        delivers = plan.possible and (found.balanced or self._tariff is not None)
        return delivers and found.priced and not needless

    def _priced(
        self,
        bound: Callable[[Prices], Bound],
        link: LinkTerms,
        state: LinkState,
        linear: Flags,
        leeway: Floats,
        bounds: tuple[Floats, Floats],
        network_price: Floats,
    ) -> _Priced | None:
        """`bounds` are our own and our partners'."""
        own, their = (np.asarray(both.mean(axis=0)) for both in bounds)
        if tariff := self._brief.tariff:
            own, their = np.clip(own, *tariff), np.clip(their, *tariff)
        rise = their - own
        if (np.array([rise, -rise]) > leeway + _ROUNDING * price_level(self._terms, own)).any():
            return None
        # A trader's links go one way. Against devices it takes their price, and among traders the link's.
        side, cost = np.where(link.most_sold > 0, 1, -1), np.where(link.most_sold > 0, *link.costs)
        per_trade = np.where(link.their_weight > 0, their - side * cost, state.price - side * cost / 2)
        try:
            return _Priced(bound(Prices(own, per_trade, network_price)), link.costs * linear, rise * linear)
        except SolverError:
            return None

    def _share(self, priced: Callable[[], _Priced | None], plan: Plan, state: LinkState) -> Share | None:
        """The floor goes into both scales."""
        if (found := priced()) is None:
            return None
        (bound, link_cost, rise), hours, floor = found, self._brief.horizon.hours, self._brief.floor
        kw, cost = np.abs(state.trade), np.where(state.trade > 0, *link_cost)
        unearned = hours * float((cost * kw - rise * state.trade).sum()) / 2
        # A plan may undercut the bound by its solver's error, and that is as much in doubt.
        gap = abs(bound.cost(plan, state.trade) - bound.least) + max(unearned, 0.0)
        gain = DEPENDENT if bound.alone is None else bound.alone - bound.least - gap + floor
        money = hours * float((kw * np.abs(state.price)).sum()) / 2
        return Share(gap, bound.least - bound.any_modes, gain, money + floor)


def _shared(pull: Floats, weights: Floats, enough: Floats) -> Floats:
    """[2, intervals]: how far partners of more than `enough` weight all pull, up and down."""
    order = np.argsort(-pull, axis=1, kind="stable")
    upheld = weights[order].cumsum(axis=1) > enough
    return np.asarray(np.take_along_axis(pull, order, axis=1).max(axis=1, initial=0, where=upheld))


def _resold(trade: Floats, retail_kw: Floats) -> Floats:
    """[intervals]: what an agent buys only to sell it again, to or from a peer."""
    sold, bought = np.maximum(trade, 0).sum(axis=0), np.maximum(-trade, 0).sum(axis=0)
    passed_on = np.minimum(sold, bought + np.maximum(retail_kw, 0))
    return np.asarray(np.maximum(passed_on, np.minimum(bought, sold + np.maximum(-retail_kw, 0))))
