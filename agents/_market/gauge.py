"""How far an agent is from settled.

An agent must be within its tolerances, which its partners can check. It then goes on objecting until what is
left over is also small in money, but for `POLISH_ROUNDS` at most, since nobody else can check that.
"""

import numpy as np

from peerwatt.agents._market.adaptive import price_level
from peerwatt.agents._market.link_step import Residuals
from peerwatt.agents._market.links import Links
from peerwatt.agents._market.local import Plan
from peerwatt.protocol._detection.rules import NETWORK_SHARE, POLISH_ROUNDS
from peerwatt.protocol._market import NetworkAnswer, Terms
from peerwatt.protocol._program import Floats

_RESALE_ROUNDS, _RESALE_EASING = 400, 50
"""A market that is still draining resale this late would sooner clear with a little of it than not at all."""
_MANY_PARTNERS = 8


class Gauge:
    def __init__(self, terms: Terms, size_kw: float) -> None:
        self._terms, self._allowed_kw = terms, terms.tolerance * min(size_kw, terms.power_scale)
        self._rounds = self._polished = 0
        self.accuracy = 1e-5
        """What the next local solve needs. Far from agreement a rough one will do."""

    def read(
        self, plan: Plan, links: Links, residuals: Residuals, asked: NetworkAnswer, answer: NetworkAnswer
    ) -> tuple[float, float, float]:
        """The largest power and price residuals, and the unrest, which is at most 1 once settled."""
        terms, imbalance, gap = self._terms, np.abs(residuals.imbalance), np.abs(residuals.price_gap)
        self._rounds += 1
        kw = float(imbalance.max())
        unrest = max(kw / self._allowed_kw, (gap / self._allowed_gap(plan)).max(initial=0))
        if links.tie_break > terms.tie_break:
            unrest = max(unrest, links.tie_break / terms.tie_break)
        if terms.manager:
            believed = asked.price + asked.penalty * (plan.injection - asked.target)
            off = np.abs(believed - answer.price) / price_level(terms, answer.price)
            unrest = max(unrest, off.max() / (NETWORK_SHARE * terms.price_tolerance))
        self._polished = self._polished + 1 if unrest <= 1 else 0
        if self._polished <= POLISH_ROUNDS:
            unrest = max(unrest, imbalance.sum() / self._allowed_in_all(plan, links))
        self.accuracy = min(max(1e-7 * unrest, 1e-7), 1e-5)
        return kw, float(gap.max(initial=0)), float(unrest)

    def _allowed_gap(self, plan: Plan) -> Floats:
        terms = self._terms
        eased = 1 + max(self._rounds - _RESALE_ROUNDS, 0) / _RESALE_EASING
        for_resale = eased * (terms.most_price_gap or np.inf)
        return np.minimum(terms.price_tolerance * price_level(terms, plan.marginal), for_resale)

    def _allowed_in_all(self, plan: Plan, links: Links) -> float:
        """Cheap trades count for less. Among few partners there is little money for an error to vanish in."""
        terms = self._terms
        worth = np.minimum(np.abs(plan.marginal) * (2 / terms.price_scale), 1)
        traded = float((np.abs(links.agreed.trade) * worth).sum())
        company = min(max(len(links.partners), 1) / _MANY_PARTNERS, 1)
        return 0.2 * terms.tolerance * traded + 0.05 * company**2 * self._allowed_kw * terms.intervals
