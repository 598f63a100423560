"""With no retailer, the agents prove that a market is infeasible long before its prices have run away.

Their sales add up to zero in every interval. So if, for some weights that all share, the most that each could
sell adds up to less than zero, no schedule exists. The weights are the drift of the prices over one cycle.
"""

from collections.abc import Sequence

import numpy as np

from peerwatt.agents._market.brief import AgentBrief
from peerwatt.agents._market.plan import LocalProblem, Plan
from peerwatt.coordinator._market.proof import Flood
from peerwatt.protocol._fields import pack_floats
from peerwatt.protocol._market.proof import ProofNews, Share
from peerwatt.solvers._solution import SolverError

_FIRST_ROUND = 24
"""Earlier finds a shortage sooner, and spends solves on markets that are about to clear."""
_NOISE, _SOLVER_ERROR = 0.1, 1e-5
"""The shares of the largest drift, and of an agent's size, that count as none. More misses small shortages.
With less, noise blurs the weights, and a solver's error might pass for a shortage."""


class Shortage:
    def __init__(self, brief: AgentBrief, local: LocalProblem) -> None:
        assert brief.terms.proof
        self._local, self._slot, self._cycle = local, brief.slot, brief.terms.proof.cycle
        self._size = brief.agent.size_kw() or brief.terms.power_scale
        self._flood = Flood(brief.terms.proof.agents)
        self._drift = self._price = np.zeros(brief.terms.intervals)

    def added_to(self, news: ProofNews, round: int) -> ProofNews:
        return news._replace(drift=pack_floats(self._drift), shortage=self._flood.news(round - self._cycle))

    def is_proven(self, round: int, plan: Plan, heard: Sequence[ProofNews | None]) -> bool:
        """Takes in a round. Neighbours keep the higher of their drifts, so that all come to share one."""
        self._flood.hear(news.shortage for news in heard if news)
        drifts = [np.frombuffer(news.drift, "<f8") for news in heard if news and news.drift]
        if (round - 1) % self._cycle:
            self._drift = np.max([self._drift, *drifts], axis=0)
            return False
        if round >= _FIRST_ROUND and heard:
            shared = len(drifts) == len(heard) and all(np.array_equal(self._drift, one) for one in drifts)
            self._flood.start(round, self._slot, self._share() if shared else None)
        price = np.atleast_2d(plan.marginal).mean(axis=0) if heard else self._price
        self._drift, self._price = price - self._price, price
        total = self._flood.total(round - self._cycle)
        return total is not None and total.gain > 0

    def _share(self) -> Share | None:
        if not (largest := np.abs(self._drift).max()):
            return None
        weights = np.where(np.abs(self._drift) < _NOISE * largest, 0.0, self._drift / largest)
        try:
            most = self._local.most_sold(weights)
        except SolverError:
            return None
        return Share(0.0, gain=-most - _SOLVER_ERROR * self._size * float(np.abs(weights).sum()))
