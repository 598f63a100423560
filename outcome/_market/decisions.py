"""The participants' own outputs, and what the detection decided according to them and to the links lost."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from peerwatt.agents._market.brief import AgentOutput
from peerwatt.coordinator._market.evidence import SEEN_AT_FIRST_HAND
from peerwatt.coordinator._market.rules import Loss, Ruling, Testimony
from peerwatt.netmanager._market.brief import ManagerOutput
from peerwatt.outcome._market.evidence import EVIDENCE, is_supported
from peerwatt.outcome._scheme import Outcome, outputs_as
from peerwatt.protocol._market.reports import SignedBytes, sighting
from peerwatt.protocol._record import RunRecord
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID, MarketScenario

_FOR_CAUSE = ("cut", "stalled", "garbage", "absurd", "unsigned")

_BREACHES = {
    "garbage": "kept sending malformed frames",
    "stalled": "stayed alive but did not deliver within the round limit",
    "absurd": "sent or traded amounts beyond all reason",
    "unsigned": "did not sign the trade that had been agreed",
}
_HEADLINES = 6
_UNWATCHED = "The agents lost the supervisor, so nobody looked for misbehaviour from then on."
_DONE = {"alarm": "alarm for", "cut": "cut the link between", "exclude": "excluded", "expel": "expelled"}
"""In the order in which one round's decisions are listed."""


class Outputs:
    """Those who never finished are missing."""

    def __init__(self, scenario: MarketScenario, record: RunRecord) -> None:
        self.scenario = scenario
        self.agents = outputs_as(AgentOutput, record, (agent.id for agent in scenario.agent))
        self.agents = {id: self._without_void_promises(id) for id in self.agents}
        managers = outputs_as(ManagerOutput, record, [MANAGER_ID])
        self.manager = managers.get(MANAGER_ID)
        self.all: dict[str, Testimony] = {
            **self.agents,
            **managers,
            **outputs_as(Testimony, record, [SUPERVISOR_ID]),
        }
        self.rounds = max(
            [
                0,
                *(output.rounds for output in self.agents.values()),
                self.manager.rounds if self.manager else 0,
            ]
        )
        judged = [ruling for output in self.all.values() for ruling in output.decisions]
        self.judged = [
            self._without_blame_unless_proven(one, record) for one in (*judged, *self._sightings())
        ]
        self.rulings = [*self.judged, *self._stranded()]

    def _without_void_promises(self, id: str) -> AgentOutput:
        """One that is cut off may close on its promises, while its partners carry on without it."""
        own = self.agents[id]
        void = [
            partner
            for partner, trade in own.trades.items()
            if trade.promised and id in self.lost_by(partner) and id not in self.agents[partner].trades
        ]
        unsigned = [*own.unsigned, *(partner for partner in void if any(own.trades[partner].kw))]
        trades = {partner: trade for partner, trade in own.trades.items() if partner not in void}
        return own.changed(trades=trades, unsigned=unsigned)

    def _without_blame_unless_proven(self, ruling: Ruling, record: RunRecord) -> Ruling:
        """A judge may itself be a rogue."""
        if ruling.action != "expel" or is_supported(ruling, self.scenario, record.run_id, record.verify_keys):
            return ruling
        return ruling.changed(action="exclude", proof=[])

    def _sightings(self) -> Iterator[Ruling]:
        for loss in self.manager.losses if self.manager and self.scenario.detection.mode == "act" else ():
            if loss.cause in SEEN_AT_FIRST_HAND:
                signed = SignedBytes(
                    MANAGER_ID, sighting(loss.peer, loss.cause), bytes.fromhex(loss.signature)
                )
                yield _breach("expel", [loss.peer], loss.cause, {MANAGER_ID: loss}).changed(
                    proof=[signed.plain()]
                )

    def lost_by(self, id: str) -> Mapping[str, str]:
        return self.agents[id].lost if id in self.agents else {}

    def _stranded(self) -> Iterator[Ruling]:
        """Agents that were cut off and never settled do not undo what the others have cleared.

        They are excluded if each lost a link for cause. It takes a majority that closed, and a retailer to
        fall back on. With a manager, all close or none.
        """
        if self.scenario.managed_feeder or not self.scenario.grid:
            return
        closed = [id for id, output in self.agents.items() if output.status == "closed"]
        lost = {
            id: {one: why for one in closed if (why := self.lost_by(one).get(id))}
            for id, output in self.agents.items()
            if output.status == "round_limit"
        }
        cut_off = {id: why for id, why in lost.items() if {"expelled", "excluded"}.isdisjoint(why.values())}
        if len(cut_off) >= len(closed) or any(
            set(why.values()).isdisjoint(_FOR_CAUSE) for why in cut_off.values()
        ):
            return
        for id, causes in cut_off.items():
            yield Ruling(
                round=self.agents[id].rounds,
                action="exclude",
                parties=[id],
                test="stranded",
                reason=f"{id} was cut off from the agents that closed, "
                "and had not settled by the round limit",
                evidence={"lost_by": causes},
                judge=next(iter(causes)),
            )


def is_well_formed(testimony: Testimony, participants: Collection[str]) -> bool:
    """Whether its decisions and losses are of known kinds, and about participants."""
    rulings, losses = testimony.decisions, testimony.losses
    named = {*(id for one in rulings for id in one.parties), *(one.peer for one in losses)}
    return (
        named.issubset(participants)
        and all(one.action in _DONE and len(one.parties) >= 1 + (one.action == "cut") for one in rulings)
        and all(one.cause in _BREACHES for one in losses)
    )


def shut_out(outputs: Outputs) -> dict[str, str]:
    """The agents that a verdict has really put out of the market, each "expelled" or "excluded"."""
    if outputs.scenario.detection.mode != "act":
        return {}
    named: dict[str, str] = {}
    for output in outputs.agents.values():
        named |= {id: "excluded" for id, why in output.lost.items() if why in ("expelled", "excluded")}
    for ruling in outputs.rulings:
        if ruling.action in ("expel", "exclude") and named.get(ruling.parties[0]) != "expelled":
            named[ruling.parties[0]] = "expelled" if ruling.action == "expel" else "excluded"
    if manager := outputs.manager:
        return {id: why for id, why in named.items() if id in manager.out}
    # A verdict may have come after the close, or have reached only some of the agent's partners.
    dealt_with = {partner for output in outputs.agents.values() for partner in output.trades}
    return {id: why for id, why in named.items() if id not in dealt_with}


def with_decisions(outcome: Outcome, outputs: Outputs) -> Outcome:
    """The signed statements behind the decisions are long, so they get a file of their own."""
    found = _decisions(outputs, outcome.expelled, outcome.absent)
    proofs = [{"decision": at, "statements": one.proof} for at, (one, _) in enumerate(found) if one.proof]
    entries = [{**one.model_dump(exclude={"proof"}), "applied": applied} for one, applied in found]
    evidence = {EVIDENCE: {"format_version": 1, "proofs": proofs}} if proofs else {}
    return replace(
        outcome,
        details={**outcome.details, "decisions": entries},
        warnings=[*outcome.warnings, *[_UNWATCHED] * (SUPERVISOR_ID in outcome.absent)],
        headlines=[*decision_headlines(entries), *outcome.headlines],
        documents={**outcome.documents, **evidence},
    )


def _decisions(
    outputs: Outputs, expelled: Collection[str], absent: Collection[str]
) -> list[tuple[Ruling, bool]]:
    """In order, and each once though several judges may have reached it, with whether it was applied."""
    found: dict[Hashable, tuple[Ruling, bool]] = {}
    rulings = [*outputs.rulings, *_breaches(outputs, expelled, absent)]
    for ruling in sorted(rulings, key=lambda ruling: (ruling.round, list(_DONE).index(ruling.action))):
        action, parties = ruling.action, ruling.parties
        if action == "cut":
            applied = parties[1] in outputs.lost_by(parties[0]) or parties[0] in outputs.lost_by(parties[1])
        else:
            applied = action == "alarm" or parties[0] in (*expelled, *absent)
        applied &= outputs.scenario.detection.mode == "act" or ruling.test in (
            "garbage",
            "stalled",
            "unsigned",
        )
        if action == "exclude" and parties[0] in expelled:
            continue
        key = (action, frozenset(parties), ruling.round if action == "alarm" else None)
        found.setdefault(key, (ruling, applied))
    return list(found.values())


def decision_headlines(entries: Sequence[Mapping[str, Any]]) -> list[str]:
    """From the summary's `decisions`."""
    lines = [
        f"Round {one['round']}: {'' if one['applied'] else 'would have '}{_DONE[one['action']]} "
        f"{' and '.join(one['parties'])}: {one['reason']}"
        for one in entries[:_HEADLINES]
    ]
    more = len(entries) - _HEADLINES
    return lines + [f"{more} more decisions are in summary.json"] * (more > 0)


def _breaches(outputs: Outputs, expelled: Collection[str], absent: Collection[str]) -> Iterator[Ruling]:
    """Links dropped on the spot. Nobody can check why, so that brings no blame."""
    seen: defaultdict[tuple[str, str], dict[str, Loss]] = defaultdict(dict)
    for observer, output in outputs.all.items():
        for loss in output.losses:
            if loss.peer not in (MANAGER_ID, SUPERVISOR_ID):
                seen[loss.peer, loss.cause][observer] = loss
    for (id, cause), observers in seen.items():
        if id in absent:
            yield _breach("exclude", [id], cause, observers)
        elif id not in expelled or MANAGER_ID not in observers:
            links = {observer: loss for observer, loss in observers.items() if observer != MANAGER_ID}
            yield from (_breach("cut", [id, one], cause, {one: loss}) for one, loss in links.items())


def _breach(action: str, parties: list[str], cause: str, observers: dict[str, Loss]) -> Ruling:
    judge = MANAGER_ID if MANAGER_ID in observers else next(iter(observers))
    others = f" and {len(observers) - 1} more" if len(observers) > 1 else ""
    return Ruling(
        round=min(loss.round for loss in observers.values()),
        action=action,
        parties=parties,
        test=cause,
        reason=f"{parties[0]} {_BREACHES[cause]}, according to {judge}{others}",
        evidence={
            "seen_by": {
                id: loss.model_dump(exclude={"peer", "cause", "signature"}) for id, loss in observers.items()
            }
        },
        judge=judge,
    )
