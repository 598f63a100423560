"""The variants of ADMM that `market.algorithm` names, and a trial for those from other packages."""

import numpy as np

from peerwatt.agents._market.adaptive import Adaptive, AdaptiveDrift
from peerwatt.agents._market.link_step import LinkState
from peerwatt.agents._market.penalty_rule import AppliedRule, LinkRound, PenaltyRule
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Floats
from peerwatt.schema._registry import Choice

_FADE_ON_RESTART, _FADE_ON_GROWTH = 0.97, 0.7
_TRIAL_LINKS, _TRIAL_ROUNDS = 5, 30


class Fast(PenaltyRule):
    """Nesterov momentum on each link's trade and prices, with the weights of Ullah and Park's (33).

    Each link and interval has its own momentum, which restarts when the link step points against it
    (O'Donoghue and Candès's gradient test), so no figure of the whole market is needed. A restart, and much
    more a step that grows, lowers the most weight allowed: a link that keeps swinging, as it may without
    strong convexity, tends to plain ADMM.
    """

    def start(self, links: LinkRound) -> Floats:
        self._trade, self._prices = links.trade, links.prices
        self._step = np.full_like(links.trade, np.inf)
        """The squared length of the last step, in price."""
        self._mu = self._most_weight = np.ones_like(links.trade)
        return links.penalty

    def momentum(self, links: LinkRound) -> Floats:
        trade, prices = links.trade - self._trade, links.prices - self._prices
        trade_step = links.penalty * (links.trade - links.trade_before)
        price_steps = links.prices - links.prices_before
        along = (prices * price_steps).sum(axis=0) + 2 * links.penalty * trade * trade_step
        step = (price_steps * price_steps).sum(axis=0) + 2 * trade_step * trade_step
        fade = np.where(along < 0, _FADE_ON_RESTART, 1.0)
        self._most_weight = self._most_weight * np.where(step > 1.1 * self._step, _FADE_ON_GROWTH, fade)
        mu = np.where(along > 0, (1 + np.sqrt(1 + 4 * self._mu * self._mu)) / 2, 1.0)
        weight = np.where(along > 0, np.minimum((self._mu - 1) / mu, self._most_weight), 0.0)
        self._mu, self._step, self._trade, self._prices = mu, step, links.trade, links.prices
        return weight


_BUILT_IN: dict[str, type[PenaltyRule]] = {"adaptive": Adaptive, "admm": PenaltyRule, "fast_admm": Fast}


def penalty_rule(terms: Terms, choice: Choice | None, *, drift: bool = False) -> PenaltyRule:
    """`drift` is whether all agents have agreed to `adaptive_drift`."""
    if drift:
        return AdaptiveDrift()
    return PenaltyRule._chosen(choice) if choice else _BUILT_IN[terms.algorithm]()


def trial_fault(terms: Terms, choice: Choice | None) -> str:
    """Why the two ends of a link would disagree under this rule, if made-up rounds show that they would.

    Each end has other links beside it, and would otherwise be taken for a rogue.
    """
    draws = np.random.default_rng(0).normal(size=(_TRIAL_ROUNDS, 5, _TRIAL_LINKS, terms.intervals))
    draws *= np.geomspace(0.01, 1, _TRIAL_LINKS)[:, None] * np.geomspace(1, 0.01, 5)[:, None, None]
    together = _tried(terms, choice, draws)
    for row in (0, _TRIAL_LINKS - 1):
        if not np.array_equal(_tried(terms, choice, draws[:, :, [row]]), together[:, :, [row]]):
            return "gives a link other penalties or momentum beside other links, or from one time to the next"
    return ""


def _tried(terms: Terms, choice: Choice | None, draws: Floats) -> Floats:
    """[rounds, 2, links, intervals]: the penalties, and the trades that the next offers would answer to."""
    count, kw, price = draws.shape[2], terms.power_scale, terms.price_scale
    states = [LinkState.of(kw * one[0], price * (1 + one[1]), price * (1 + one[2])) for one in draws]
    applied = AppliedRule(penalty_rule(terms, choice), terms, np.ones((count, 1)), [True] * count, states[0])
    seen, before = [], states[0]
    for last, after, one in zip(states, states[1:], draws, strict=False):
        before = applied.advance(last, before, after, 100 * kw * one[3:])
        seen.append([applied.penalty, before.trade])
    return np.array(seen)
