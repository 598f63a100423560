"""The supervisor: it reads every participant's report, and tells all of them the same verdict.

Reports on round k − 1 travel in round k, and the verdict on them is read in round k + `LAG`. So nobody waits
for it in a normal round, and its decisions do not depend on timing. It never sees costs or device data, nor
an offer that is not in dispute.
"""

from functools import partial

from peerwatt.coordinator._market.case import Decision
from peerwatt.coordinator._market.judge import Judge
from peerwatt.coordinator._market.rules import LAG, PublicBrief, Testimony
from peerwatt.protocol._market.reports import read_report
from peerwatt.protocol._program import Context, Exchange, Program


def run(context: Context) -> Program:
    brief = PublicBrief.model_validate(context.data)
    judge, roster, round = Judge(context, brief), frozenset(context.peers), 0
    present, manager = list(context.peers), brief.terms.manager
    while present:
        round += 1
        readers = {id: partial(read_report, sender=id, round=round - 1, roster=roster) for id in present}
        inbox = yield Exchange(round, expect=readers)
        present = list(inbox.bodies)
        garbled = [_garbled(id) for id, cause in inbox.lost.items() if cause == "garbage" and id != manager]
        verdict = judge.hear({id: one for id, one in inbox.bodies.items() if one}, round + LAG, garbled)
        yield Exchange(round + LAG, dict.fromkeys(present, verdict.body()))
    return Testimony(decisions=judge.decisions).plain()


def _garbled(id: str) -> Decision:
    reason = f"{id} kept sending the supervisor malformed frames under its own key"
    return Decision("exclude", (id,), "garbage", reason, {"seen_by": "the supervisor"})
