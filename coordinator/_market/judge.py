"""Turns each round's reports into decisions. It is handed nothing but messages and public facts.

- An agent is expelled only on signed statements that anybody can check. Without those it is excluded.
- Where two accounts differ, the link is cut and nobody is blamed.
- The supervisor and the manager see every report. An agent sees its partners', and cuts only its own links.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from peerwatt.coordinator._market.case import Decision, Layout, Reports
from peerwatt.coordinator._market.conduct import Monotonicity, Stalling
from peerwatt.coordinator._market.detector import Detector, Guest
from peerwatt.coordinator._market.disputes import Equivocation, Mismatches, hold_to_objections
from peerwatt.coordinator._market.evidence import Examiner
from peerwatt.coordinator._market.rules import LAG, PublicBrief, Ruling
from peerwatt.coordinator._market.suspicion import Midpoint, Unexplained
from peerwatt.protocol._market.reports import JudgeVerdict, LinkReport
from peerwatt.protocol._program import Context, Flags

_OUT = {"expel": "expelled", "exclude": "excluded"}
_MOST_PROOF_BYTES = 900_000
"""A verdict has to fit in a frame."""


class Judge:
    def __init__(self, context: Context, brief: PublicBrief) -> None:
        rules, terms = brief.detection, brief.terms
        assert rules
        self._context, self._rules, self._manager = context, rules, terms.manager
        self._graph, self._chronicler = brief.graph, brief.chronicler
        self._suspicion = Midpoint(rules) if rules.rule == "paper" else Unexplained(rules)
        self._equivocation = Equivocation(rules, set(brief.traders), context.notary.verify)
        self._examiner = Examiner(rules, terms, brief.traders, context.notary.verify)
        self._stalling, mismatches = Stalling(rules, terms), Mismatches(rules, terms.manager)
        built_in: dict[str, list[Detector]] = {
            "evidence": [
                self._equivocation,
                Monotonicity(rules),
                self._stalling,
                self._suspicion,
                mismatches,
            ],
            "paper": [self._suspicion, mismatches],
            "none": [],
        }
        self._detectors = [*built_in[rules.rule], *(Guest(one, rules.window) for one in brief.detectors)]
        self._layout: Layout | None = None
        self._fewest: dict[str, int] = {}
        self._shaken: dict[str, int] = {}
        self._decided: set[frozenset[str]] = set()
        self._void: set[frozenset[str]] = set()
        self._voiding: dict[int, list[frozenset[str]]] = {}
        self.decisions: list[Ruling] = []

    def hear(
        self, reports: Mapping[str, LinkReport], effective: int, seen: Iterable[Decision] = ()
    ) -> JudgeVerdict:
        """Judges reports that are all on one round, and adds what was `seen` at first hand.

        The verdict is to take effect in round `effective`.
        """
        if not any(report.partners for report in reports.values()):
            return self._decide(seen, effective)
        case = self._case({id: hold_to_objections(one, self._manager) for id, one in reports.items()})
        findings = [found for detector in self._detectors for found in detector.inspect(case)]
        if self._chronicler and self._suspicion in self._detectors:
            self._context.log("suspicion", round=case.round, **self._suspicion.event())
        verdict = self._decide([*seen, *findings], effective)
        if self._rules.rule == "evidence":
            verdict.show = [ask for ask in self._equivocation.wanted(case) if self._open(ask[1:2])]
        return verdict

    def _decide(self, findings: Iterable[Decision], effective: int) -> JudgeVerdict:
        verdict = JudgeVerdict()
        for found in findings:
            if self._open(found.parties) and self._ours(found):
                decision = self._without_blame_unless_proven(found, verdict)
                self._record(decision, effective)
                if self._rules.acts and decision.action == "cut":
                    verdict.cut.append((decision.parties[0], decision.parties[1]))
                elif self._rules.acts and decision.action in _OUT:
                    verdict.out[decision.parties[0]] = _OUT[decision.action]
                    if decision.action == "expel":
                        verdict.proofs[decision.parties[0]] = decision.test, decision.proof
        if verdict.acts:
            self._stalling.pardon()
        if verdict.cut and self._context.id == self._rules.supervisor:
            # Once honest ends have dropped a link, what is still said of it is made up.
            self._voiding.setdefault(effective + LAG, []).extend(map(frozenset, verdict.cut))
        return verdict

    def _without_blame_unless_proven(self, decision: Decision, verdict: JudgeVerdict) -> Decision:
        if decision.action != "expel":
            return decision
        carried = [*decision.proof, *(one for _, proof in verdict.proofs.values() for one in proof)]
        fits = sum(len(one.statement) for one in carried) <= _MOST_PROOF_BYTES
        proven = fits and self._examiner.supports(decision.parties[0], decision.test, decision.proof)
        return decision if proven else replace(decision, action="exclude", proof=())

    def _open(self, parties: Collection[str]) -> bool:
        return self._decided.isdisjoint([frozenset(parties), *(frozenset([id]) for id in parties)])

    def _ours(self, decision: Decision) -> bool:
        id = self._context.id
        if decision.action == "cut":
            return id == self._rules.supervisor or id in decision.parties
        return decision.parties != (id,) or decision.action == "alarm"

    def _record(self, decision: Decision, effective: int) -> None:
        if decision.action != "alarm":
            self._decided.add(frozenset(decision.parties))
        entry: Any = {"round": effective, **vars(decision), "judge": self._context.id}
        del entry["proof"]
        self._context.log("decision", **entry, **({} if self._rules.acts else {"applied": False}))
        self.decisions.append(Ruling(**entry, proof=[signed.plain() for signed in decision.proof]))

    def _case(self, reports: Mapping[str, LinkReport]) -> Reports:
        round = next(iter(reports.values())).round
        listing = tuple((id, report.partners) for id, report in reports.items())
        voided = [link for due in list(self._voiding) if due <= round for link in self._voiding.pop(due)]
        if voided or self._layout is None or listing != self._layout.listing:
            self._void.update(voided)
            self._layout = Layout(listing, self._manager, self._void)
            self._judged = self._in_view(self._layout)
            self._note_lost_links(self._layout, round)
        layout, steady = self._layout, self._judged.copy()
        self._shaken = {id: until for id, until in self._shaken.items() if until >= round}
        steady[[layout.position[id] for id in self._shaken if id in layout.position]] = False
        return Reports(round, reports, layout, *layout.figures(reports), self._judged, steady)

    def _in_view(self, layout: Layout) -> Flags:
        """An agent without a report can be judged only if all its partners have sent one."""
        judged = layout.reported & layout.is_agent
        if self._graph is not None:
            silent = {layout.names[at] for at in np.flatnonzero(~layout.reported)}
            for id in silent & self._graph.keys():
                judged[layout.position[id]] = silent.isdisjoint([*self._graph[id], self._manager])
        return judged

    def _note_lost_links(self, layout: Layout, round: int) -> None:
        """A lost link's share is missing from the slopes of two rounds."""
        for id, degree in zip(layout.names, layout.degree.tolist(), strict=True):
            if degree < self._fewest.setdefault(id, degree):
                self._fewest[id], self._shaken[id] = degree, round + 1
