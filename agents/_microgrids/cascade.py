"""The arithmetic of one tie-line. Both ends do it on the same two offers, and so hold the same numbers.

The to end pays the price λ for the five values x. With ρ = 2ω² and the target z, each end minimises its
own cost ± λ·x + ρ (x − z)² / 2. Then, with the mismatch r = x_to − x_from,

    parallel:        z ← z + α (mean of the offers − z),    λ ← λ + α ρ r / 2
    hierarchical:    z ← the other end's latest offer,      λ ← λ + ρ r

With α = 1 the first line is the paper's (40) and (41), since the two ends' multipliers sum to zero.
Prices are in units of the mean buy price.
"""

import math
from copy import copy
from typing import Self, TypeAlias

import numpy as np

from peerwatt.agents._microgrids.brief import CURRENT, V_FROM, V_TO, Brief, P, Q, TieBrief
from peerwatt.agents._microgrids.circling import Trajectory
from peerwatt.agents._microgrids.penalties import Growing, ResidualBalancing, Rule, Stepping
from peerwatt.agents._microgrids.planner import Pull
from peerwatt.protocol._program import Floats

Terms: TypeAlias = dict[str, list[float]]
"""What both ends sign: the columns of `ties.csv` that vary in time."""

_PENALTIES = np.array([0.3, 0.08, 0.5, 0.5, 0.01])
"""For flows as a share of the rating. Only losses bend the cost of Q and ℓ, so theirs are lower."""
_PRICE_TOLERANCE = 10
"""The ends' marginal prices may differ by this many times the tolerance: that costs only its square."""
_RUNAWAY_PRICE = 1e3  # Lower names a deadlock sooner, and may take a dear tie-line for one.
_HOLDING_PENALTY = 1e3  # Higher keeps closer to signed values, and is harder on the solver.


class TieCascade:
    def __init__(self, brief: Brief, tie: TieBrief) -> None:
        self._brief, self._tie = brief, tie
        self._in_turn = brief.cascade.algorithm == "hierarchical"
        shape = 5, brief.horizon.intervals
        self.price, self.target = np.zeros(shape), np.zeros(shape)
        self.price[P], self.target[[V_FROM, V_TO]] = brief.prices / brief.price_scale, 1.0
        rating = tie.rating_kva / brief.base_kva
        sizes = np.array([rating, rating, 1 / rating, 1 / rating, rating**3])
        self._first_penalty = brief.cascade.penalty * (_PENALTIES / sizes)[:, None] * np.ones(shape)
        self.penalty, self._smallness = self._first_penalty, min(1.0, 2 * rating)
        self._reach = np.array([1, 1, 0.1 / rating, 0.1 / rating, rating])[:, None]
        """How far each value may move, beside P."""
        self._sizes = np.ones((5, 1))
        """What each value's mismatch is measured against."""
        settings = brief.cascade
        self._rule: Rule = Stepping(self.penalty, settings.tolerance, self._smallness)
        if settings.penalty_growth is not None:
            self._rule = Growing(self.penalty, settings.penalty_growth)

        self._path: Trajectory | None = None
        self.updates = self._stuck = 0
        self.agreed = self.target
        self.mismatch = np.full(shape, np.inf)
        self.price_gap = math.inf

    def copy(self) -> Self:
        """One to resume from. Arrays are replaced and never changed, so they can be shared."""
        other = copy(self)
        other._rule = copy(self._rule)
        if isinstance(other._rule, ResidualBalancing):
            other._rule.begin()
            other._path = None
        return other

    def retune(self) -> None:
        """Between two parties that both make trials. A squared current is as large as the rating's square."""
        rating, settings = self._tie.rating_kva / self._brief.base_kva, self._brief.cascade
        self._sizes = np.array([1, 1, 1, 1, max(2 * rating * rating, 1)])[:, None]
        if settings.penalty_growth is None:
            negligible = settings.tolerance * self._smallness / 2 * self._sizes
            rule = ResidualBalancing(
                self._first_penalty,
                negligible,
                _PRICE_TOLERANCE * settings.tolerance / 2,
                in_loop=self._tie.in_loop,
            )
            self._rule, self.penalty = rule, rule.start

    def pull(self, *, own: bool = True, lead: Floats | None = None) -> Pull:
        """What this end, or the other, adds to its cost. A follower aims at the leader's offer `lead`."""
        sign = -1.0 if self._tie.outgoing == own else 1.0
        return Pull(sign * self.price, self.penalty, self.target if lead is None else lead)

    def proximal(self, stiffness: float) -> Pull:
        """The prices, and a pull to the agreed values that is so many times the first one."""
        return Pull(self.pull().price, stiffness * self._first_penalty, self.agreed)

    def hold(self) -> Pull:
        """What keeps this end at values that it has signed."""
        return Pull(self.pull().price, np.maximum(self.penalty, _HOLDING_PENALTY), self.agreed)

    def update(self, own: Floats, peers: Floats) -> None:
        sender, receiver = (own, peers) if self._tie.outgoing else (peers, own)
        mismatch, self.agreed = receiver - sender, (sender + receiver) / 2
        if self._in_turn:
            follower = own if self._tie.peer_leads else peers
            drift, self.target = follower - self.target, follower
            self.price = self.price + self.penalty * mismatch
        else:
            drift = 2 * (self.agreed - self.target)
            self.target = self.target + self._rule.relaxation * drift / 2
            self.price = self.price + self._rule.relaxation * self.penalty * mismatch / 2
        price_gaps = np.abs(self.penalty * drift) * self._reach
        no_nearer = np.abs(mismatch / self._sizes).max() > max(
            0.98 * self.worst, self._brief.cascade.tolerance
        )
        runaway = np.abs(self.price * self._reach).max() > _RUNAWAY_PRICE
        self._stuck = self._stuck + 1 if no_nearer and runaway else 0
        self.mismatch, self.price_gap = mismatch / self._sizes, float(price_gaps.max())
        self.updates += 1
        if isinstance(self._rule, ResidualBalancing) and self._rule.is_slow:
            state = np.array([self.price, self.target])
            self._path, (self.price, self.target) = (self._path or Trajectory.at(state)).to(
                state, self.penalty
            )
        self.penalty = self._rule.next(self.penalty, np.abs(mismatch), np.abs(drift), price_gaps)

    @property
    def worst(self) -> float:
        return float(np.abs(self.mismatch).max())

    def within(self, tolerance: float) -> bool:
        """For a line rated under half a per unit, the tolerance shrinks with the rating."""
        return self.worst <= tolerance * self._smallness and self.price_gap <= _PRICE_TOLERANCE * tolerance

    def roughly_within(self, tolerance: float) -> bool:
        """The same as a share of the rating, however large that is."""
        flows = max(self._tie.rating_kva / self._brief.base_kva, self._smallness)
        sizes = np.array([flows, flows, self._smallness, self._smallness, self._smallness])[:, None]
        return bool(
            (np.abs(self.mismatch) <= tolerance * sizes).all()
            and self.price_gap <= _PRICE_TOLERANCE * tolerance
        )

    @property
    def deadlocked(self) -> bool:
        """Neither end gives way, though the price has run away: no values suit both."""
        return self._stuck >= 6

    def describe_mismatch(self) -> str:
        row, interval = np.unravel_index(np.abs(self.mismatch).argmax(), self.mismatch.shape)
        names = ("active power", "reactive power", "squared voltage", "squared voltage", "squared current")
        return f"its ends are {self.worst:.3g} pu apart on the {names[row]} in interval {interval}"

    def terms(self) -> Terms:
        """The five multipliers are not unique, as both ends keep the line's own two equations.

        Using those to remove the far voltage and the current leaves three unique prices for the same payment.
        """
        brief, x, price = self._brief, self.agreed, self.price
        z = self._tie.impedance(brief.base_kva)
        of_current = (price[CURRENT] + price[V_TO] * (z.real * z.real + z.imag * z.imag)) / x[V_FROM]
        of_p = price[P] - 2 * z.real * price[V_TO] + 2 * x[P] * of_current
        of_q = price[Q] - 2 * z.imag * price[V_TO] + 2 * x[Q] * of_current
        of_v = price[V_FROM] + price[V_TO] - of_current * (x[P] * x[P] + x[Q] * x[Q]) / x[V_FROM]
        columns = {
            "p_kw": x[P] * brief.base_kva,
            "q_kvar": x[Q] * brief.base_kva,
            "from_voltage_pu": np.sqrt(x[V_FROM]),
            "to_voltage_pu": np.sqrt(x[V_TO]),
            "current_a": np.sqrt(np.maximum(x[CURRENT], 0)) * brief.base_kva / (math.sqrt(3) * self._tie.kv),
            "price": of_p * brief.price_scale,
            "reactive_price": of_q * brief.price_scale,
            "voltage_price": of_v * brief.price_scale * brief.base_kva,
            "mismatch_pu": np.abs(self.mismatch).max(axis=0),
            "mismatch_kw": np.abs(self.mismatch[P]) * brief.base_kva,
        }
        return {name: (values + 0.0).tolist() for name, values in columns.items()}
