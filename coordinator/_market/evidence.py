"""Whether signed statements alone support an expulsion. Judges, agents, the result and `verify` all ask here.

The judge's own tests are run again, on nothing but the accused's statements and the network manager's. An
honest agent owns up to every round that would fail one, and such a report counts for nothing.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from peerwatt.coordinator._market.case import Decision, Layout, Reports
from peerwatt.coordinator._market.conduct import Monotonicity, Stalling
from peerwatt.coordinator._market.detector import Detector
from peerwatt.coordinator._market.disputes import Equivocation, Holds, Mismatches, hold_to_objections
from peerwatt.coordinator._market.rules import PublicBrief, Rules
from peerwatt.protocol._market.reports import (
    JudgeVerdict,
    LinkReport,
    SignedBytes,
    report_in,
    round_of_offer,
    sighting,
)
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Context

SEEN_AT_FIRST_HAND = ("garbage", "absurd")


@dataclass(frozen=True)
class Examiner:
    rules: Rules
    terms: Terms
    traders: Collection[str]
    holds: Holds

    def supports(self, id: str, test: str, statements: Sequence[SignedBytes]) -> bool:
        manager = self.terms.manager
        sound = [one for one in statements if one.signer in (id, manager) and self.holds(*one)]
        if test in SEEN_AT_FIRST_HAND:
            return any(one[:2] == (manager, sighting(id, test)) for one in sound)
        return any(
            (one.action, one.parties, one.test) == ("expel", (id,), test) for one in self._retry(id, sound)
        )

    def _retry(self, id: str, statements: Sequence[SignedBytes]) -> Iterator[Decision]:
        rules, terms = self.rules, self.terms
        equivocation = Equivocation(rules, self.traders, self.holds)
        tests: list[Detector] = [equivocation, Monotonicity(rules)]
        tests += [Stalling(rules, terms), Mismatches(rules, terms.manager)]
        for case in self._cases(id, statements):
            for test in tests:
                yield from test.inspect(case)
            for offer in statements:
                if offer.signer == id and round_of_offer(offer.statement) == case.round:
                    yield from equivocation.by_exhibit("", offer)

    def _cases(self, id: str, statements: Sequence[SignedBytes]) -> Iterator[Reports]:
        by_round: defaultdict[int, dict[str, LinkReport]] = defaultdict(dict)
        for report in filter(None, map(report_in, statements)):
            if report.signed and report.partners:
                bare = hold_to_objections(replace(report, exhibits=()), self.terms.manager)
                by_round[report.round][report.signed.signer] = bare
        for round, reports in sorted(by_round.items()):
            if id in reports:
                listing = tuple((name, one.partners) for name, one in reports.items())
                layout = Layout(listing, self.terms.manager, ())
                judged = np.array([name == id for name in layout.names])
                steady = judged & (not reports[id].excuse)
                yield Reports(round, reports, layout, *layout.figures(reports), judged, steady)


def upheld(verdict: JudgeVerdict, context: Context, brief: PublicBrief) -> JudgeVerdict:
    """The verdict without the expulsions that its own statements do not support."""
    out = {}
    for id, cause in verdict.out.items():
        assert brief.detection
        examiner = Examiner(brief.detection, brief.terms, brief.traders, context.notary.verify)
        if cause == "excluded" or examiner.supports(id, *verdict.proofs.get(id, ("", ()))):
            out[id] = cause
        else:
            context.log("refused", expulsion=id)
    return replace(verdict, out=out)
