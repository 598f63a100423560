"""One interval's offers, and the cheapest set of them that balances the phases: (2) and (6) of the paper.

An agent that offers Δ at the signal s prefers it to each Δ' that it could have offered. So its cost of Δ
is at most its cost of Δ' plus s · (Δ − Δ'), and keeping its schedule costs nothing. These bounds tell the
operator which earlier offers still *stand* at a new signal, and their order of merit. It may accept any
mix of one agent's standing offers with weights that sum to at most one. The agent's problem is convex but
for charging and discharging at once, so it can deliver the mix and does not lose by it.

Signal times power is money an hour here.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, milp

from peerwatt.protocol._program import Flags, Floats, Indices

# The operator's aims, in falling order of importance.
_BALANCE, _PAYMENT, _MERIT, _VOLUME = 1e6, 1e2, 1.0, 1e-3
_INSIDE = 1 - 1e-6
"""Aims a hair inside the band, so that rounding never puts a phase outside it."""


def deviation(requests_kw: Floats) -> Floats:
    """Each phase's difference from the mean of the three."""
    return np.asarray(requests_kw - requests_kw.mean(axis=-1, keepdims=True))


def beyond(slope: float) -> Floats:
    """[6, phases]: requests are within a linear band where these rows of them are at most its constant."""
    apart = np.eye(3) - 1 / 3
    return np.vstack([apart, -apart]) - slope / 3


def rounding_kw(requests_kw: Floats) -> float:
    """An excess below this is the solvers' rounding."""
    return 1e-6 * max(1.0, float(np.abs(requests_kw).max()))


@dataclass(frozen=True)
class Band:
    """What counts as balanced: |request − mean| ≤ max(κ · |mean|, floor) on every phase."""

    kappa: float
    floor_kw: float = 0.0

    def width(self, requests_kw: Floats) -> float:
        return max(self.kappa * abs(float(requests_kw.mean())), self.floor_kw)

    def excess(self, requests_kw: Floats) -> float:
        """How far the worst phase lies outside the band."""
        return max(float(np.abs(deviation(requests_kw)).max()) - self.width(requests_kw), 0.0)

    def pieces(self, least_mean: float, most_mean: float) -> list[tuple[float, float]]:
        """The band is the union of linear ones, each `slope · mean + constant` wide.

        These are the pairs (slope, constant) that matter for means in this range. They replace the
        binaries of (5).
        """
        pieces = [(0.0, self.floor_kw)] if self.floor_kw or not self.kappa else []
        if self.kappa and most_mean >= 0:
            pieces.append((self.kappa, 0.0))
        if self.kappa and least_mean < 0:
            pieces.append((-self.kappa, 0.0))
        return pieces


@dataclass(frozen=True)
class Choice:
    """The best that can be accepted at one signal."""

    signal: Floats
    changes_kw: Floats
    """[agents, phases]"""
    excess_kw: float
    payment: float


class Book:
    def __init__(self, requests_kw: Floats, band: Band, agents: int) -> None:
        self.requests_kw, self.band = requests_kw, band
        self.rounding_kw = rounding_kw(requests_kw)
        self.signals: Floats = np.zeros((0, 3))
        self._offers: Floats = np.zeros((agents, 0, 3))
        self._costs: Floats = np.zeros((agents, 0))
        self._withdrawn = np.zeros(agents, dtype=bool)
        self._nothing = Choice(np.zeros(3), np.zeros((agents, 3)), band.excess(requests_kw), 0.0)
        self.choices: list[Choice] = []

    @property
    def offered_kw(self) -> Floats:
        """[rounds, phases]: the requests if all of a round's offers were taken in full."""
        return np.asarray(self.requests_kw + self._offers.sum(axis=0))

    @property
    def best(self) -> Choice:
        """The cheapest of the choices that balance best."""
        choices = [self._nothing, *self.choices]
        least = min(choice.excess_kw for choice in choices)
        good = self.rounding_kw if least <= self.rounding_kw else 1.001 * least
        return min((choice for choice in choices if choice.excess_kw <= good), key=lambda c: c.payment)

    @property
    def balanced(self) -> bool:
        return self.best.excess_kw <= self.rounding_kw

    def add(self, signal: Floats, offers_kw: Floats) -> None:
        """An offer against a signal is void. One that is absurdly large is taken in part."""
        void = self._withdrawn | (offers_kw * signal < 0).any(axis=1)
        most = 1e3 * np.abs(self.requests_kw).max()
        offers_kw = offers_kw * (~void / np.maximum(np.abs(offers_kw).max(axis=1) / most, 1))[:, None]
        self.signals = np.vstack([self.signals, signal])
        self._offers = np.concatenate([self._offers, offers_kw[:, None]], axis=1)
        self._costs = np.c_[self._costs, offers_kw @ signal]
        self._tighten_costs()
        self.choices.append(self._choose(signal))

    def withdraw(self, agents: list[int]) -> None:
        """Voids all that these agents have offered or will offer."""
        self._withdrawn[agents], self._offers[agents], self._costs[agents] = True, 0, 0
        self.choices = [self._choose(signal) for signal in self.signals]

    def _allowed(self, signal: Floats) -> Flags:
        """[agents, rounds]: the offers that go against none of these signals."""
        return np.asarray((self._offers * signal >= 0).all(axis=2))

    def _tighten_costs(self) -> None:
        """Bounds the newest offer's cost by the earlier ones', and then theirs by it."""
        signal, offer = self.signals[-1], self._offers[:, -1:]
        through = np.where(self._allowed(signal), self._costs + (offer - self._offers) @ signal, np.inf)
        self._costs[:, -1] = through.min(axis=1)
        back = self._costs[:, -1:] + ((self._offers - offer) * self.signals).sum(axis=2)
        open_then = (offer * self.signals >= 0).all(axis=2)
        self._costs = np.where(open_then, np.minimum(self._costs, back), self._costs)

    def _standing(self, signal: Floats) -> tuple[Indices, Indices]:
        """The agents and rounds of the distinct offers that this signal pays for."""
        paid = self._offers @ signal
        stands = self._allowed(signal) & self._offers.any(axis=2) & (paid >= self._costs - 1e-12 * paid)
        agents, rounds = np.nonzero(stands)
        by_cost = np.argsort(self._costs[agents, rounds], kind="stable")
        rows = np.c_[agents, np.round(self._offers[agents, rounds] / self.rounding_kw, 3)][by_cost]
        kept = by_cost[np.unique(rows, axis=0, return_index=True)[1]]
        return agents[kept], rounds[kept]

    def _choose(self, signal: Floats) -> Choice:
        agents, rounds = self._standing(signal)
        offers = self._offers[agents, rounds]
        price, power = np.abs(signal).max() or 1.0, np.abs(deviation(self.requests_kw)).max()
        cost = (_PAYMENT * offers @ signal + _MERIT * self._costs[agents, rounds]) / price
        cost = (cost + _VOLUME * np.abs(offers).sum(axis=1)) / power
        means = self._offers.mean(axis=2)
        reach = means.min(axis=1, initial=0).sum(), means.max(axis=1, initial=0).sum()
        candidates = []
        for slope, constant in self.band.pieces(*(self.requests_kw.mean() + np.array(reach))):
            weights = _weights(
                self.requests_kw / power, offers / power, agents, cost, slope, constant / power
            )
            changes = np.zeros_like(self._nothing.changes_kw)
            np.add.at(changes, agents, weights[:, None] * offers)
            changes[np.abs(changes) < 1e-3 * self.rounding_kw] = 0
            total = changes.sum(axis=0)
            excess = self.band.excess(self.requests_kw + total)
            candidates.append(Choice(signal, changes, excess, float(signal @ total)))
        return min(candidates, key=lambda c: (max(c.excess_kw, self.rounding_kw), c.payment))


def _weights(
    requests: Floats, offers: Floats, agents: Indices, cost: Floats, slope: float, constant: float
) -> Floats:
    """Minimises the excess over a linear band, and then the cost."""
    count = len(offers)
    if not count:
        return np.zeros(0)
    rows = beyond(_INSIDE * slope)
    in_band = LinearConstraint(np.c_[rows @ offers.T, -np.ones(6)], ub=_INSIDE * constant - rows @ requests)
    shares = sp.csc_array((np.ones(count), (agents, np.arange(count))), shape=(agents.max() + 1, count + 1))
    answer = milp(
        np.r_[cost, _BALANCE],
        constraints=[in_band, LinearConstraint(shares, ub=1)],
        options={"presolve": False},
    )
    if not answer.success:
        raise ArithmeticError(f"the operator's linear programme failed: {answer.message}")
    return np.asarray(np.clip(answer.x[:count], 0, 1))
