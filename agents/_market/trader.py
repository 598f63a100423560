"""A trader's step in a round, in closed form (Ullah and Park, (29)). It needs no solver.

Each trade p costs α p² + β p. With agreed trade z, price λ and penalty ρ on a link, the best offer is

    p = (λ + ρ z − m) / (2α + ρ),

where m is β plus the network price plus the multiplier of the limits on the total. The total is linear in
m, so m follows from one division, and from a second once the total is clipped to its limits.
"""

from collections.abc import Callable

import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.links import Links
from peerwatt.agents._market.plan import Bound, Plan, Prices
from peerwatt.devices._model import DeviceRecord
from peerwatt.protocol._market.trading import NetworkAnswer
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.schema import Trader
from peerwatt.schema._values import Horizon, spread
from peerwatt.solvers._solution import Infeasible


class TraderProblem:
    has_modes = False

    def __init__(self, spec: Trader, horizon: Horizon, *, sells: bool) -> None:
        least, most = (spread(limit, horizon.intervals) for limit in (spec.min_kw, spec.max_kw))
        self._low, self._high = (least, most) if sells else (-most, -least)
        self._side = 1 if sells else -1
        self._must_trade = bool(least.any())
        self._curvature, self._linear = 2 * spec.cost_quadratic, spread(spec.cost_linear, horizon.intervals)
        self._per_kw = np.array([1.0, spec.kvar_per_kw])
        self._hours = horizon.hours

    def solve(self, links: Links, network: NetworkAnswer, accuracy: float) -> Plan:
        if not links.partners:
            if self._must_trade:
                raise Infeasible("a trader with a least total has no partner")
            return self._plan(self._linear, np.zeros_like(self._linear))
        softness = 1 / (self._curvature + links.penalty)
        wish = softness * (links.state.prices[0] + links.penalty * links.state.trade)
        pull, give = wish.sum(axis=0), softness.sum(axis=0)
        at_zero = self._linear + (network.price - network.penalty * network.target) @ self._per_kw
        slope = network.penalty @ self._per_kw**2
        total = np.clip((pull - give * at_zero) / (1 + give * slope), self._low, self._high)
        common = (pull - total) / give
        return self._plan(common + self._curvature * (wish - softness * common), total)

    def separate_modes(self) -> bool:
        return False

    def needs_turns(self) -> bool:
        return False

    def better_modes(self) -> bool:
        return False

    def bound(self) -> Callable[[Prices], Bound]:
        return self._bound

    def _bound(self, prices: Prices) -> Bound:
        """Any multiplier of the limits on its total gives a lower bound. Bisection finds the best."""
        side, curvature, at_zero = self._side, self._curvature, self._linear + prices.network @ self._per_kw
        margins = side * (prices.per_trade - at_zero)
        least, most = np.sort(side * np.array([self._low, self._high]), axis=0)
        low, high = margins.min(axis=0, initial=0) - curvature * most, margins.max(axis=0, initial=0)
        for _ in range(50):
            multiplier = (low + high) / 2
            kw = np.maximum(margins - multiplier, 0) / curvature
            limit = np.where(multiplier > 0, most, least)
            low, high = np.where(kw.sum(axis=0) > limit, (multiplier, high), (low, multiplier))
        best = -self._hours * float(curvature * (kw**2).sum() / 2 + multiplier @ limit)

        def cost(plan: Plan, trade: Floats) -> float:
            left_over = np.abs(at_zero) @ np.abs(trade.sum(axis=0) - plan.injection[:, 0])
            return self._hours * float((curvature * trade**2 / 2 - margins * np.abs(trade)).sum() + left_over)

        return Bound(best, best, None if self._must_trade else 0.0, cost)

    def most_sold(self, weights: Floats) -> float:
        return float(np.maximum(weights * self._low, weights * self._high).sum())

    def alone(self, network_price: Floats) -> Dispatch | None:
        return None if self._must_trade else self._describe(np.zeros_like(self._linear))

    def _plan(self, marginal: Floats, total: Floats) -> Plan:
        cost = self._hours * float(self._linear @ total)
        injection = np.outer(total, self._per_kw)
        return Plan(marginal, injection, lambda: self._describe(total), lambda: cost, np.zeros_like(total))

    def _describe(self, total: Floats) -> Dispatch:
        columns = {"p_kw": total, "q_kvar": self._per_kw[1] * total, "total_kw": np.abs(total)}
        listed = {name: values.tolist() for name, values in columns.items()}
        record = DeviceRecord(cost=self._hours * float(self._linear @ total), columns=listed)
        return Dispatch(devices={"trader_0": record}, grid_kw=[0.0] * len(total))
