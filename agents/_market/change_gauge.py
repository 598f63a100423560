"""Ullah and Park's stopping rule, (34): an agent is settled once its own variables stand still."""

import numpy as np

from peerwatt.agents._market.gauge import Gauge
from peerwatt.agents._market.link_step import Residuals
from peerwatt.agents._market.links import Links
from peerwatt.agents._market.local import Plan
from peerwatt.protocol._market import NetworkAnswer, Terms
from peerwatt.protocol._program import Floats


class ChangeGauge(Gauge):
    """δ is the Euclidean change in one round of an agent's offers, marginal price and network prices.

    The prices stand for the paper's multipliers, which they are sums of. Offers can stand still while they
    disagree, so the agent must also be in balance.
    """

    def __init__(self, terms: Terms, size_kw: float, limit: float) -> None:
        super().__init__(terms, size_kw)
        self._limit, self._balanced_kw = limit, terms.tolerance * min(size_kw, terms.power_scale)
        self._variables: Floats = np.empty(0)

    def read(
        self, plan: Plan, links: Links, residuals: Residuals, asked: NetworkAnswer, answer: NetworkAnswer
    ) -> tuple[float, float, float]:
        kw, price, _ = super().read(plan, links, residuals, asked, answer)
        marginals = np.atleast_2d(plan.marginal)
        marginal = marginals.sum(axis=0) / max(len(marginals), 1)
        now, last = np.r_[residuals.own_offer.ravel(), marginal, answer.price.ravel()], self._variables
        self._variables = now
        change = float(np.linalg.norm(now - last)) if now.shape == last.shape else 2 * self._limit
        return kw, price, max(change / self._limit, kw / self._balanced_kw)


def make_gauge(terms: Terms, size_kw: float) -> Gauge:
    limit = terms.change_tolerance
    return Gauge(terms, size_kw) if limit is None else ChangeGauge(terms, size_kw, limit)
