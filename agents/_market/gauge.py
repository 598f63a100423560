"""How far an agent is from settled."""

import numpy as np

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
        """The largest power residual in kW, the largest price residual, and the unrest: 1 or less is settled."""
        terms, imbalance = self._terms, np.abs(residuals.imbalance)
        level = np.maximum(np.abs(plan.marginal), terms.price_scale)
        price = float((np.abs(residuals.price_gap) / level).max(initial=0))
        if terms.manager:
            believed = asked.price + asked.penalty * (plan.injection - asked.target)
            level = np.maximum(np.abs(answer.price), terms.price_scale)
            price = max(price, float((np.abs(believed - answer.price) / level).max()))
        kw, traded = float(imbalance.max()), float(np.abs(links.agreed.trade).sum())
        allowed_sum = 0.2 * terms.tolerance * traded + 0.05 * self._allowed_kw * terms.intervals
        unrest = max(
            kw / self._allowed_kw, float(imbalance.sum()) / allowed_sum, price / terms.price_tolerance
        )
        self.accuracy = min(max(1e-7 * unrest, 1e-7), 1e-5)
        return kw, price * terms.price_scale, unrest
