"""How far an agent is from settled."""

import numpy as np

from peerwatt.agents._market.adaptive import allowed_price_gap, price_level
from peerwatt.agents._market.link_step import Residuals
from peerwatt.agents._market.links import Links
from peerwatt.agents._market.local import Plan
from peerwatt.protocol._market import NetworkAnswer, Terms


class Gauge:
    def __init__(self, terms: Terms, size_kw: float) -> None:
        self._terms, self._allowed_kw = terms, terms.tolerance * min(size_kw, terms.power_scale)
        self.accuracy = 1e-5
        """What the next local solve needs. Far from agreement a rough one will do."""

    def read(
        self, plan: Plan, links: Links, residuals: Residuals, asked: NetworkAnswer, answer: NetworkAnswer
    ) -> tuple[float, float, float]:
        """The largest power and price residuals, and the unrest, which is at most 1 once settled."""
        terms, imbalance, gap = self._terms, np.abs(residuals.imbalance), np.abs(residuals.price_gap)
        kw, traded = float(imbalance.max()), float(np.abs(links.agreed.trade).sum())
        # What is left over in all must also be small beside what is traded, or it would show in the cost.
        allowed_sum = 0.2 * terms.tolerance * traded + 0.05 * self._allowed_kw * terms.intervals
        shares = [
            kw / self._allowed_kw,
            imbalance.sum() / allowed_sum,
            (gap / allowed_price_gap(terms, price_level(terms, plan.marginal))).max(initial=0),
        ]
        if links.tie_break > terms.tie_break:
            shares.append(links.tie_break / terms.tie_break)
        if terms.manager:
            believed = asked.price + asked.penalty * (plan.injection - asked.target)
            off = np.abs(believed - answer.price) / price_level(terms, answer.price)
            shares.append(off.max() / (terms.price_tolerance / 4))
        unrest = float(max(shares))
        self.accuracy = min(max(1e-7 * unrest, 1e-7), 1e-5)
        return kw, float(gap.max(initial=0)), unrest
