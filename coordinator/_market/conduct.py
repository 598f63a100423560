"""Tests of an agent's answers over time: could an honest agent, whatever its costs, have given them?"""

from collections.abc import Iterator

import numpy as np

from peerwatt.coordinator._market.case import Decision, Reports, Strike, Strikes
from peerwatt.coordinator._market.detector import Detector
from peerwatt.coordinator._market.figures import slack
from peerwatt.coordinator._market.rules import EXCUSES, Rules
from peerwatt.coordinator._market.stopping import STALL_AFTER, allowed_network_gap
from peerwatt.protocol._market.columns import IMBALANCE, OBJECTS, POWER_MOVE, PRICE_GAP, PRICE_MOVE, SLOPE
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Floats


def slopes(case: Reports, rules: Rules) -> tuple[Floats, Floats]:
    """Each agent's sum of slopes, and how far below zero its solver's error may take that."""
    layout, own = case.layout, case.own
    accuracy = np.array([rules.accuracy_of(id) for id in layout.names])
    allowed = slack(layout.largest(own[:, PRICE_MOVE]), layout.total(own[:, POWER_MOVE]), accuracy)
    return layout.total(own[:, SLOPE]), allowed


class Monotonicity(Detector):
    """With convex costs, an agent never offers less as its price rises. So its slopes sum to 0 or more."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._excuses = Strikes(EXCUSES + 1, rules.window)
        self._strikes = Strikes(rules.strikes, rules.window)

    def inspect(self, case: Reports) -> Iterator[Decision]:
        layout, (slope, allowed) = case.layout, slopes(case, self._rules)
        for at in np.flatnonzero(case.steady & (slope < -allowed)):
            id = layout.names[at]
            strike = Strike(case.round, {"slope": slope[at], "least_allowed": -allowed[at]}, case.signed(id))
            if id in case.reports and case.reports[id].excuse and not self._excuses.add(id, strike):
                continue
            if strikes := self._strikes.add(id, strike):
                what = f"answered {len(strikes)} times as no convex cost would: less power at a higher price"
                yield case.against(id, "monotony", what, strikes)


class Stalling(Detector):
    """An agent may object only while its links show why, and may relay only objections that it has heard."""

    def __init__(self, rules: Rules, terms: Terms) -> None:
        self._terms, self._tolerance = terms, rules.settled_kw / terms.power_scale
        self._rules = rules
        self._groundless = Strikes(STALL_AFTER, STALL_AFTER)
        self._invented = Strikes(rules.strikes, rules.window)
        self._relayed: dict[str, int] = {}
        self._disputed: set[str] = set()

    def pardon(self) -> None:
        """Everybody objects to a round in which a verdict takes effect."""
        self._groundless.clear()

    def inspect(self, case: Reports) -> Iterator[Decision]:
        layout, own = case.layout, case.own
        deciding = ~layout.trading if self._terms.manager else layout.trading
        objects = layout.total(deciding & (own[:, OBJECTS] % 2 == 1)) > 0
        imbalance, gap = np.abs(layout.total(own[:, IMBALANCE])), layout.largest(own[:, PRICE_GAP])
        allowed = np.where(layout.trading, self._rules.settled_gap, allowed_network_gap(self._terms))
        groundless = (imbalance < self._tolerance) & (layout.total(own[:, PRICE_GAP] >= allowed) == 0)
        groundless &= case.round > self._rules.settled_from + 1
        for at in np.flatnonzero(case.steady & objects & groundless):
            id = layout.names[at]
            facts = {"imbalance_kw": imbalance[at] * self._terms.power_scale, "price_gap": gap[at]}
            if strikes := self._groundless.add(id, Strike(case.round, facts, case.signed(id))):
                what = f"refused to stop for {len(strikes)} rounds in which all its links were settled"
                yield case.against(id, "stall", what, strikes)
        if not self._terms.manager:
            yield from self._relays(case)

    def _relays(self, case: Reports) -> Iterator[Decision]:
        layout, before, disputed = case.layout, self._relayed, self._disputed
        odd = (layout.back < 0) | (case.theirs[:, OBJECTS] != case.own[layout.back, OBJECTS])
        self._disputed = {layout.names[at] for at in layout.source[odd]}
        self._relayed = {id: int.from_bytes(one.objections, "little") for id, one in case.reports.items()}
        for id, report in case.reports.items():
            invented = self._relayed[id] >> 1 & ~before.get(id, -1)
            for partner in report.partners:
                if not invented:
                    break
                invented &= ~before.get(partner, -1)
            # A partner that denies what it sent could bring this about, so it counts only undisputed.
            if invented and case.steady[layout.position[id]] and id not in disputed:
                strike = Strike(case.round, {"rounds_ago": invented.bit_length() + 1}, case.signed(id))
                if strikes := self._invented.add(id, strike):
                    yield case.against(id, "stall", "kept relaying objections that nobody made", strikes)
