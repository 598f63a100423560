"""A party's own side of the trials, in which all try other commitments and keep the cheapest.

After each it reconsiders its units at the prices reached. What they are, and what they cost, stays here.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from peerwatt.agents._microgrids.brief import P
from peerwatt.agents._microgrids.cascade import TieCascade
from peerwatt.agents._microgrids.planner import Pull, Snapshot
from peerwatt.agents._microgrids.stages import Stages
from peerwatt.agents._microgrids.tallies import RELAXED, Tallies
from peerwatt.protocol._microgrids.messages import Tally
from peerwatt.protocol._program import Floats
from peerwatt.solvers._solution import SolverError

_STIFFNESSES = 1.0, 6.0
"""A price-taker overreacts. These are guesses at how fast the price would move against it."""
_WORTH = 0.3
"""The share of `max_gap` that is worth another trial. Lower spends more rounds on smaller savings."""
_LONGEST = 90  # Solves in a trial. More judge it better, and leave room for fewer trials.
_LAST_START = 0.6
"""No trial begins after this share of the rounds. Later leaves too few to converge in."""
_MOST_PRICED, _MOST_PARTS = 24, 4  # More find better commitments, and each costs a solve.
_UNKNOWN = -1e9


class _Trial(NamedTuple):
    round: int
    prices: list[Pull]
    snapshot: Snapshot
    commitment: Floats | None


class Search:
    def __init__(self, stages: Stages, cuts: int) -> None:
        self._stages, self._cuts, self._brief = stages, cuts, stages.brief
        self._worth = _WORTH * self._brief.cascade.max_gap
        self.tallies = Tallies(self._brief.turn, cuts, self._worth)
        self._trials: list[_Trial] = []
        self._table: dict[bytes, list[float]] = {}
        """For each commitment that it has thought of, what that would cost at each trial's prices."""
        self._zero: float | None = None
        self.bounds: dict[int, float] = {}
        """By round: the least that it could cost at the prices of then, in money."""
        self.due: int | None = None
        """The round in which everybody has the last trial's tallies."""
        self.over = False
        self._best = 0

    def has_tried(self, *, near: bool) -> bool:
        stages = self._stages
        if self.over or self.due or not (stages.committed or stages.on_trial):
            return False
        return stages.failed or (near and stages.steady) or stages.solves >= _LONGEST

    def bound(self, round: int, cascades: Sequence[TieCascade]) -> Floats | None:
        """Notes the least that it could cost at these prices, and returns the commitment that does."""
        with suppress(SolverError):
            on, bound = self._stages.planner.propose([cascade.proximal(0) for cascade in cascades])
            self.bounds[round] = bound * self._brief.money_unit
            return on
        return None

    def tally(self, round: int, cascades: Sequence[TieCascade], *, fits: bool) -> None:
        stages, planner = self._stages, self._stages.planner
        prices = [cascade.proximal(0) for cascade in cascades]
        self._trials.append(_Trial(round, prices, planner.snapshot(), held := planner.commitment))
        ideas, turnover = [held, self.bound(round, cascades)], planner.cost_at([])
        paid = sum(float(np.abs(cascade.price[P] * cascade.agreed[P]).sum()) for cascade in cascades)
        least = self.bounds.get(round, -math.inf) / self._brief.money_unit
        regret = math.inf if held is None else self._cost_of(_key(held), prices) - least
        for stiffness in _STIFFNESSES if regret > self._worth * max(abs(turnover), paid) else ():
            if held is None or ideas[-1] is None or (ideas[-1] != held).any():
                with suppress(SolverError):
                    ideas.append(planner.propose([cascade.proximal(stiffness) for cascade in cascades])[0])
        if len(self._trials) > 2:
            with suppress(SolverError):
                ideas.append(planner.propose(self._between(self._trials[self._best].prices, cascades))[0])
        if len(self._trials) > 1:
            ideas += self._parts_of(ideas, self._trials[self._best])
        for idea in ideas:
            if idea is not None:
                self._table.setdefault(_key(idea), [])
        for key, row in self._table.items():
            row += [self._cost_of(key, trial.prices) for trial in self._trials[len(row) :]]
        cost = planner.cost_at(prices)
        self._zero = cost if self._zero is None else self._zero
        own = Tally(
            self._cuts,
            len(self._trials) - 1,
            self._brief.turn,
            RELAXED if held is None else list(self._table).index(_key(held)),
            cost - self._zero if fits and not stages.failed else math.inf,
            float(f"{turnover:.2g}"),
            float(paid),
            np.array(list(self._table.values())) - self._zero,
        )
        self.tallies.hear([own])
        self.due = round + self._brief.reach

    def move_on(self, round: int) -> int:
        """Begins the next trial, or goes back to the best. Returns the round to resume from, or 0."""
        settings, made = self._brief.cascade, len(self._trials)
        last = made >= settings.trials or round >= _LAST_START * settings.max_rounds
        choice, start, self._best, fitted = self.tallies.move(made - 1, last=last)
        self.due, self.over, trial = None, choice is None, self._trials[start]
        if choice is not None:
            on = None if choice == RELAXED else _commitment(list(self._table)[choice])
            self._stages.try_out(trial.snapshot, on)
        else:
            self._stages.end_trials(trial.snapshot if made > 1 else None, fitted=fitted)
        return trial.round if made > 1 else 0

    def _parts_of(self, ideas: list[Floats | None], best: _Trial) -> list[Floats]:
        """The best trial's commitment with just one stretch of an idea, since the whole may overshoot."""
        parts, base = {}, best.commitment
        for idea in ideas if base is not None else ():
            assert base is not None
            differs = np.flatnonzero(idea != base) if idea is not None else np.zeros(0, int)
            for stretch in np.split(differs, np.flatnonzero(np.diff(differs) > 1) + 1):
                for some in (stretch, stretch[:1], stretch[-1:]):
                    part = base.copy()
                    part[some] = 1 - part[some]
                    parts[_key(part)] = part
        new = [key for key in parts if key not in self._table][:_MOST_PRICED]
        costs = {key: cost for key in new if (cost := self._cost_of(key, best.prices)) > _UNKNOWN}
        return [parts[key] for key in sorted(costs, key=costs.__getitem__)[:_MOST_PARTS]]

    @staticmethod
    def _between(best: list[Pull], cascades: Sequence[TieCascade]) -> list[Pull]:
        """At the mean of two trials' prices, it takes from each the intervals in which that one did best."""
        pulls = (cascade.proximal(_STIFFNESSES[0]) for cascade in cascades)
        return [
            Pull((one.price + other.price) / 2, other.penalty, (one.target + other.target) / 2)
            for one, other in zip(best, pulls, strict=True)
        ]

    def _cost_of(self, key: bytes, prices: list[Pull]) -> float:
        with suppress(SolverError):
            return self._stages.planner.cost_of(_commitment(key), prices)
        return _UNKNOWN


def _key(on: Floats) -> bytes:
    return (on > 0.5).tobytes()


def _commitment(key: bytes) -> Floats:
    return np.frombuffer(key, dtype=bool).astype(float)
