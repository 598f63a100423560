"""An agent checks each answer before it sends it, so that an honest one cannot fail the test of monotonicity.

A solver's error, or a store's new modes, can make an answer *backward*: less power at a higher price. The
agent then solves again exactly. If the answer is still backward it owns up, which a judge accepts a few times
in each window. Beyond that it repeats its last plan, which is never backward, until it may own up again.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from peerwatt.agents._market.links import Links
from peerwatt.agents._market.plan import LocalProblem, Plan
from peerwatt.coordinator._market.figures import slack
from peerwatt.coordinator._market.rules import EXCUSES, Rules
from peerwatt.protocol._market.trading import NetworkAnswer, Terms
from peerwatt.protocol._program import Context, Floats

_EXACT, _MARGIN = 1e-10, 0.9
"""The second solve's accuracy, and how much we use of the slack of a judge, who adds up in another order.
Less of either is safer, and slower."""


@dataclass(frozen=True)
class _Answer:
    """As a judge will see it, in units of the market's scales. The network manager's link comes second."""

    plan: Plan
    partners: tuple[str, ...]
    prices: tuple[Floats, Floats]
    powers: tuple[Floats, Floats]


class MonotonicityGuard:
    def __init__(self, context: Context, terms: Terms, rules: Rules | None) -> None:
        self._log, self._terms = context.log, terms
        self._accuracy, self._window = (rules.accuracy_of(context.id), rules.window) if rules else (0.0, 0)
        self._last: _Answer | None = None
        self._owned_up: deque[int] = deque(maxlen=EXCUSES)
        self.owns_up = self.repeats = False
        """What it did in this round."""

    def answer(
        self, round: int, local: LocalProblem, links: Links, network: NetworkAnswer, accuracy: float
    ) -> Plan:
        plan = local.solve(links, network, accuracy)
        if not self._window:
            return plan
        last, now = self._last, self._as_seen(plan, links, network)
        # A lost link changes the sum for reasons that a judge can see for itself.
        self.owns_up, self.repeats = last is not None and last.partners != links.partners, False
        if last and not self.owns_up and self._is_backward(last, now):
            now = self._as_seen(local.solve(links, network, _EXACT), links, network)
            if self._is_backward(last, now):
                self.repeats = len(self._owned_up) == EXCUSES and self._owned_up[0] > round - self._window
                self.owns_up = not self.repeats
                self._log("backward", round=round, repeated=self.repeats)
                if self.repeats:
                    now = self._as_seen(_repeated(last.plan, links), links, network)
                else:
                    self._owned_up.append(round)
        self._last = now
        return now.plan

    def _as_seen(self, plan: Plan, links: Links, network: NetworkAnswer) -> _Answer:
        price, kw, state = self._terms.price_scale, self._terms.power_scale, links.state
        offered = state.trade + (state.prices[0] - plan.marginal) / links.penalty
        injection = plan.injection if self._terms.manager else 0 * plan.injection
        prices = plan.marginal / price, network.believed(injection).ravel() / price
        return _Answer(plan, links.partners, prices, (offered / kw, injection.ravel() / -kw))

    def _is_backward(self, last: _Answer, now: _Answer) -> bool:
        slope, moves = 0.0, []
        for side in (0, 1):
            price, power = now.prices[side] - last.prices[side], now.powers[side] - last.powers[side]
            if power.size:
                slope += float(np.vecdot(price, power).sum())
                moves.append((price, power))
        if slope >= 0:
            return False
        price_move = max(np.vecdot(price, price).max() for price, _ in moves)
        power_move = sum(np.vdot(power, power) for _, power in moves)
        return bool(slope < -_MARGIN * slack(np.array(price_move), np.array(power_move), self._accuracy))


def _repeated(plan: Plan, links: Links) -> Plan:
    """The same plan, at the marginal price at which its offers now add up to the same sale."""
    if not links.partners:
        return plan
    return replace(plan, marginal=(links.pull() - plan.injection[:, 0] - plan.retail_kw) / links.softness())
