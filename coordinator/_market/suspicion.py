"""The paper's second stage: on whom does the disagreement fall?

F is the moving average of the links' MSD, and B is F with each row scaled to sum to 1. F is symmetric, so
π ∝ F's row sums is a stationary distribution of B. That also holds where B is reducible, as it is for a
partner graph in several parts, and needs no eigenvector.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from peerwatt.coordinator._market.case import Decision, Layout
from peerwatt.coordinator._market.rules import Rules
from peerwatt.protocol._program import Floats

_LOGGED = 40


def spread_of(distribution: Floats) -> float:
    """The standard deviation, over what it would be if one link held all the disagreement."""
    count = len(distribution)
    return float(distribution.std() / np.sqrt(0.5 / count - 1 / count**2)) if count > 2 else 0.0


class Suspicion:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._layout: Layout | None = None
        self._average = np.zeros(0)
        self._streaks: dict[str, int] = {}
        self.agents: list[str] = []
        self.distribution, self.spread = np.zeros(0), 0.0

    def update(self, layout: Layout, msd: Floats) -> None:
        if layout is not self._layout:
            known = dict(zip(self._layout.ends, self._average, strict=True)) if self._layout else {}
            self._average = np.array([known.get(ends, 0.0) for ends in layout.ends])
            # An agent's own judge sees one end of most links, and takes those as they are reported.
            self._paired = layout.reported[layout.target] | (self._rules.supervisor is None)
            self._members = layout.reported & (layout.total(layout.trading) > 0)
            self._layout, self.agents = layout, [layout.names[at] for at in np.flatnonzero(self._members)]
        mutual = np.where(
            layout.trading & (layout.back >= 0) & self._paired, np.abs(msd + msd[layout.back]) / 2, 0
        )
        self._average += self._rules.smoothing * (mutual - self._average)
        weights = layout.total(self._average)[self._members]
        if not weights.any():
            weights = np.ones_like(weights)
        self.distribution = weights / weights.sum()
        self.spread = spread_of(self.distribution)

    def event(self) -> dict[str, Any]:
        """In a large market only the most suspect agents are listed."""
        listed = np.sort(np.argsort(-self.distribution, kind="stable")[:_LOGGED])
        shares = self.distribution[listed].round(3).tolist()
        return {
            "distribution": {self.agents[at]: share for at, share in zip(listed, shares, strict=True)},
            "spread": round(self.spread, 3),
            "threshold": self._rules.spread_threshold,
        }

    def alarms(self) -> Iterator[Decision]:
        """The paper's rule: those who stay above the midpoint are blamed, and may not trade with each other.

        One who is named alone loses all its links.
        """
        shares, above = self.distribution, []
        if self.spread > self._rules.spread_threshold:
            above = [self.agents[at] for at in np.flatnonzero(shares > (shares.max() + shares.min()) / 2)]
        self._streaks = {id: self._streaks.get(id, 0) + 1 for id in above}
        named = tuple(id for id, streak in self._streaks.items() if streak >= self._rules.persistence)
        if not named or self._layout is None:
            return
        self._streaks = {}
        evidence = {"spread": self.spread, "shares": {id: shares[self.agents.index(id)] for id in named}}
        reason = (
            f"stayed above the midpoint of the stationary distribution for {self._rules.persistence} rounds"
        )
        yield Decision("alarm", named, "midpoint", f"{', '.join(named)} {reason}", evidence)
        trading = zip(self._layout.ends, self._layout.trading, strict=True)
        links = [ends for ends, between_agents in trading if between_agents and ends[0] in named]
        for ends in [ends for ends in links if ends[1] in named] or links:
            yield Decision("cut", ends, "midpoint", f"{ends[0]} {reason}", evidence)
