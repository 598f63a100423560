"""Tests that compare accounts: the two ends of each link, and what an agent told different partners."""

from collections import deque
from collections.abc import Callable, Collection, Iterator
from typing import TypeAlias

import numpy as np

from peerwatt.coordinator._market.case import Decision, Reports, Strike, Strikes
from peerwatt.coordinator._market.detector import Detector
from peerwatt.coordinator._market.figures import differing, objection_code
from peerwatt.coordinator._market.rules import LAG, Rules
from peerwatt.protocol._market.columns import MSD, NAMES, OBJECTS, TAG
from peerwatt.protocol._market.reports import LinkReport, SignedBytes, round_of_offer, tag

KEPT_ROUNDS = 2 * LAG + 2
"""For how long an offer may be asked for and shown."""
Holds: TypeAlias = Callable[[str, bytes, bytes], bool]
"""Whether a signer's signature on a statement holds."""


class Mismatches(Detector):
    """The paper's first stage. A link whose ends keep disagreeing is cut, since either may be the liar.

    The network manager is trusted, so an agent that keeps contradicting it is expelled.
    """

    def __init__(self, rules: Rules, manager: str | None) -> None:
        self._manager, self._strikes = manager, Strikes(rules.mismatches, rules.window)
        self._columns = [MSD] if rules.rule == "paper" else list(range(len(NAMES)))

    def inspect(self, case: Reports) -> Iterator[Decision]:
        layout = case.layout
        differs = differing(case.own, case.theirs[layout.back])[:, self._columns]
        disputed: dict[frozenset[str], int] = {}
        for row in np.flatnonzero(differs.any(axis=1) | (layout.back < 0)).tolist():
            disputed.setdefault(frozenset(layout.ends[row]), row)
        for link, row in disputed.items():
            about, other = layout.ends[row]
            facts: dict[str, object] = {"left_out_by": other}
            if layout.back[row] >= 0:
                column = self._columns[differs[row].argmax()]
                said = {about: case.own[row, column], other: case.theirs[layout.back[row], column]}
                facts = {"figure": NAMES[column], "of": about, "according_to": said}
            agent = other if about == self._manager else about
            strikes = self._strikes.add(link, Strike(case.round, facts, case.signed(about, other)))
            if strikes and self._manager not in link:
                evidence = {"rounds": [{"round": strike.round, **strike.facts} for strike in strikes]}
                reason = f"the reports of {about} and {other} on their link differed in {len(strikes)} rounds"
                yield Decision("cut", (about, other), "mismatch", reason, evidence)
            elif strikes and len(self._columns) > 1:
                yield case.against(agent, "mismatch", "kept contradicting the network manager", strikes)


class Equivocation(Detector):
    """An agent has one marginal price, so it signs one offer a round. A trader's costs are per trade."""

    def __init__(self, rules: Rules, traders: Collection[str], holds: Holds) -> None:
        self._traders, self._holds = traders, holds
        self._strikes = Strikes(rules.mismatches, rules.window)
        self._recent: deque[Reports] = deque(maxlen=KEPT_ROUNDS)

    def inspect(self, case: Reports) -> Iterator[Decision]:
        self._recent.append(case)
        layout, tags = case.layout, case.own[:, TAG]
        highest = layout.largest(np.where(layout.trading, tags, -np.inf))
        for at in np.unique(layout.source[layout.trading & (tags != highest[layout.source])]):
            if case.judged[at] and layout.names[at] not in self._traders:
                yield from self._by_report(case, at)
        for witness, report in case.reports.items():
            for exhibit in report.exhibits:
                yield from self.by_exhibit(witness, exhibit)

    def wanted(self, case: Reports) -> list[tuple[str, str, int]]:
        """The offers to be shown: those that are not what their sender reports."""
        layout = case.layout
        odd = layout.trading & (layout.back >= 0) & (case.theirs[:, TAG] != case.own[layout.back, TAG])
        ends = (layout.ends[row] for row in np.flatnonzero(odd))
        return [(witness, accused, case.round) for witness, accused in ends if accused not in self._traders]

    def _by_report(self, case: Reports, at: int) -> Iterator[Decision]:
        layout, id = case.layout, case.layout.names[at]
        rows = [row for row in layout.rows_of(at) if layout.trading[row]]
        tags = case.own[rows, TAG].tolist()
        usual = max(tags, key=tags.count)
        odd = [layout.ends[row][1] for row, sent in zip(rows, tags, strict=True) if sent != usual]
        strike = Strike(case.round, {"offers": len(set(tags)), "odd_ones_to": odd}, case.signed(id))
        if strikes := [strike] if id in case.reports else self._strikes.add(id, strike):
            decision = case.against(id, "equivocation", "made different offers in one round", strikes)
            if 2 * len(odd) < len(rows):
                yield from (_cut(id, partner, decision) for partner in odd)
            yield decision

    def by_exhibit(self, witness: str, exhibit: SignedBytes) -> Iterator[Decision]:
        id, round = exhibit.signer, round_of_offer(exhibit.statement)
        case = next((case for case in self._recent if case.round == round), None)
        if case is None or id not in case.reports or id in self._traders:
            return
        report, shown = case.reports[id], tag(exhibit.statement, exhibit.signature)
        admitted = [sent for sent in report.figures[0, :, TAG] if sent]
        if admitted and shown not in admitted and self._holds(*exhibit):
            facts = {"shown_by": witness, "tag_shown": f"{shown:x}", "tag_reported": f"{int(admitted[0]):x}"}
            strike = Strike(case.round, facts, (exhibit, *case.signed(id)))
            decision = case.against(id, "equivocation", "signed an offer that its report denies", [strike])
            if witness in report.partners:
                yield _cut(id, witness, decision)
            yield decision


def _cut(id: str, partner: str, cause: Decision) -> Decision:
    reason = f"{id} sent {partner} a different offer from its others"
    return Decision("cut", (id, partner), cause.test, reason, cause.evidence)


def hold_to_objections(report: LinkReport, manager: str | None) -> LinkReport:
    """The report with its own ends bound to the objections that it claims, for partners to confirm."""
    claimed, own = objection_code(report.objections), report.figures[0, :, OBJECTS]
    if manager or (own == claimed).all():
        return report
    figures = report.figures.copy()
    figures[0, :, OBJECTS] = claimed
    return LinkReport(**{**vars(report), "figures": figures})
