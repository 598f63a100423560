"""A market agent from its first message to its last.

Round 0 greets each partner. Every later round solves the agent's own problem, swaps offers with the
partners and an injection with the network manager, and takes the link step. The last swaps signatures.
"""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from peerwatt.agents._market.agreement import Agreement, Checkpoint
from peerwatt.agents._market.algorithms import penalty_rule
from peerwatt.agents._market.brief import UNABLE, AgentBrief, AgentOutput
from peerwatt.agents._market.closing import Closer
from peerwatt.agents._market.link_step import LinkTerms
from peerwatt.agents._market.links import Links, starting_state
from peerwatt.agents._market.local import local_problem
from peerwatt.agents._market.mode_turns import ModeTurns
from peerwatt.agents._market.monotonicity import MonotonicityGuard
from peerwatt.agents._market.plan import Plan
from peerwatt.agents._market.prover import Certificate, Prover
from peerwatt.agents._market.shortage import Shortage
from peerwatt.agents._market.trace import TRACE, snapshot
from peerwatt.agents._market.witness import NoWitness, Witness
from peerwatt.coordinator._market.closing import Ability
from peerwatt.coordinator._market.proof import proven_gap
from peerwatt.coordinator._market.stopping import Convergence, StoppingTest
from peerwatt.protocol._fields import pack_floats
from peerwatt.protocol._market.offers import PACKED, Offers, keyed_body, offer_reader, packed_body
from peerwatt.protocol._market.proof import ProofNews
from peerwatt.protocol._market.trading import (
    DRIFT,
    RUNAWAY_PRICE,
    RUNAWAY_ROUNDS,
    Close,
    Hello,
    Injection,
    NetworkAnswer,
    Offer,
)
from peerwatt.protocol._program import Body, Context, Drop, Exchange, Inbox, Program, Reader, Step, Work
from peerwatt.solvers._solution import Infeasible, SolverError


class _Leave(Exception):
    """The agent cannot go on, and signs no trades."""

    def __init__(self, status: str) -> None:
        self.status = status


class MarketAgent:
    def __init__(self, context: Context) -> None:
        self._context, self._brief = context, (brief := AgentBrief.model_validate(context.data))
        self._terms = brief.terms
        self._size = brief.agent.size_kw() or self._terms.power_scale
        self._stopping = StoppingTest(self._terms, self._size)
        self._agreement = Agreement(brief)
        self._closer = Closer(context, brief, self._agreement)
        self._guard = MonotonicityGuard(context, brief.terms, brief.detection)
        self._witness = Witness(context, brief, self._agreement) if brief.detection else NoWitness()
        self._network = NetworkAnswer.free(self._terms.intervals)
        self._keyed: set[str] = set()
        self._unproving: set[str] = set()
        """The partners that do not take packed offers, and those that take no part in the proof."""
        self._read_answer = partial(NetworkAnswer.read, intervals=self._terms.intervals)
        self._answerers = frozenset([self._terms.manager] if self._terms.manager else [])
        self._lost: dict[str, str] = {}
        self._trace: list[str] | None = [] if context.data.get(TRACE) else None
        self._round, self._runaway, self._ratio = 0, 0, np.inf

    def run(self) -> Program:
        brief = self._brief
        try:
            self._local = local_problem(brief.agent, brief.grid, brief.horizon, brief.terms)
            self._prover = Prover(brief, self._local)
            self._modes = ModeTurns(self._local, brief.slot, brief.terms.intervals)
            self._shortage = Shortage(brief, self._local) if brief.terms.proof and not brief.grid else None
            yield from self._greet()
            output = yield from self._trade()
        except _Leave as leave:
            output = AgentOutput(status=leave.status)
        except Infeasible:
            output = AgentOutput(status="infeasible")
        except SolverError as error:
            output = AgentOutput(status="solver_failed", error=str(error))
        output = output.changed(rounds=self._round, lost=self._lost, losses=self._closer.losses)
        return self._witness.testify(output).plain() | ({} if self._trace is None else {TRACE: self._trace})

    def _greet(self) -> Generator[Step, Inbox, None]:
        terms, listed = self._terms, {link.partner: link for link in self._brief.links}
        needed = {partner: self._brief.extensions(link) for partner, link in listed.items()}
        # With no manager each agent reads the proof itself, so all must close at the same gap or do without.
        gap = ("gap",) if terms.proof and not (terms.proof.usual or terms.manager) else ()
        offered, drift = (*gap, PACKED), self._brief.adaptive_drift
        send = {
            partner: Hello(link.cost, len(listed), self._prover.weight, (*needed[partner], *offered)).body()
            for partner, link in listed.items()
        }
        expect: dict[str, Reader] = dict.fromkeys(listed, Hello.read)
        if terms.manager:
            send[terms.manager], expect[terms.manager] = {DRIFT: True} if drift else {}, self._read_answer
        inbox = yield Exchange(0, send, expect, self._answerers)
        self._network = self._take_answer(inbox)
        partners = list(inbox.bodies)
        for partner, hello in inbox.bodies.items():
            proving = bool(terms.proof) and hello.proof_weight is not None
            if not proving:
                self._unproving.add(partner)
            if PACKED not in hello.extensions:
                self._keyed.add(partner)
            if not (proving and set(gap) <= set(hello.extensions)):
                self._agreement.closing.lacking.add(Ability.PROOF)
        link_terms = LinkTerms.agree(
            [listed[p] for p in partners], list(inbox.bodies.values()), len(listed), terms.intervals
        )
        start = starting_state(terms, [listed[p] for p in partners])
        rule = penalty_rule(terms, self._brief.penalty_rule, drift=drift and self._network.drift)
        self._links = Links(self._context.id, partners, link_terms, terms, start, rule)
        unable = [id for id, hello in inbox.bodies.items() if not set(needed[id]) <= set(hello.extensions)]
        yield from self._cut({**dict.fromkeys(unable, UNABLE), **inbox.lost, **self._departed(self._network)})

    def _trade(self) -> Generator[Step, Inbox, AgentOutput]:
        while self._round < self._terms.max_rounds or self._agreement.closing.under_way:
            self._round += 1
            plan = self._solve()
            inbox = yield from self._swap(plan)
            self._witness.take_reports(inbox)
            closes = {partner: body for partner, body in inbox.bodies.items() if type(body) is Close}
            offered = {partner: body for partner, body in inbox.bodies.items() if type(body) is Offer}
            offers = Offers(offered, self._terms.intervals)
            self._agreement.hear(offers)
            ended = self._witness.hear(inbox, offers, self._links)
            if self._context.id in ended:
                raise _Leave(ended[self._context.id])
            answer = self._take_answer(inbox)
            gone = {**inbox.lost, **self._departed(answer)}
            unsigned, count = self._closer.take(self._round, offers), len(self._links.partners)
            if checkpoint := self._closer.closes_on(self._round, answer, closes, count, calm=not gone):
                yield from self._cut(gone)
                return (yield from self._close(checkpoint))
            gone |= dict.fromkeys(closes, "closed early") | unsigned | ended
            plan = self._rows_left(plan, gone)
            yield from self._cut(gone)
            yield from self._step(plan, offers.only(self._links.partners), answer, disturbed=bool(gone))
        return self._output("round_limit", self._agreement.latest)

    def _solve(self) -> Plan:
        return self._guard.answer(
            self._round, self._local, self._links, self._network, self._stopping.accuracy
        )

    def _swap(self, plan: Plan) -> Generator[Step, Inbox, Inbox]:
        return (yield self._offer(plan))

    def _offer(self, plan: Plan) -> Exchange:
        partners, manager, agreement = self._links.partners, self._terms.manager, self._agreement
        objections, shares = agreement.announce(self._round)
        news = self._prover.news(shares, agreement.proving) if self._terms.proof else None
        if news and self._shortage:
            news = self._shortage.added_to(news, self._round)
        rows = np.atleast_2d(plan.marginal)
        promise = None if Ability.PROMISES in agreement.closing.lacking else b""
        offers = [
            Offer(pack_floats(row), objections, agreement.rerouted, news=news, promise=promise)
            for row in rows
        ]
        send: dict[str, Body] = {}
        expect = self._readers()
        if manager:  # first, as its answer is the longest way round
            send[manager] = Injection(
                plan.injection,
                agreement.objecting,
                agreement.proving,
                agreement.share if self._network.prove else None,
                self._closer.unsigned,
            ).body()
            expect[manager] = self._read_answer
        offers = self._witness.seal(self._round, offers)
        if plan.marginal.ndim == 1:
            send |= dict.fromkeys(partners, packed_body(offers[0]))
            send |= dict.fromkeys(self._keyed, keyed_body(offers[0])) if self._keyed else {}
        else:
            for partner, offer in zip(partners, offers, strict=True):
                send[partner] = (keyed_body if partner in self._keyed else packed_body)(offer)
        if promises := self._closer.promises():
            send |= {partner: {**send[partner], "promise": promises[partner]} for partner in partners}
        return self._witness.extend(Exchange(self._round, send, expect, self._answerers))

    def _readers(self) -> dict[str, Reader]:
        intervals, round = self._terms.intervals, self._round if self._brief.detection else None
        readers = dict.fromkeys(self._links.partners, offer_reader(intervals, True, round))
        if self._unproving:
            readers |= dict.fromkeys(self._unproving, offer_reader(intervals, False, round))
        return readers

    def _take_answer(self, inbox: Inbox) -> NetworkAnswer:
        """Without the manager no trade is known to be safe, so the agent falls back on the retailer."""
        manager = self._terms.manager
        if manager is None:
            return self._network
        if manager in inbox.lost:
            self._lost[manager] = inbox.lost[manager]
            raise _Leave("manager_lost")
        answer: NetworkAnswer = inbox.bodies.pop(manager)
        return answer

    def _departed(self, answer: NetworkAnswer) -> dict[str, str]:
        return {partner: "out" for partner in answer.out if partner in self._links.partners}

    def _rows_left(self, plan: Plan, gone: Mapping[str, str]) -> Plan:
        if not gone or plan.marginal.ndim == 1:
            return plan
        kept = [partner not in gone for partner in self._links.partners]
        return replace(plan, marginal=plan.marginal[kept])

    def _cut(self, gone: Mapping[str, str]) -> Generator[Step, Any, None]:
        if gone:
            self._lost |= gone
            self._links.remove(gone)
            self._keyed.difference_update(gone)
            self._unproving.difference_update(gone)
            self._prover.certificate = None
            self._agreement.reroute()
            yield Drop(tuple(gone))

    def _step(
        self, plan: Plan, offers: Offers, answer: NetworkAnswer, *, disturbed: bool
    ) -> Generator[Step, Any, None]:
        """The offers are in the order of the links."""
        links, prover, agreement = self._links, self._prover, self._agreement
        residuals = links.step(plan.marginal, offers.marginals, prover.resold(self._round, offers.news))
        self._witness.observe(offers, residuals)
        believed = self._network.believed(plan.injection)
        convergence = self._stopping.read(residuals, believed, answer.price, proving=agreement.proving)
        if agreement.proving:
            prover.step(self._round, plan, links, offers, answer.price)
        changed = yield from self._change_modes(plan, convergence)
        self._conclude(plan, convergence, answer, upset=changed or disturbed)
        self._leave_if_hopeless(plan, offers.news)

    def _conclude(self, plan: Plan, found: Convergence, answer: NetworkAnswer, *, upset: bool) -> None:
        """Keeps the round as one that the market might close on."""
        links, prover, agreement, guard = self._links, self._prover, self._agreement, self._guard
        ready = prover.ready(self._round, plan, links, found, rerouted=agreement.rerouted)
        self._witness.conclude(plan, self._network, answer, owns_up=guard.owns_up, upset=upset)
        self._network, self._ratio = answer, found.ratio
        converged = not upset and ((found.ratio <= 1 and not guard.repeats) or self._witness.waives)
        if (consents := self._closer.consents(self._round)) is not None:
            converged = consents
        where = self._round, links.partners, links.link_terms, links.agreed, plan, answer.price
        agreement.record(point := Checkpoint(*where, converged, ready and not upset, self._certificate()))
        if self._trace is not None:
            self._trace.append(snapshot(self._brief, point).packed())
        proven = {"proven_gap": proven_gap(agreement.total)} if agreement.total else {}
        residual = {"primal_kw": found.kw, "dual": found.price}
        self._context.log("round", round=self._round, **residual, settled=converged, **proven)

    def _certificate(self) -> Certificate | None:
        return self._prover.certificate

    def _signs_with(self) -> list[str]:
        return list(self._links.partners)

    def _change_modes(self, plan: Plan, found: Convergence) -> Generator[Step, Any, bool]:
        """A search is `Work`, so that the agent goes on answering its peers."""
        now = self._round, plan, found.ratio
        if changed := self._modes.due(*now) and bool((yield Work(partial(self._modes.take, *now)))):
            self._prover.certificate = None
        return changed

    def _leave_if_hopeless(self, plan: Plan, heard: Sequence[ProofNews | None]) -> None:
        highest = np.abs(plan.marginal).max(initial=0) / self._terms.price_scale
        self._runaway = self._runaway + 1 if highest > RUNAWAY_PRICE else 0
        if self._runaway >= RUNAWAY_ROUNDS or highest > RUNAWAY_PRICE**4:
            raise _Leave("runaway")
        short = self._shortage and self._shortage.is_proven(self._round, plan, heard)
        # After a lost link, the sum may lack the agents that are now further away.
        if short and not self._agreement.rerouted:
            raise Infeasible("no trades could balance the market")

    def _close(self, checkpoint: Checkpoint) -> Generator[Step, Any, AgentOutput]:
        partners = self._signs_with()
        self._trace = self._trace and self._trace[: checkpoint.round]
        reader = offer_reader(self._terms.intervals, False)
        trades, unsigned = yield from self._closer.sign(checkpoint, self._round, partners, reader)
        output = self._output("closed", checkpoint)
        alone = yield Work(partial(self._local.alone, checkpoint.network_price))
        return output.changed(trades=trades, unsigned=unsigned, alone=alone)

    def _output(self, status: str, checkpoint: Checkpoint | None) -> AgentOutput:
        if checkpoint is None:
            return AgentOutput(status=status)
        marginal = checkpoint.plan.mean_marginal
        return AgentOutput(
            status=status,
            rounds=self._round,
            plan=checkpoint.plan.describe(),
            network_price=checkpoint.network_price.tolist(),
            marginal_price=marginal.tolist(),
            unrest=self._ratio,
        ).signed(self._context.notary, checkpoint.share, marginal)
