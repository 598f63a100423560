"""Pairs of powers of which at most one may be positive, such as a store's charge and discharge.

Doing both at once wastes energy, which pays when prices are negative. The rule against it is not convex, so
every solver first relaxes it, and then holds one side of each clashing pair at zero. Powers are [pairs, 2].
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from peerwatt.protocol._program import Flags, Floats
from peerwatt.solvers._solution import Solution

Off: TypeAlias = tuple[tuple[int, int], ...]
"""The pair and the side of each power that is held at zero."""


def clashes(powers: Floats, tolerance: float) -> Flags:
    return np.asarray(powers.min(axis=1) > tolerance)


def lesser_sides(powers: Floats, pairs: Flags) -> Off:
    """Rounding: in each of these pairs, the lesser power is the one to hold at zero."""
    return tuple((int(pair), int(powers[pair].argmin())) for pair in np.flatnonzero(pairs))


def in_turns(shares: Floats, pairs: Flags) -> Off:
    """Sum-up rounding: the first side is on in about as many of these pairs as its `shares` add up to.

    That holds up to any pair, so a store's energy stays near its course. Any share at all earns one turn.
    """
    places = np.flatnonzero(pairs)
    turns = np.diff(np.ceil(np.cumsum(shares[places].clip(0, 1)) - 1e-3), prepend=0.0)
    return tuple(zip(places.tolist(), (turns > 0).astype(int).tolist(), strict=True))


def round_off(
    powers: Floats,
    pairs: Flags,
    solve: Callable[[Off], Floats],
    tolerance: float,
    sides: Callable[[Floats, Flags], Off] = lesser_sides,
) -> None:
    """Rounds `pairs`, and then any that clash in their place. `solve` adds to what it holds at zero."""
    decided = np.zeros_like(pairs)
    while pairs.any():
        powers = solve(sides(powers, pairs))
        decided |= pairs
        pairs = clashes(powers, tolerance) & ~decided


@dataclass
class Branching:
    """A depth-first branch and bound on the pair that clashes most."""

    relax: Callable[[Off], Solution]
    powers: Callable[[Solution, Off], Floats]
    tolerance: float
    lesser_first: bool = False
    """Whether to try first what rounding would do. Otherwise the second side comes first."""
    best: Solution = field(default_factory=Solution.none)
    off: Off = ()
    """What the best solution holds at zero."""
    open: list[Off] = field(default_factory=lambda: [()])

    def search(self, nodes: int, margin: float) -> bool:
        """Visits up to so many more nodes, and says whether that was all. Gains within `margin` are none."""
        for _ in range(nodes):
            if not self.open:
                break
            solution = self.relax(off := self.open.pop())
            if not solution.cost < self.best.cost - margin:
                continue
            powers = self.powers(solution, off)
            if clashes(powers, self.tolerance).any():
                pair = int(powers.min(axis=1).argmax())
                sides = np.argsort(-powers[pair]).tolist() if self.lesser_first else (0, 1)
                self.open += [(*off, (pair, side)) for side in sides]
            else:
                self.best, self.off = solution, off
        return not self.open
