"""The rule for being settled. Agents, the network manager, the judges and `verify` all take it from here.

An agent must be within its tolerances on power and price, which its partners can check. It then goes on
objecting until what is left over is also small in money, but for `POLISH_ROUNDS` at most, since nobody else
can check that. The market closes on a round to which nobody objects.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.scales import is_glut, power_scale, price_scale
from peerwatt.scenario._market.schema import MANAGER_ID, MarketScenario
from peerwatt.schema._values import spread

NETWORK_SHARE = 0.25
"""The share of the price tolerance that applies to the network price."""
POLISH_ROUNDS = 18
"""For how many rounds in a row an agent that is within its tolerances may still object."""
WAIVE_AFTER = POLISH_ROUNDS + 1
"""An agent stops objecting once its partners have seen no ground for it in this many rounds in a row.

No agent's own tolerances are stricter than those grounds, so this is a safeguard that changes no honest run.
"""
STALL_AFTER = WAIVE_AFTER + 3
_RESALE_ROUNDS, _RESALE_EASING = 400, 50
"""A market that is still draining resale this late would sooner clear with a little of it than not at all."""
_MANY_PARTNERS = 8
_FIRST_TIE_BREAK, _TIE_BREAK_DECAY = 30, 0.92
"""The tie-break starts high, which clears away the resale that the first rounds' prices cause."""

AGENT, JUDGE, RESULT, ROGUE = 1.0, 0.99, 1.2, 0.1
"""Each one's margin on an agent's allowed imbalance. A judge is sure that the agent is within it, a result
forgives a little more, and a rogue's cover-up leaves room for its true imbalance."""


def market_terms(scenario: MarketScenario) -> Terms:
    """What every participant is told, with the tolerances that suit this market."""
    market, grid, feeder = scenario.market, scenario.grid, scenario.managed_feeder
    intervals, price = scenario.horizon.intervals, price_scale(scenario)
    start = np.full(intervals, price)
    if grid:
        start = (spread(grid.buy_price, intervals) + spread(grid.sell_price, intervals)) / 2
    # Resale takes a third party, and a fee on each trade rules it out as well as a tie-break does.
    resale_possible = len(scenario.agent) + bool(grid) > 2 and any(a.role is None for a in scenario.agent)
    flat = max(market.tie_break * price, 2 * market.trade_fee)
    everyone = market.partners == "all" and all(agent.partners is None for agent in scenario.agent)
    # A price gap costs little among many direct trades, and adds up along chains or among few.
    finer = (1 if everyone and len(scenario.agent) > 20 else 4) * (10 if is_glut(scenario) else 1)
    return Terms(
        intervals=intervals,
        power_scale=power_scale(scenario),
        price_scale=price,
        start_price=start.tolist(),
        tolerance=market.tolerance,
        price_tolerance=market.price_tolerance / finer,
        # Resale through a third party leaves the flat cost spread over the six ends of three links.
        most_price_gap=flat / 7 if everyone and resale_possible else None,
        tie_break=max(market.tie_break * price - 2 * market.trade_fee, 0) * resale_possible,
        algorithm=market.algorithm,
        penalty=market.penalty,
        max_rounds=market.max_rounds,
        manager=MANAGER_ID if feeder else None,
        reactive=bool(feeder and feeder.reactive_support),
        change_tolerance=market.change_tolerance if market.stopping == "change" else None,
    )


def allowed_kw(terms: Terms, size_kw: float, margin: float = AGENT) -> float:
    """What an agent's trades may leave over. One of unknown size counts as a typical one."""
    return margin * terms.tolerance * min(size_kw or terms.power_scale, terms.power_scale)


def allowed_imbalance_kw(scenario: MarketScenario) -> dict[str, float]:
    """The same for each agent of a market that has cleared."""
    terms = market_terms(scenario)
    return {agent.id: allowed_kw(terms, agent.size_kw(), RESULT) for agent in scenario.agent}


def price_level(terms: Terms, price: Floats) -> Floats:
    return np.maximum(np.abs(price) / 2, terms.price_scale)


def allowed_price_gap(terms: Terms, level: Floats, eased: float = 1.0) -> Floats:
    return np.minimum(terms.price_tolerance * level, eased * (terms.most_price_gap or np.inf))


def allowed_network_gap(terms: Terms) -> float:
    """As a share of the price level."""
    return NETWORK_SHARE * terms.price_tolerance


def allowed_off_target_kw(terms: Terms) -> float:
    """How far an agent's injection may be from the network manager's target."""
    return allowed_kw(terms, terms.power_scale, 4)


def tie_breaks(terms: Terms) -> Iterator[float]:
    """Each round's, from the first."""
    tie_break = terms.tie_break * (
        _FIRST_TIE_BREAK if terms.algorithm == "adaptive" and not terms.warm else 1
    )
    while True:
        yield tie_break
        tie_break = max(_TIE_BREAK_DECAY * tie_break, terms.tie_break)


class Settled(NamedTuple):
    """What is within every agent's tolerances, so that an objection to it has no ground."""

    settled_kw: float
    settled_gap: float
    settled_from: int


def settled_for_all(terms: Terms, least_size_kw: float) -> Settled:
    return Settled(
        # Agents that settle by the change in their variables may object whatever their residuals.
        0.0 if terms.change_tolerance else allowed_kw(terms, least_size_kw, JUDGE),
        min(terms.price_tolerance, (terms.most_price_gap or math.inf) / terms.price_scale),
        math.ceil(math.log(_FIRST_TIE_BREAK, 1 / _TIE_BREAK_DECAY)) if terms.tie_break else 0,
    )


@dataclass(frozen=True)
class Residuals:
    """Where a round left an agent's links. Arrays are [links, intervals], and a sale is positive."""

    own_offer: Floats
    their_offer: Floats
    trade: Floats
    marginal: Floats
    """Our own: [intervals], or one row a link."""
    imbalance: Floats
    """[intervals]: our offers less the agreed trades, over all links."""
    price_gap: Floats
    """Between our marginal price and our price on each link."""
    next_tie_break: float


class Gauge:
    """How far one agent is from settled."""

    def __init__(self, terms: Terms, size_kw: float) -> None:
        self._terms, self._allowed_kw = terms, allowed_kw(terms, size_kw)
        self._rounds = self._polished = 0
        self._variables: Floats = np.empty(0)
        self.accuracy = 1e-5
        """What the next local solve needs. Far from agreement a rough one will do."""

    def read(self, left: Residuals, believed: Floats, network_price: Floats) -> tuple[float, float, float]:
        """The largest power and price residuals, and the unrest, which is at most 1 once settled.

        `believed` is the network price that the agent's plan was its best answer to.
        """
        terms, imbalance, gap = self._terms, np.abs(left.imbalance), np.abs(left.price_gap)
        self._rounds += 1
        kw, eased = float(imbalance.max()), 1 + max(self._rounds - _RESALE_ROUNDS, 0) / _RESALE_EASING
        allowed_gap = allowed_price_gap(terms, price_level(terms, left.marginal), eased)
        unrest = max(kw / self._allowed_kw, (gap / allowed_gap).max(initial=0))
        if left.next_tie_break > terms.tie_break:
            unrest = max(unrest, left.next_tie_break / terms.tie_break)
        if terms.manager:
            off = np.abs(believed - network_price) / price_level(terms, network_price)
            unrest = max(unrest, off.max() / allowed_network_gap(terms))
        self._polished = self._polished + 1 if unrest <= 1 else 0
        if self._polished <= POLISH_ROUNDS:
            unrest = max(unrest, imbalance.sum() / self._allowed_in_all(left))
        self.accuracy = min(max(1e-7 * unrest, 1e-7), 1e-5)
        if limit := terms.change_tolerance:
            unrest = max(self._change(left, network_price, 2 * limit) / limit, kw / self._allowed_kw)
        return kw, float(gap.max(initial=0)), float(unrest)

    def _allowed_in_all(self, left: Residuals) -> float:
        """Cheap trades count for less. Among few partners there is little money for an error to vanish in."""
        terms = self._terms
        worth = np.minimum(np.abs(left.marginal) * (2 / terms.price_scale), 1)
        traded = float((np.abs(left.trade) * worth).sum())
        company = min(max(len(left.trade), 1) / _MANY_PARTNERS, 1)
        return 0.2 * terms.tolerance * traded + 0.05 * company**2 * self._allowed_kw * terms.intervals

    def _change(self, left: Residuals, network_price: Floats, unknown: float) -> float:
        """Ullah and Park's (34): the Euclidean change in one round of the offers and the prices.

        The prices stand for the paper's multipliers, which they are sums of. Offers can stand still while
        they disagree, so the agent must also be in balance.
        """
        marginals = np.atleast_2d(left.marginal)
        marginal = marginals.sum(axis=0) / max(len(marginals), 1)
        now, last = np.r_[left.own_offer.ravel(), marginal, network_price.ravel()], self._variables
        self._variables = now
        return float(np.linalg.norm(now - last)) if now.shape == last.shape else unknown
