"""The market's tolerances, and what an agent measures against them. The judges and `verify` use the same.

An agent has *converged* when it is within its tolerances on power and price, which its partners can check.
The manual, the logs and stored keys say "settled". A market that does not close on a proof takes finer
tolerances, and an agent then goes on objecting until what is left over is also small in money.

Under `"residuals"` nothing is proven, so the tolerances are adjusted to keep the result near the optimum.
Agents may use the whole `price_tolerance` where more than 20 of them all trade with each other. They get a
tenth as much where PV and wind cover all demand, since prices are then close to zero. Where everyone may
trade with everyone, the price tolerance is also kept small enough to leave no resale, until round 400. An
agent goes on objecting for up to 18 rounds while its imbalances add up to more than about a fifth of
`tolerance` times what it trades.
"""

import math
from typing import NamedTuple

import numpy as np

from peerwatt.protocol._market.proof import USUAL_GAP
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Flags, Floats
from peerwatt.scenario._market.scales import is_glut, power_scale, price_scale
from peerwatt.scenario._market.schema import MANAGER_ID, MarketScenario
from peerwatt.schema._values import spread

NETWORK_SHARE = 0.25
"""Of the price tolerance, for the network price. Less prices a limit more exactly, and takes more rounds."""
POLISH_ROUNDS = 18
"""How long a converged agent may still object. Longer lowers the cost, and catches a staller later."""
WAIVE_AFTER, STALL_AFTER = POLISH_ROUNDS + 1, POLISH_ROUNDS + 4
"""Rounds of objecting with no ground that partners can see, until an agent gives in, and until it is judged.
No agent's own tolerances are stricter than those grounds, so the first changes no honest run."""
_RESALE_ROUNDS, _RESALE_EASING = 400, 50
"""A market that is still draining resale this late would sooner clear with a little of it than not at all."""
_MANY_PARTNERS = 8
"""With fewer, an agent polishes further. That costs rounds, but its errors weigh more in a small market."""
_FIRST_TIE_BREAK, _TIE_BREAK_DECAY = 30, 0.92
"""A high start clears the first rounds' resale, but nobody has converged until it has decayed."""
_TIE_BREAK_RISE, _TIE_BREAK_FADE = 1.1, 0.88
"""Under a proof, where an end resells and elsewhere. Faster ends resale and bias sooner, but swings more."""
_STRICT_ROUNDS, _LENIENT_EVERY, RESALE_FOR_GOOD = 150, 5, 500
"""When more resale starts to pass, how slowly, and when the tie-break stops fading where there has been any.
Earlier ends a swinging market sooner, and leaves more resale or bias in a slow one."""
_FINE = 4
"""Converging takes this much finer a price than being ready. Finer costs rounds, and brings the cost down."""
_STILL_APART = 0.02
"""The paper's rule also needs prices within this share. More is truer to it, but may stop far too soon."""

AGENT, JUDGE, RESULT, ROGUE, RESALE = 1.0, 0.99, 1.2, 0.1, 2.0
"""Each one's margin on an agent's allowed imbalance. A judge is sure that the agent is within it, a result
forgives a little more, and a rogue leaves room for its true imbalance. Less than the last is no resale."""


def market_terms(scenario: MarketScenario) -> Terms:
    """What every participant is told, with the tolerances that suit this market."""
    market, grid, feeder = scenario.market, scenario.grid, scenario.managed_feeder
    intervals, price = scenario.horizon.intervals, price_scale(scenario)
    start = np.full(intervals, price)
    if grid:
        start = (spread(grid.buy_price, intervals) + spread(grid.sell_price, intervals)) / 2
    # Resale takes a third party, and a fee on each trade rules it out as well as a tie-break does.
    resale_possible = len(scenario.agent) + bool(grid) > 2 and any(a.role is None for a in scenario.agent)
    fees = 0.0 if market.has_benefits else 2 * market.trade_fee  # A benefit may cancel them.
    flat = max(market.tie_break * price, fees)
    finer, most_price_gap = (_FINE, None) if market.stopping == "proof" else _without_proof(scenario, flat)
    return Terms(
        intervals=intervals,
        power_scale=power_scale(scenario),
        price_scale=price,
        start_price=start.tolist(),
        tolerance=market.tolerance,
        price_tolerance=market.price_tolerance / finer,
        most_price_gap=most_price_gap if resale_possible else None,
        tie_break=max(market.tie_break * price - fees, 0) * resale_possible,
        algorithm=market.common_algorithm,
        penalty=market.penalty,
        max_rounds=market.max_rounds,
        manager=MANAGER_ID if feeder else None,
        reactive=bool(feeder and feeder.reactive_support),
        metered=scenario.metered,
        change_tolerance=market.change_tolerance if market.stopping == "change" else None,
    )


def _without_proof(scenario: MarketScenario, flat_cost: float) -> tuple[int, float | None]:
    """What the price tolerance is divided by, and the price gap that leaves no resale."""
    everyone = scenario.market.partners == "all" and all(agent.partners is None for agent in scenario.agent)
    # A price gap costs little among many direct trades, and adds up along chains or among few.
    finer = (1 if everyone and len(scenario.agent) > 20 else _FINE) * (10 if is_glut(scenario) else 1)
    # Resale through a third party leaves the flat cost spread over the six ends of three links.
    return finer, flat_cost / 7 if everyone else None


def allowed_kw(terms: Terms, size_kw: float, margin: float = AGENT) -> float:
    """What an agent's trades may leave over. One of unknown size counts as a typical one."""
    return margin * terms.tolerance * min(size_kw or terms.power_scale, terms.power_scale)


def allowed_resale_kw(terms: Terms, size_kw: float, round: int) -> float:
    """A few watts of resale can keep a market swinging. The proof counts their cost, so they may pass."""
    return allowed_kw(terms, size_kw, RESALE) * (1 + max(round - _STRICT_ROUNDS, 0) / _LENIENT_EVERY)


def allowed_mean_resale_kw(terms: Terms, size_kw: float, round: int) -> float:
    """Draining the last resale takes longer than proving a wide gap, and gains nothing that the proof misses.

    So what the gap allows beyond the usual one may be resold, as a share of full power over the horizon.
    """
    assert terms.proof
    share = math.inf if terms.proof.overdue(round) else max(terms.proof.gap - USUAL_GAP, 0.0)
    return share * min(size_kw, terms.power_scale)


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


def first_tie_break(terms: Terms) -> float:
    return terms.tie_break * (_FIRST_TIE_BREAK if terms.algorithm == "adaptive" and not terms.warm else 1)


def next_tie_break(terms: Terms, tie_break: Floats, fades: Flags, resold: Flags) -> Floats:
    """[links, intervals]. It `fades` on links whose two ends close on a proof."""
    risen = np.minimum(
        _TIE_BREAK_RISE * np.maximum(tie_break, terms.tie_break), _FIRST_TIE_BREAK * terms.tie_break
    )
    released = np.maximum(_TIE_BREAK_DECAY * tie_break, terms.tie_break)
    return np.where(fades, np.where(resold, risen, _TIE_BREAK_FADE * tie_break), released)


def common_tolerances(terms: Terms, least_size_kw: float) -> tuple[float, float, int]:
    """An imbalance and a price gap that give nobody a ground to object, and the round after which."""
    return (
        # Agents that stop by the change in their variables may object whatever their residuals.
        0.0 if terms.change_tolerance else allowed_kw(terms, least_size_kw, JUDGE),
        min(terms.price_tolerance, (terms.most_price_gap or math.inf) / terms.price_scale),
        math.ceil(math.log(_FIRST_TIE_BREAK, 1 / _TIE_BREAK_DECAY)) if terms.tie_break else 0,
    )


class Residuals(NamedTuple):
    """Where a round left an agent's links. A sale is positive."""

    marginals: Floats
    offers: Floats
    left: Floats
    """Offered less agreed power."""
    price_gaps: Floats
    """From a marginal price to the link's. These four are [2, links, intervals], with our end first."""
    trade: Floats
    marginal: Floats
    """Our own: [intervals], or one row a link."""
    imbalance: Floats
    """[intervals]: the size of what we have left, over all links."""
    next_tie_break: float
    """The highest on a link where it does not fade."""


class Convergence(NamedTuple):
    kw: float
    price: float
    """These two are the largest residuals."""
    ratio: float
    """The largest of a residual to its tolerance, so at most 1 once converged."""
    balanced: bool
    priced: bool
    """Whether the prices of its trades are, on average, near enough to its own for a fair bill."""


class StoppingTest:
    """How far one agent is from converged."""

    def __init__(self, terms: Terms, size_kw: float) -> None:
        self._terms, self._allowed_kw = terms, allowed_kw(terms, size_kw)
        # A solver's error is a share of the agent's size, and a proof counts it against everybody's gain.
        self._care = min(10 * terms.power_scale / size_kw, 1.0) if terms.closes_on_proof else 1.0
        self._rounds = self._polished = 0
        self._variables: Floats = np.empty(0)
        self.accuracy = 1e-5
        """What the next local solve needs. Far from agreement a rough one will do."""

    def read(self, left: Residuals, believed: Floats, network_price: Floats, *, proving: bool) -> Convergence:
        """`believed` is the network price that the agent's plan was its best answer to."""
        terms, imbalance, gap = self._terms, left.imbalance, left.price_gaps[0]
        self._rounds += 1
        kw, eased = float(imbalance.max()), 1 + max(self._rounds - _RESALE_ROUNDS, 0) / _RESALE_EASING
        level = price_level(terms, left.marginal)
        allowed = allowed_price_gap(terms, level)
        eased_gap = allowed if eased == 1 else allowed_price_gap(terms, level, eased)
        ratio = max(kw / self._allowed_kw, float((gap / eased_gap).max(initial=0)))
        if left.next_tie_break > terms.tie_break:
            ratio = max(ratio, left.next_tie_break / terms.tie_break)
        if terms.manager:
            off = np.abs(believed - network_price) / price_level(terms, network_price)
            ratio = max(ratio, off.max() / allowed_network_gap(terms))
        self._polished = self._polished + 1 if ratio <= 1 else 0
        if self._polished <= POLISH_ROUNDS and not (proving and terms.closes_on_proof):
            ratio = max(ratio, imbalance.sum() / self._allowed_in_all(left))
        self.accuracy = self._care * min(max(1e-7 * ratio, 1e-7), 1e-5)
        if limit := terms.change_tolerance:
            change = self._change(left, network_price, 2 * limit) / limit
            ratio = max(change, kw / self._allowed_kw, (gap / level).max(initial=0) / _STILL_APART)
        priced = float(np.vdot(gap - _FINE * allowed, np.abs(left.trade))) <= 0
        return Convergence(kw, float(gap.max(initial=0)), float(ratio), kw <= self._allowed_kw, priced)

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
        now, last = np.r_[left.offers[0].ravel(), marginal, network_price.ravel()], self._variables
        self._variables = now
        return float(np.linalg.norm(now - last)) if now.shape == last.shape else unknown
