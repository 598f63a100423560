"""An owner's choices of either one or the other. Each is a pair of powers, of which at most one is positive.

A store charges or discharges, a meter feeds in or draws, and a charger is off or gives its least power.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import cvxpy as cp
import numpy as np

from peerwatt.protocol._program import Flags, Floats
from peerwatt.solvers._modes import Off, in_turns, lesser_sides

Values: TypeAlias = Callable[[cp.Variable], Floats]


@dataclass(frozen=True)
class Exclusive:
    sides: tuple[cp.Variable, cp.Variable]
    most_kw: tuple[float, float]

    takes_turns: ClassVar[bool] = False
    """Whether a mix of its sides in each interval is best stood in for by one side after the other."""

    def powers(self, value: Values) -> Floats:
        """[intervals, 2]"""
        return np.column_stack([value(side) for side in self.sides])

    def rounded(self, value: Values, intervals: Flags) -> Off:
        return lesser_sides(self.powers(value), intervals)


@dataclass(frozen=True)
class Meter(Exclusive):
    """Its sides are what it feeds in and what it draws."""

    retail: tuple[cp.Variable, cp.Variable]
    """What of each side is the retailer's."""
    futile: Flags
    """The intervals in which nothing is gained by buying from the retailer to sell to it."""
    reach_kw: Floats
    """[intervals, 2]: the most of each side."""

    takes_turns = True

    def powers(self, value: Values) -> Floats:
        """The two sides are free to rise together, so only what is needed counts."""
        both, retail = super().powers(value), np.column_stack([value(side) for side in self.retail])
        needed = both - ((both - retail).min(axis=1) + retail.min(axis=1) * self.futile)[:, None]
        return np.asarray(np.minimum(needed, self.reach_kw))

    def rounded(self, value: Values, intervals: Flags) -> Off:
        """By the time that each side takes. A side that has no power to speak of gets no turn."""
        time = self.powers(value).clip(0) / np.maximum(self.reach_kw, 1e-9)
        mixed = intervals & (time.min(axis=1) > 1e-3)
        shares = time[:, 0] / np.maximum(time.sum(axis=1), 1e-9)
        return in_turns(shares, mixed) + super().rounded(value, intervals & ~mixed)


@dataclass(frozen=True)
class Charger(Exclusive):
    """Its sides are its power, and what that lacks of the least that it can give."""

    takes_turns = True

    def powers(self, value: Values) -> Floats:
        kw = value(self.sides[0])
        return np.column_stack([kw, np.maximum(self.most_kw[1] - kw, 0)])

    def rounded(self, value: Values, intervals: Flags) -> Off:
        shares = value(self.sides[0]) / self.most_kw[1]
        mixed = intervals & (shares > 1e-3) & (shares < 1 - 1e-3)
        return in_turns(shares, mixed) + super().rounded(value, intervals & ~mixed)


def charger(kw: cp.Variable, least_kw: float, most_kw: float) -> tuple[Charger, list[cp.Constraint]]:
    lack = cp.Variable(kw.size)
    return Charger((kw, lack), (most_kw, least_kw)), [lack >= 0, lack <= least_kw, kw + lack >= least_kw]


def all_powers(pairs: Sequence[Exclusive], value: Values) -> Floats:
    """[pairs, 2]: each one's intervals in turn."""
    return np.vstack([np.zeros((0, 2)), *(pair.powers(value) for pair in pairs)])


def all_rounded(pairs: Sequence[Exclusive], value: Values, where: Flags) -> Off:
    parts = np.split(where, len(pairs))
    return tuple(
        (number * len(part) + interval, side)
        for number, (pair, part) in enumerate(zip(pairs, parts, strict=True))
        for interval, side in pair.rounded(value, part)
    )
