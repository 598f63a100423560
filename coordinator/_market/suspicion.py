"""The paper's second stage: on whom does the disagreement fall?

F is the moving average of the links' disagreement, and B is F with each row scaled to sum to 1. F is
symmetric, so π ∝ F's row sums is a stationary distribution of B. That also holds where B is reducible, as it
is for a partner graph in several parts, and needs no eigenvector.

By default a link's disagreement is the product of three ratios:

- Apart: Whether the pair keeps its partners from agreeing. The largest price residual of the two ends, as a
  share of the tolerance, and at most 1. A residual counts only up to the change in that end's price: where
  prices stand still, it comes from trades that still drift, as curtailment does between honest neighbours.
- Backward: Whether the pair stirs up the others. How far the two ends together answer their *other* links
  backwards, as a share of how far they move on those. Smooth movement and the first tenth do not count.
  Forward answers make it negative, down to −0.25.
- Lasting: Whether the market fails to calm down. The square of that movement over its own recent level, and
  at most 1.

A backward answer that an agent admits does not count, and a negative F counts as zero. A background of 0.2 is
spread over the diagonal of F, so that π stays even while nothing stands out. The link's own figures play no
part, so two accomplices gain nothing by lying about it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from peerwatt.coordinator._market.case import Decision, Layout, Reports
from peerwatt.coordinator._market.conduct import slopes
from peerwatt.coordinator._market.detector import Detector
from peerwatt.coordinator._market.rules import Rules
from peerwatt.protocol._market.columns import MSD, POWER_MOVE, PRICE_GAP, PRICE_MOVE, SLOPE, TURN
from peerwatt.protocol._program import Flags, Floats

_LOGGED = 40
_USUAL, _AMENDS = 0.1, 0.25
"""How much of a pair's movement may be unexplained, and how far a forward round makes up for backward ones.
More of either spares an honest swing, which gives back what it takes, and finds accomplices later."""
_SLOW = 0.1
"""The newest round's weight in a pair's usual movement. More takes a fading swing for a lasting one."""


def spread_of(distribution: Floats) -> float:
    """The standard deviation, over what it would be if one link held all the disagreement."""
    count = len(distribution)
    return float(distribution.std() / np.sqrt(0.5 / count - 1 / count**2)) if count > 2 else 0.0


class Suspicion(Detector, ABC):
    """Names those who stay above the midpoint of π, while its spread is above the threshold."""

    _background = 0.0
    """What F holds in all besides the links, spread evenly over its diagonal."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._layout = Layout((), None, ())
        self._average = np.zeros(0)
        self._streaks: dict[str, int] = {}
        self.agents: list[str] = []
        self.distribution, self.spread = np.zeros(0), 0.0

    @abstractmethod
    def _disagreement(self, case: Reports) -> Floats:
        """For each row, and the same at both ends of a link."""

    @abstractmethod
    def _respond(self, named: tuple[str, ...], evidence: Mapping[str, object]) -> Iterator[Decision]: ...

    def inspect(self, case: Reports) -> Iterator[Decision]:
        self._update(case)
        return self._alarms()

    def _update(self, case: Reports) -> None:
        layout, disagreement = case.layout, self._disagreement(case)
        if layout is not self._layout:
            self._average = self._carried(self._average, layout, 0.0)
            self._members = layout.reported & (layout.total(layout.trading) > 0)
            self._layout, self.agents = layout, [layout.names[at] for at in np.flatnonzero(self._members)]
        mutual = np.where(layout.trading & (layout.back >= 0), disagreement, 0)
        self._average += self._rules.smoothing * (mutual - self._average)
        weights = layout.total(np.maximum(self._average, 0))[self._members] + self._background / max(
            len(self.agents), 1
        )
        if not weights.any():
            weights = np.ones_like(weights)
        self.distribution = weights / weights.sum()
        self.spread = spread_of(self.distribution)

    def _carried(self, values: Floats, layout: Layout, new: float) -> Floats:
        """The values of the last layout's rows, for this one's."""
        if layout is self._layout:
            return values
        known = dict(zip(self._layout.ends, values, strict=True))
        return np.array([known.get(ends, new) for ends in layout.ends])

    def event(self) -> dict[str, Any]:
        """In a large market only the most suspect agents are listed."""
        listed = np.sort(np.argsort(-self.distribution, kind="stable")[:_LOGGED])
        shares = self.distribution[listed].round(3).tolist()
        return {
            "distribution": {self.agents[at]: share for at, share in zip(listed, shares, strict=True)},
            "spread": round(self.spread, 3),
            "threshold": self._rules.spread_threshold,
        }

    def _alarms(self) -> Iterator[Decision]:
        shares, above = self.distribution, []
        if self.spread > self._rules.spread_threshold:
            above = [self.agents[at] for at in np.flatnonzero(shares > (shares.max() + shares.min()) / 2)]
        self._streaks = {id: self._streaks.get(id, 0) + 1 for id in above}
        named = tuple(id for id, streak in self._streaks.items() if streak >= self._rules.persistence)
        if named:
            self._streaks = {}
            held = {id: shares[self.agents.index(id)] for id in named}
            yield from self._respond(named, {"spread": self.spread, "shares": held})

    def _links_of(self, named: tuple[str, ...]) -> list[tuple[str, str]]:
        trading = zip(self._layout.ends, self._layout.trading, strict=True)
        return [ends for ends, between_agents in trading if between_agents and ends[0] in named]

    @property
    def _stayed(self) -> str:
        return (
            f"stayed above the midpoint of the stationary distribution for {self._rules.persistence} rounds"
        )


class Midpoint(Suspicion):
    """The paper's rule. It blames those it names, and they may not trade with each other.

    One who is named alone loses all its links.
    """

    def _disagreement(self, case: Reports) -> Floats:
        layout, msd = case.layout, case.own[:, MSD]
        # An agent's own judge sees one end of most links, and takes those as they are reported.
        paired = layout.reported[layout.target] | (self._rules.supervisor is None)
        return np.where(paired, np.abs(msd + msd[layout.back]) / 2, 0)

    def _respond(self, named: tuple[str, ...], evidence: Mapping[str, object]) -> Iterator[Decision]:
        yield Decision("alarm", named, "midpoint", f"{', '.join(named)} {self._stayed}", evidence)
        links = self._links_of(named)
        for ends in [ends for ends in links if ends[1] in named] or links:
            yield Decision("cut", ends, "midpoint", f"{ends[0]} {self._stayed}", evidence)


class Unexplained(Suspicion):
    """The default rule. A link's disagreement counts as far as its two ends keep stirring up the others.

    It is judged by the pair's other links alone, so two accomplices gain nothing by lying about their own.
    Every factor is a ratio, so sizes and penalties drop out.
    """

    _background = 0.2

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self._level = self._step = np.zeros(0)
        self._warned: set[str] = set()

    def _disagreement(self, case: Reports) -> Floats:
        layout, own, source = case.layout, case.own, case.layout.source
        moved = np.sqrt(np.abs(own[:, PRICE_MOVE] * own[:, POWER_MOVE]))
        # An honest pair may swing against the others too, but smoothly.
        before, self._step = self._carried(self._step, layout, 0.0), np.sqrt(np.abs(own[:, PRICE_MOVE]))
        smooth = moved * np.clip(own[:, TURN] / (before * self._step + 1e-100), 0, 1)

        def elsewhere(values: Floats) -> Floats:
            rest = layout.others(values)
            return np.asarray(rest + rest[layout.back])

        movement = elsewhere(moved) + self._rules.accuracy**2
        backward = np.clip(-elsewhere(own[:, SLOPE] + smooth) / movement - _USUAL, -_AMENDS, 1)
        level, now = self._carried(self._level, layout, np.nan), np.log(movement)
        self._level = np.where(np.isnan(level), now, level + _SLOW * (now - level))
        lasting = np.exp(2 * np.minimum(now - self._level, 0))
        caused = np.minimum(np.abs(own[:, PRICE_GAP]), self._step)
        gap = layout.largest(caused * layout.trading) / self._rules.settled_gap
        apart = np.minimum(np.maximum(gap[source], gap[layout.target]), 1)
        counts = case.steady & ~self._owned_up(case)
        return np.asarray(apart * backward * lasting * (counts[source] & counts[layout.target]))

    def _owned_up(self, case: Reports) -> Flags:
        """A backward answer that is owned up to is numerical trouble. `Monotonicity` limits how often."""
        excuses = np.array([id in case.reports and case.reports[id].excuse for id in case.layout.names])
        if not excuses.any():
            return excuses
        slope, allowed = slopes(case, self._rules)
        return np.asarray(excuses & (slope < -allowed))

    def _respond(self, named: tuple[str, ...], evidence: Mapping[str, object]) -> Iterator[Decision]:
        """The first alarm takes away the links by which they could cover for each other.

        Their own reports must then explain their offers. Only a supervisor can have others' links cut.
        """
        if not self._warned.issuperset(named):
            yield Decision("alarm", named, "spread", f"{', '.join(named)} {self._stayed}", evidence)
        inner = [ends for ends in self._links_of(named) if ends[1] in named and ends[0] < ends[1]]
        for ends in inner if self._rules.supervisor else ():
            reason = f"only their reports on each other explain what {ends[0]} and {ends[1]} offer others"
            yield Decision("cut", ends, "alibi", reason, evidence)
        for id in filter(self._warned.__contains__, named):
            reason = f"the market has not calmed since the alarm, and it still points to {id}"
            yield Decision("exclude", (id,), "spread", reason, evidence)
        self._warned.update(named)
