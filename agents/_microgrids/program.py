"""The program of a microgrid or the operator. Nobody coordinates them.

Each round a party solves its own problem and sends each neighbour its copy of their tie-line's values.
Objections to committing and to stopping spread with those bodies. A tie-line is final once both its ends
sign in the same round, so parties that stop at different rounds, after a fault, still never disagree.
"""

from collections.abc import Generator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from peerwatt.agents._microgrids.brief import FINAL, Brief, Ending, P, PartyDecision, PartyOutput
from peerwatt.agents._microgrids.cascade import TieCascade
from peerwatt.agents._microgrids.diagnose import diagnose
from peerwatt.agents._microgrids.link import TieLink
from peerwatt.agents._microgrids.planner import Surplus
from peerwatt.agents._microgrids.rogue import ROGUE_MODES, RogueParty, rogue_objections
from peerwatt.agents._microgrids.stages import Stages
from peerwatt.agents._microgrids.trials import Search
from peerwatt.coordinator._agreement import Objections
from peerwatt.protocol._microgrids.messages import News, Trials
from peerwatt.protocol._program import Body, Context, Drop, Exchange, Output, Program, Step, Work
from peerwatt.solvers._solution import Infeasible, SolverError

__all__ = ["ROGUE_MODES", "rogue_objections", "run"]

_Steps: TypeAlias = Generator[Step, Any, None]

_NEAR = 1e-2
"""The mismatch, as a share of the rating, at which it commits. Lower is slower, at better prices."""
_ROUGH, _FITTING = 3e-3, 2e-2
"""The same for ending a trial, and for believing that its commitments fit together."""
_LOSSES = {
    "silent": "gave no sign of life",
    "stalled": "held up a round",
    "garbage": "sent only malformed messages",
    "gone": "ended the link",
}


class _Deadlock(Exception):
    """No values of a tie-line suit both its ends."""


def run(context: Context) -> Program:
    return _Party(context).run()


class _Party:
    _stages: Stages
    _search: Search

    def __init__(self, context: Context) -> None:
        self._context = context
        self._brief = brief = Brief.model_validate(context.data)
        self._links = {tie.peer: TieLink(context, brief, tie) for tie in brief.ties}
        self._rogue = RogueParty(context, brief)
        self._to_commit, self._to_tally, self._to_sign = Objections(), Objections(), Objections()
        self._no_trials = False
        self._round = self._cuts = 0
        self._decisions: list[PartyDecision] = []

    def run(self) -> Program:
        try:
            yield from self._plan()
            while self._open or not self._converged():
                if self._round == self._brief.cascade.max_rounds:
                    return self._output(
                        "not_converged", self._unfinished(), scheduled=self._stages.solves > 0
                    )
                self._round += 1
                yield from self._play_round()
        except (_Deadlock, SolverError) as error:
            yield Drop(tuple(self._open))
            status, reason = yield from self._explain(error)
            self._decide("withdraw", [self._context.id], reason, {})
            return self._output(status, reason, scheduled=False)
        yield Work(partial(self._search.bound, FINAL, self._cascades))
        return self._output("converged", "", scheduled=True)

    @property
    def _open(self) -> dict[str, TieLink]:
        return {peer: link for peer, link in self._links.items() if link.state == "open"}

    def _plan(self) -> _Steps:
        closed = [peer for peer, link in self._links.items() if link.state != "cut"]
        self._stages = yield Work(partial(Stages, self._brief.with_peers(closed)))
        self._search, self._to_tally = Search(self._stages, self._cuts), Objections()

    @property
    def _cascades(self) -> list[TieCascade]:
        return [self._links[tie.peer].cascade for tie in self._stages.brief.ties]

    def _near(self, tolerance: float = _NEAR) -> bool:
        tolerance = max(tolerance, self._brief.cascade.tolerance)
        return all(link.cascade.roughly_within(tolerance) for link in self._open.values())

    def _converged(self) -> bool:
        stages, tolerance = self._stages, self._brief.cascade.tolerance
        if not (stages.committed and stages.steady and (self._search.over or self._no_trials)):
            return False
        return all(
            link.within(tolerance)
            if link.state == "open"
            else np.abs(offer - link.cascade.agreed).max() <= tolerance
            for link, offer in ((self._links[peer], offer) for peer, offer in stages.offers.items())
        )

    def _play_round(self) -> _Steps:
        reach = self._brief.reach
        all_near, all_converged = self._to_commit.none_to(reach - 1), self._to_sign.none_to(reach - 1)
        trials = yield from self._conduct_trials()
        ready = self._stages.committed or self._stages.on_trial or (self._stages.steady and self._near())
        objections = (
            self._to_commit.begin_round(not ready, reach),
            self._to_sign.begin_round(not self._converged(), reach),
        )

        yield from self._exchange({}, [peer for peer, link in self._open.items() if link.follows])
        closing = all_converged and self._converged()
        if not closing:
            yield from self._solve(all_near)
        bodies = self._bodies(
            News(*objections, self._cuts, replace(trials, tallies=self._search.tallies.news())), closing
        )
        yield from self._exchange(bodies, [peer for peer, link in self._open.items() if not link.follows])

        for peer, link in self._open.items():
            if verdict := link.end_round(self._round):
                yield from self._cut(peer, *verdict, blamed=True)
            elif link.cascade.deadlocked and not (self._stages.committed or self._stages.on_trial):
                raise _Deadlock(
                    f"{self._name(link)} cannot suit both parties: {link.cascade.describe_mismatch()}"
                )
        self._log_round()

    def _conduct_trials(self) -> Generator[Step, Any, Trials]:
        search, reach, resume = self._search, self._brief.reach, 0
        if search.due == self._round:
            resume = search.move_on(self._round)
        elif self._to_tally.none_to(reach - 1) and not (search.over or search.due):
            for link in self._open.values():
                link.keep(self._round)
            yield Work(partial(search.tally, self._round, self._cascades, fits=self._near(_FITTING)))
        near = self._near(_ROUGH) and all(link.current for link in self._open.values())
        # One that has ended the trials must not hold up others who, misled, go on.
        ready = (search.over or search.has_tried(near=near)) and not self._no_trials
        return Trials(self._to_tally.begin_round(not ready, reach), (), resume, self._no_trials)

    def _solve(self, all_near: bool) -> _Steps:
        stages, near = self._stages, self._near()
        commit = stages.wants_commitment(all_near, near)
        pulls = [self._links[tie.peer].pull() for tie in stages.brief.ties]
        yield Work(partial(stages.solve, pulls, commit=commit, near=near))
        if commit:
            stages.on_trial = not (self._no_trials or self._search.over)
            reason = "fixed its generators' states at the prices reached"
            self._decide("commit", [self._context.id], reason, {})

    def _bodies(self, news: News, closing: bool) -> dict[str, Body]:
        bodies, offers = {}, self._stages.offers
        for peer, link in self._open.items():
            if closing:
                bodies[peer] = link.close(news).body()
            else:
                values = self._rogue.distort(self._round, link.tie, offers[peer])
                bodies[peer] = link.offer(self._round, news, values, self._stages.changed).body()
        return bodies

    def _exchange(self, bodies: Mapping[str, Body], awaited: list[str]) -> _Steps:
        if not bodies and not awaited:
            return
        readers = {peer: self._links[peer].reader(self._round) for peer in awaited}
        in_turn = frozenset(peer for peer in awaited if self._links[peer].in_turn)
        inbox = yield Exchange(self._round, bodies, readers, in_turn)
        for peer, message in inbox.bodies.items():
            self._links[peer].heard = message
            self._to_commit.hear(message.news.unready_to_commit)
            self._to_sign.hear(message.news.unready_to_sign)
            if message.news.cuts > self._cuts:
                self._cuts = message.news.cuts
                self._stages.relax()
                self._search, self._to_tally = Search(self._stages, self._cuts), Objections()
            if trials := message.news.trials:
                self._to_tally.hear(trials.unready_to_tally)
                self._search.tallies.hear(trials.tallies)
            self._no_trials |= trials is None or trials.off
            self._stages.on_trial &= not self._no_trials
        for peer, cause in inbox.lost.items():
            yield from self._cut(peer, _LOSSES[cause], {"cause": cause}, blamed=False)

    def _cut(self, peer: str, reason: str, evidence: dict[str, object], *, blamed: bool) -> _Steps:
        """Opens the tie-line. Everybody who is still connected starts again from the relaxed stage."""
        self._links[peer].state = "cut"
        self._cuts += 1
        evidence = evidence | {"blamed": peer} if blamed else evidence
        self._decide("cut", [self._context.id, peer], f"{peer} {reason}", evidence)
        yield Drop((peer,))
        yield from self._plan()

    def _explain(self, error: Exception) -> Generator[Step, Any, tuple[Ending, str]]:
        name, brief = self._context.id, self._stages.brief
        if lost := [peer for peer, link in self._links.items() if link.state == "cut"]:
            name += f", cut off from {' and '.join(lost)},"
        if isinstance(error, _Deadlock):
            return "infeasible", str(error)
        if isinstance(error, Surplus):
            return "infeasible", f"{name} {error}"
        if isinstance(error, Infeasible):
            return "infeasible", f"{name} {(yield Work(partial(diagnose, brief)))}"
        return "not_converged", f"{name} could not solve its problem: {error}"

    def _unfinished(self) -> str:
        start = f"no agreement within {self._round} rounds"
        links = [link for link in self._open.values() if link.cascade.updates]
        if not links:
            return start
        link = max(links, key=lambda link: link.cascade.worst)
        return f"{start} on {self._name(link)}: {link.cascade.describe_mismatch()}"

    @staticmethod
    def _name(link: TieLink) -> str:
        return "the tie-line from {} to {}".format(*link.tie.line.ends)

    def _decide(self, action: str, parties: list[str], reason: str, evidence: dict[str, object]) -> None:
        decision = PartyDecision(
            round=self._round, action=action, parties=parties, reason=reason, evidence=evidence
        )
        self._decisions.append(decision)
        self._context.log("decision", **decision.plain())

    def _log_round(self) -> None:
        cascades = [
            link.cascade for link in self._links.values() if link.state != "cut" and link.cascade.updates
        ]
        self._context.log(
            "round",
            round=self._round,
            stage="trial"
            if self._stages.on_trial and self._search.bounds
            else "polish"
            if self._stages.committed
            else "relax",
            primal_kw=self._brief.base_kva
            * max((float(np.abs(c.mismatch[P]).max()) for c in cascades), default=0.0),
            mismatch_pu=max((cascade.worst for cascade in cascades), default=0.0),
            dual=max((cascade.price_gap for cascade in cascades), default=0.0),
        )

    def _output(self, status: Ending, reason: str, *, scheduled: bool) -> Output:
        worst = max((link.cascade.worst for link in self._open.values() if link.cascade.updates), default=0.0)
        return PartyOutput(
            status=status,
            reason=reason,
            rounds=self._round,
            mismatch_pu=worst,
            bounds={str(round): bound for round, bound in self._search.bounds.items()},
            decisions=self._decisions,
            ties={peer: link.record() for peer, link in self._links.items()},
            schedule=self._stages.schedule() if scheduled else None,
        ).plain()
