"""The market's network manager: it hears each agent's injection, and answers with prices in the same round.

It is told where each agent is wired and what it injects when idle, and goes on counting that injection for
an agent that has left the market.
"""

from collections import deque
from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import Protocol

import numpy as np

from peerwatt.coordinator._market.closing import Ability, Closing, Event, State
from peerwatt.coordinator._market.proof import added, proven_gap, rounds_to_skip
from peerwatt.netmanager._market.block import AdmmBlock, Projection
from peerwatt.netmanager._market.brief import ManagerBrief, ManagerOutput
from peerwatt.netmanager._market.closing import Complaints, ManagerCheckpoint
from peerwatt.netmanager._market.prices import BusPrices
from peerwatt.netmanager._market.projection import LinearProjection
from peerwatt.netmanager._market.search import searches
from peerwatt.netmanager._market.witness import ManagerWitness
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.protocol._market.proof import Share
from peerwatt.protocol._market.trading import DRIFT, RUNAWAY_PRICE, RUNAWAY_ROUNDS, Injection, NetworkAnswer
from peerwatt.protocol._program import Context, Drop, Exchange, Flags, Floats, Inbox, Program, Step
from peerwatt.schema._values import spread


class Pricing(Protocol):
    """Arrays are [agents, intervals, 2]. An agent that is not `active` is counted as it is, and not moved."""

    price: Floats
    penalty: Floats
    target: Floats

    @property
    def searching(self) -> bool:
        """Whether the prices are a search for a better schedule, and so prove nothing."""

    def step(self, injections: Floats, active: Flags) -> None: ...

    def bus_prices(self) -> BusPrices:
        """Of the last step, at all of the feeder's points."""

    def holds(self, injections: Floats) -> bool:
        """Whether the limits hold in AC for the injections of the last step."""

    def at_rest(self, injections: Floats) -> bool:
        """Whether the prices would stay as they are for those injections."""

    def regret(self) -> Callable[[Floats], float]:
        """How much less an hour some injections earn the feeder, at the present prices, than its best."""

    def inexact(self) -> list[int]:
        """The intervals in which the method rests on a relaxation that is not exact."""


def pricing(brief: ManagerBrief) -> Pricing:
    terms, feeder = brief.terms, brief.feeder
    bus = np.array([feeder.point(agent.bus, agent.phase) for agent in brief.agents])
    if feeder.model == "dual_ascent":
        from peerwatt.netmanager._market.dual_ascent import DualAscent

        return DualAscent(feeder, terms, bus)
    projection: Projection
    if feeder.model == "conic":
        from peerwatt.netmanager._market.conic import ConicProjection  # It imports cvxpy.

        projection = ConicProjection(
            feeder, spread(feeder.loss_price or 0.0, terms.intervals), terms, len(bus)
        )
    else:
        projection = LinearProjection(feeder, terms.intervals, bus, searches(terms))
    block = AdmmBlock(projection, terms, bus)
    if terms.warm:
        agents, free = brief.agents, np.zeros((terms.intervals, 2))
        targets = np.array([agent.target or agent.idle for agent in agents])
        block.resume(targets, np.array([agent.price or free for agent in agents]))
    return block


def run(context: Context) -> Program:
    return NetworkManager(context).run()


class NetworkManager:
    def __init__(self, context: Context) -> None:
        self._context, self._brief = context, (brief := ManagerBrief.model_validate(context.data))
        self._terms = brief.terms
        self._row = {agent.id: row for row, agent in enumerate(brief.agents)}
        self._idle = np.array([agent.idle for agent in brief.agents])
        self._injections = self._idle.copy()
        self._active = np.ones(len(self._row), dtype=bool)
        self._out: dict[str, str] = {}
        self._round = self._runaway = self._prove_from = 0
        self._regrets: deque[Callable[[Floats], float]] = deque(maxlen=2)
        """At the prices of the proof that the agents hold, and of the one that they are working on."""
        self._witness = ManagerWitness(context, brief)
        self._closing, self._complaints = Closing(brief.terms), Complaints(brief)
        self._no_promises: set[str] = set()
        self._proposed: ManagerCheckpoint

    def run(self) -> Program:
        try:
            self._block = pricing(self._brief)
            status = yield from self._serve()
        except PowerFlowError:
            output = ManagerOutput(status="runaway", rounds=self._round, out=self._out)
        else:
            last = self._proposed if self._closing.state is not State.TRADING else self._checkpoint()
            prices = {name: part.tolist() for name, part in vars(last.prices).items()}
            output = ManagerOutput(
                status=status, rounds=self._round, out=self._out, prices=prices, inexact=last.inexact
            )
            if self._brief.absent is not None:
                output = output.changed(
                    injections=dict(zip(self._row, last.injections.tolist(), strict=True))
                )
            output = output.signed(self._context.notary, last.share, last.prices.columns)
        return self._witness.testify(output).plain()

    def _serve(self) -> Generator[Step, Inbox, str]:
        self._count_out(dict.fromkeys(self._brief.absent or (), "absent"))
        inbox = yield Exchange(0, expect=dict.fromkeys(self._present(), dict))
        self._count_out(inbox.lost)
        yield self._answer(inbox.lost, drift=all(body.get(DRIFT) is True for body in inbox.bodies.values()))
        reader = partial(Injection.read, intervals=self._terms.intervals)
        while (self._round < self._terms.max_rounds or self._closing.under_way) and self._active.any():
            self._round += 1
            inbox = yield self._witness.extend(
                Exchange(self._round, {}, dict.fromkeys(self._present(), reader))
            )
            verdict = self._witness.hear(inbox)
            gone = inbox.lost | {id: why for id, why in verdict.out.items() if id in inbox.bodies}
            if complained := self._complaints.hear(inbox.bodies):
                gone = (
                    dict.fromkeys(filter(self._complaints.by_all_partners, inbox.bodies), "unsigned") | gone
                )
            if self._closes(inbox.bodies, disturbed=bool(gone or verdict.acts or complained)):
                yield self._answer({})
                return "closed"
            self._count_out(gone)
            if gone:
                yield Drop(tuple(gone))
            self._step({agent: body for agent, body in inbox.bodies.items() if agent not in gone})
            if self._runaway >= RUNAWAY_ROUNDS:
                return "runaway"
            yield self._answer(gone)
        return "round_limit" if self._active.any() else "deserted"

    def _closes(self, bodies: Mapping[str, Injection], *, disturbed: bool) -> bool:
        if self._round == 1:
            self._no_promises = {id for id, body in bodies.items() if body.unsigned is None}
        closing = self._closing
        closing.lacking = set() if self._no_promises.isdisjoint(bodies) else {Ability.PROMISES}
        if not all(body.proving for body in bodies.values()):
            closing.lacking.add(Ability.PROOF)
        agreed = self._all_agree(bodies, steady=self._round > 1 and not disturbed)
        if disturbed:
            closing.on(Event.VOIDED)
        elif closing.under_way:
            closing.on(Event.PROMISED if closing.state is State.PROMISING else Event.CONFIRMED)
        elif agreed and self._block.holds(self._injections):
            self._proposed = self._checkpoint()
            closing.on(Event.AGREED if Ability.PROMISES in closing.lacking else Event.PROPOSED)
        return closing.state is State.CLOSED

    def _checkpoint(self) -> ManagerCheckpoint:
        block = self._block
        return ManagerCheckpoint(block.bus_prices(), self._share(), block.inexact(), self._injections.copy())

    def _all_agree(self, bodies: Mapping[str, Injection], *, steady: bool) -> bool:
        """To closing on the round before, which these bodies tell of."""
        converged = steady and not any(body.objects for body in bodies.values())
        # Where a limit binds, stores may stir for ever at the edge of the tolerances.
        self._closing.count(converged and self._block.at_rest(self._injections), add_up=steady)
        given, shares = [body.share for body in bodies.values() if body.share], None
        if steady and len(given) == len(bodies) and (own := self._share()):
            shares = [own, *given]
            if not self._closing.under_way:
                self._context.log("proof", round=self._round - 1, proven_gap=proven_gap(added(shares)))
        proof = self._terms.proof
        # Once converged, the market may soon close without a proof, so no chance of one is to be missed.
        if converged or proof is None or proof.overdue(self._round):
            self._prove_from = self._round
        elif self._round > self._prove_from:
            ready, total = len(given) / max(len(bodies), 1), added(shares) if shares else None
            self._prove_from = self._round + rounds_to_skip(ready, total, proof.gap)
        return self._closing.all_agree(shares, self._round - 1)

    def _share(self) -> Share | None:
        """Injections just past a limit earn more than the best, and that is as much in doubt."""
        if not self._terms.proof or len(self._regrets) < 2:
            return None
        regret = self._terms.proof.hours * self._regrets[0](self._injections)
        return Share(abs(regret), gain=-regret)

    def _present(self) -> list[str]:
        return [agent for agent in self._row if agent not in self._out]

    def _count_out(self, agents: Mapping[str, str]) -> None:
        for agent, cause in agents.items():
            row = self._row[agent]
            self._out[agent], self._active[row], self._injections[row] = cause, False, self._idle[row]

    def _step(self, bodies: Mapping[str, Injection]) -> None:
        self._injections = self._injections.copy()
        for agent, body in bodies.items():
            self._injections[self._row[agent]] = body.injection
        asked = NetworkAnswer(self._block.price, self._block.penalty, self._block.target)
        self._witness.observe(self._injections, bodies, asked)
        self._block.step(self._injections, self._active)
        if self._block.searching:
            self._regrets.clear()
        elif self._terms.proof and not (self._round - 1) % self._terms.proof.cycle:
            self._regrets.append(self._block.regret())
        highest = float(np.abs(self._block.price).max())
        self._runaway = self._runaway + 1 if highest > RUNAWAY_PRICE * self._terms.price_scale else 0
        distance = float(np.abs(self._injections - self._block.target).max())
        self._context.log("network", round=self._round, off_target_kw=distance, highest_price=highest)

    def _answer(self, gone: Mapping[str, str], *, drift: bool = False) -> Exchange:
        block, state = self._block, self._closing.state
        news = state is State.CLOSED, tuple(gone), state is State.PROMISING, self._round >= self._prove_from
        rows = ((agent, self._row[agent]) for agent in self._present())
        answers = {
            agent: NetworkAnswer(block.price[row], block.penalty[row], block.target[row], *news, drift).body()
            for agent, row in rows
        }
        return Exchange(self._round, answers)
