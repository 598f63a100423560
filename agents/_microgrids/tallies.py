"""What all parties know of the trials so far, and the next one that follows from it.

Any prices bound the cost of any commitments from below: by the sum of what each party would then cost as a
price-taker. So each trial's prices give a cut, as in Benders' decomposition, and the next trial is of the
commitments with the lowest bound. Everybody works that out alike, from the same tallies.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from peerwatt.protocol._microgrids.messages import Tally
from peerwatt.protocol._program import Floats

RELAXED = -1
_BEAM, _CAUTION = 2000, 1.0
"""A wider beam misses less and takes longer. Caution makes steps safer and smaller."""
_MOST_HELD = 100_000  # Bounds the memory that a lying neighbour can take.


class Move(NamedTuple):
    choice: int | None
    """Our commitment in the next trial, or None to end on that of the best."""
    start: int
    """The trial whose prices to start from."""
    best: int
    fitted: bool
    """Whether the best trial's commitments were seen to fit together."""


class Tallies:
    """`worth` is the share of the cost that a further trial must be able to save."""

    def __init__(self, party: int, cuts: int, worth: float) -> None:
        self._party, self._cuts, self._worth = party, cuts, worth
        self._known: dict[tuple[int, int], Tally] = {}
        self._fresh: list[Tally] = []

    def hear(self, tallies: Iterable[Tally]) -> None:
        for tally in tallies:
            key = tally.trial, tally.party
            if tally.cuts == self._cuts and key not in self._known and len(self._known) < _MOST_HELD:
                self._known[key] = tally
                self._fresh.append(tally)

    def news(self) -> list[Tally]:
        fresh, self._fresh = self._fresh, []
        return fresh

    def move(self, trial: int, *, last: bool) -> Move:
        """What follows this trial."""
        parties = sorted(party for at, party in self._known if at == trial)
        parties = [party for party in parties if all((at, party) in self._known for at in range(trial))]
        trials = [[self._known[at, party] for party in parties] for at in range(trial + 1)]
        tables = [tally.table for tally in trials[-1]]
        tried = [
            tuple(min(one.choice, len(table) - 1) for one, table in zip(row, tables, strict=True))
            for row in trials
        ]
        bounds = [float(_cuts(tables, choices).max()) for choices in tried]
        # Commitments that do not fit together drive the prices apart, and their bound with them.
        costs = [
            np.inf if RELAXED in choices else max(sum(one.cost for one in row), bound)
            for row, choices, bound in zip(trials, tried, bounds, strict=True)
        ]
        best = int(np.argmin(costs))
        size = max(abs(sum(one.turnover for one in trials[best])), sum(one.paid for one in trials[best]) / 2)
        to_beat = (bounds[best] if costs[best] < np.inf else np.inf) - self._worth * size
        # One that had not come together, but whose prices were on their way, is taken up once more.
        slow = [
            costs[at] == np.inf and _cuts(tables, one).argmax() == at and tried.count(one) == 1
            for at, one in enumerate(tried)
        ]
        done = [one for one, again in zip(tried, slow, strict=True) if not again]
        choices = _most_promising(tables, done, to_beat, tried[best] if trial % 2 else None)
        outcome = best, bool(costs[best] < np.inf)
        if last or choices is None:
            return Move(None, best, *outcome)
        if trial == 0:
            return Move(RELAXED, 0, *outcome)
        return Move(choices[parties.index(self._party)], int(_cuts(tables, choices).argmax()), *outcome)


def _cuts(tables: list[Floats], choices: tuple[int, ...]) -> Floats:
    """[trials]"""
    return np.asarray(sum(table[choice] for table, choice in zip(tables, choices, strict=True)))


def _most_promising(
    tables: list[Floats], tried: list[tuple[int, ...]], to_beat: float, near: tuple[int, ...] | None
) -> tuple[int, ...] | None:
    """A beam search, party by party, in which those to come are counted at their best.

    A bound is the more hopeful the more power changes hands, and that shows in how it varies with the prices.
    Every other trial therefore prefers commitments that are `near` the best.
    """
    chosen, sums = np.zeros((1, 0), dtype=int), sum(table.min(axis=0) for table in tables) + np.zeros((1, 1))
    for table in tables:
        sums = (sums[:, None] + (table - table.min(axis=0))).reshape(-1, table.shape[1])
        kept = np.argsort(sums.max(axis=1), kind="stable")[:_BEAM]
        chosen, sums = np.column_stack([chosen[kept // len(table)], kept % len(table)]), sums[kept]
    bounds = scores = sums.max(axis=1)
    if near is not None:
        scores = bounds + _CAUTION * np.std(sums - _cuts(tables, near), axis=1)
    ranked = chosen[[at for at in np.argsort(scores, kind="stable") if bounds[at] < to_beat]]
    return next((one for one in map(tuple, ranked.tolist()) if one not in tried), None)
