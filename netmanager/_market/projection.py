"""The nearest injections that the feeder can carry, and the prices that lead there.

Each limit near the present point is one *cut*: a bound on a voltage, or on a line's current along one
direction of the complex plane. Cuts are linearised around an AC power flow of the last answer, so at a
fixed point the limits hold in AC. Where they hold on each phase, the buses here are the feeder's points, and
the lines are all that its power flow bounds. Only intervals with cuts cost anything.

A limit is curved, so new slopes change the prices, which move the answer, which changes the slopes again.
Where penalties are soft or prices high, that would swing for ever. So the slopes follow the answer only part
of the way, by how strongly their last change says that they act back on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls

from peerwatt.netmanager._market.physics import Physics, Slopes
from peerwatt.netmanager._market.prices import BusPrices
from peerwatt.netmanager._market.search import Search
from peerwatt.netmanager._powerflow import VOLTAGE_WEIGHT
from peerwatt.protocol._program import Complexes, Floats, Indices
from peerwatt.scenario._market.schema import MarketFeeder

_NEW_CUT = 2e-5  # The excess that gets a cut. Lower holds limits more exactly, with more cuts.
_REDO = 0.02  # The excess at which it projects again at once. Lower costs power flows, and saves rounds.
_PASSES = 4  # In one round, with the same trade-off.
_STALE = 0.002
"""Slopes are renewed after this change, measured as excess is. Lower is more exact, and slower."""
_DAMPING = 4
"""Slopes that act back k times as far go 1 / (1 + 4 k) of the way. Over-relaxed steps need more than 3.4."""
_FIRST_UNUSED, _MOST_UNUSED = 10, 100
"""Rounds for which an unused cut is kept. More as time goes on, or two could take turns for ever."""


@dataclass(eq=False)
class _Cut:
    is_line: bool
    index: int
    direction: complex
    """Along which the current is bounded; for a voltage +1 at the upper limit and −1 at the lower."""
    unused: int = 0


class _Place(NamedTuple):
    """Where an interval's slopes are taken."""

    injections: Floats
    voltage: Complexes
    loading: Complexes
    """The voltages' sizes and the currents, measured as excess is."""


@dataclass
class _Interval:
    cuts: list[_Cut] = field(default_factory=list)
    slopes: Floats | None = None
    """[cuts, 2 · points]: each cut's excess for each kW and kvar."""
    place: _Place | None = None
    """None during a search."""
    voltage: Complexes | None = None
    duals: list[tuple[_Cut, float]] = field(default_factory=list)
    """Of the last projection's priced cuts."""
    prices: Floats | float = 0.0
    """[2 · points]: what those came to."""


class LinearProjection:
    """Arrays of injections are [intervals, 2, points]: the agents' kW, then their kvar."""

    def __init__(self, section: MarketFeeder, intervals: int, wired: Indices, search: bool = False) -> None:
        self._search, self.searching = Search() if search else None, False
        self._section, self._physics = section, (physics := Physics(section, intervals))
        self.points = physics.powered(wired)
        self._power_flow, self._at = physics.steering(self.points)
        self._background = physics.by_interval
        self._intervals = [_Interval() for _ in range(intervals)]
        self._rounds = 0
        self.prices = BusPrices.zeros((intervals, 2, len(self.points)))
        self._move_to(self.prices.total)

    def project(self, wanted: Floats, softness: Floats) -> None:
        """Finds the prices ν for which wanted − softness · ν is the nearest point within the limits."""
        self._rounds, self.searching = self._rounds + 1, False
        if self._search:
            self._search.begin_round(self._flow.voltage)
        for _ in range(_PASSES):
            self.prices = BusPrices.zeros(wanted.shape)
            for interval, state in enumerate(self._intervals):
                if state.cuts:
                    self._price(interval, wanted[interval], softness[interval])
            self._move_to(wanted - softness * self.prices.total)
            if self._add_cuts() < _REDO:
                break

    def bus_prices(self) -> BusPrices:
        """The last projection's prices at all of the feeder's points."""
        prices = BusPrices.zeros(self._background.shape)
        at = self._physics.steering(np.arange(self._background.shape[2]))[1]
        for interval, state in enumerate(self._intervals):
            if state.duals:
                cuts, duals = zip(*state.duals, strict=True)
                self._split(cuts, np.array(duals), _cut_slopes(at, state, cuts), prices, interval)
        prices.voltage[..., self.points] = self.prices.voltage
        prices.congestion[..., self.points] = self.prices.congestion
        return prices

    def excess(self, injections: Floats) -> float:
        """How far these injections go past the worst limit in AC, in loading."""
        flow, solved = self._physics.judge.nearest(self._placed(injections), self._background)
        return float(self._physics.judge.excess(flow, self._section).max()) if solved else np.inf

    def loss_cost(self, injections: Floats) -> float:
        return 0.0

    def inexact(self) -> list[int]:
        return []

    def _placed(self, injections: Floats) -> Floats:
        placed = np.zeros_like(self._background)
        placed[..., self.points] = injections
        return placed

    def _move_to(self, point: Floats) -> None:
        self._flow = self._power_flow.nearest(placed := self._placed(point), self._background)[0]
        self._point, self._magnitude = placed[..., self.points], np.abs(self._flow.voltage)
        self._current = self._power_flow.bounded(self._flow)

    def _add_cuts(self) -> float:
        """Cuts off the worst broken limits. Returns the largest excess."""
        excess, buses = self._power_flow.excess(self._flow, self._section), self._magnitude.shape[1]
        for interval in np.flatnonzero(excess.max(axis=1) > _NEW_CUT):
            state, row = self._intervals[interval], excess[interval]
            broken = np.flatnonzero(row > _NEW_CUT)
            broken = broken[np.argsort(-row[broken], kind="stable")]
            voltages, lines = broken[broken < 2 * buses], broken[broken >= 2 * buses] - 2 * buses
            room = 2 + len(state.cuts)
            cuts = [_Cut(False, int(k % buses), 1 if k < buses else -1) for k in voltages[:room]]
            cuts += [_Cut(True, int(k), np.sign(self._current[interval, k])) for k in lines[:room]]
            fresh = [cut for cut in cuts if not any(_same(cut, old) for old in state.cuts)]
            if fresh:
                state.cuts += fresh
                state.slopes = None
        return float(excess.max())

    def _price(self, interval: int, wanted: Floats, softness: Floats) -> None:
        state = self._intervals[interval]
        slopes = self._slopes(interval, softness.ravel())
        now = np.array([self._cut_excess(interval, cut) for cut in state.cuts])
        excess = now + slopes @ (wanted - self._point[interval]).ravel()
        duals = nearest_duals((slopes * softness.ravel()) @ slopes.T, excess)
        self._split(state.cuts, duals, slopes, self.prices, interval)
        state.prices = duals @ slopes
        state.duals = [(cut, dual) for cut, dual in zip(state.cuts, duals, strict=True) if dual > 0]
        for cut, dual in zip(state.cuts, duals, strict=True):
            cut.unused = 0 if dual > 0 else cut.unused + 1
        patience = min(max(_FIRST_UNUSED, self._rounds - _MOST_UNUSED), _MOST_UNUSED)
        kept = [cut.unused < patience for cut in state.cuts]
        if not all(kept):
            state.cuts = [cut for cut in state.cuts if cut.unused < patience]
            state.slopes = slopes[kept]

    def _split(
        self, cuts: Sequence[_Cut], duals: Floats, slopes: Floats, prices: BusPrices, interval: int
    ) -> None:
        is_line = np.array([cut.is_line and cut.index < self._flow.loading.shape[1] for cut in cuts])
        prices.congestion[interval] = ((duals * is_line) @ slopes).reshape(2, -1)
        prices.voltage[interval] = ((duals * ~is_line) @ slopes).reshape(2, -1)

    def _cut_excess(self, interval: int, cut: _Cut) -> float:
        if cut.is_line:
            return float((self._current[interval, cut.index] * cut.direction.conjugate()).real) - 1
        limit = self._section.v_max_pu if cut.direction == 1 else self._section.v_min_pu
        return VOLTAGE_WEIGHT * cut.direction.real * float(self._magnitude[interval, cut.index] - limit)

    def _slopes(self, interval: int, softness: Floats) -> Floats:
        state = self._intervals[interval]
        loading = np.concatenate([VOLTAGE_WEIGHT * self._magnitude[interval], self._current[interval]])
        at_upper_limit = any(not cut.is_line and cut.direction == 1 for cut, _ in state.duals)
        search = self._search if at_upper_limit and self._search and self._search.under_way else None
        last = None if search else state.place
        if state.slopes is not None and last and np.abs(loading - last.loading).max() <= _STALE:
            return state.slopes
        state.cuts.sort(key=lambda cut: cut.is_line)
        here = _Place(self._point[interval].ravel(), self._flow.voltage[interval].copy(), loading)
        state.place, state.voltage = here, here.voltage
        if search:
            state.place, state.voltage, self.searching = None, search.ahead(interval, here.voltage), True
        state.slopes = _cut_slopes(self._at, state, state.cuts)
        if last and state.duals:
            duals = dict(state.duals)
            turn = np.array([duals.get(cut, 0.0) for cut in state.cuts]) @ state.slopes - state.prices
            if bend := abs(turn @ (here.injections - last.injections)):
                share = bend / (bend + _DAMPING * (turn * softness) @ turn)
                state.place = _Place._make(a + share * (b - a) for a, b in zip(last, here, strict=True))
                state.voltage = state.place.voltage
                state.slopes = _cut_slopes(self._at, state, state.cuts)
        return state.slopes


def _cut_slopes(at: Slopes, state: _Interval, cuts: Sequence[_Cut]) -> Floats:
    """The voltages' cuts come first."""
    assert state.voltage is not None
    buses, lines = ([cut.index for cut in cuts if cut.is_line is kind] for kind in (False, True))
    gradients = at(state.voltage, buses, lines)
    rows = np.concatenate([VOLTAGE_WEIGHT * gradients.voltage, gradients.current])
    directions = np.array([cut.direction for cut in cuts]).conj()
    return np.array((rows.reshape(len(rows), -1) * directions[:, None]).real)


def _same(new: _Cut, old: _Cut) -> bool:
    """Directions this close differ by less than `_NEW_CUT` in what they allow."""
    same_limit = (new.is_line, new.index) == (old.is_line, old.index)
    return same_limit and abs(new.direction - old.direction) ** 2 < 2 * _NEW_CUT


def nearest_duals(gram: Floats, excess: Floats) -> Floats:
    """Minimises λ · gram · λ / 2 − excess · λ over λ ≥ 0. A cut that no agent can move gets no price."""
    if excess.max() <= 0:
        return np.zeros_like(excess)
    size = np.sqrt(gram.diagonal())
    scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    factor, _ = dpotrf(gram * scale * scale[:, None] + 1e-10 * np.eye(len(size)))
    right, _ = dtrtrs(factor, excess * scale, trans=1)
    duals: Floats = nnls(factor, right, maxiter=50 * len(size))[0] * scale
    return duals
