"""A market agent from its first message to its last.

Round 0 greets each partner. Every later round solves the agent's own problem, swaps offers with the
partners and an injection with the network manager, and takes the link step. The last swaps signatures.
"""

from collections.abc import Generator, Mapping
from functools import partial
from typing import Any

import numpy as np

from peerwatt.agents._market.change_gauge import make_gauge
from peerwatt.agents._market.link_step import LinkTerms
from peerwatt.agents._market.links import Links, starting_state
from peerwatt.agents._market.local import Plan
from peerwatt.agents._market.problems import local_problem
from peerwatt.agents._market.problems import preload as preload
from peerwatt.agents._market.rogues import ROGUE_MODES as ROGUE_MODES
from peerwatt.agents._market.rogues import rogue_objections as rogue_objections
from peerwatt.agents._market.settlement import Checkpoint, settle
from peerwatt.agents._market.stopping import Agreement
from peerwatt.agents._market.witness import witness_for
from peerwatt.protocol._fields import pack_floats
from peerwatt.protocol._market import (
    RUNAWAY_PRICE,
    RUNAWAY_ROUNDS,
    Close,
    Hello,
    Injection,
    NetworkAnswer,
    Offer,
    read_offer,
    terms_of,
)
from peerwatt.protocol._program import Body, Context, Drop, Exchange, Inbox, Output, Program, Reader, Step
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon, spread
from peerwatt.solvers._solution import Infeasible, SolverError


class _Leave(Exception):
    """The agent cannot go on, and settles nothing."""

    def __init__(self, status: str) -> None:
        self.status = status


def agent(context: Context) -> Program:
    if context.rogue:
        from peerwatt.agents._market.rogue_agent import RogueAgent

        return RogueAgent(context).run()
    return MarketAgent(context).run()


class MarketAgent:
    def __init__(self, context: Context) -> None:
        data = context.data
        self._context, self._terms = context, terms_of(data)
        self._agent = Agent.model_validate(data["agent"])
        self._grid = Grid.model_validate(data["grid"]) if data["grid"] else None
        self._size = self._agent.size_kw() or self._terms.power_scale
        self._gauge = make_gauge(self._terms, self._size)
        self._agreement = Agreement(data["delay"], data["longest_delay"])
        self._witness = witness_for(context, self._agreement)
        self._network = NetworkAnswer.free(self._terms.intervals)
        self._read_offer = partial(read_offer, intervals=self._terms.intervals)
        self._read_answer = partial(NetworkAnswer.read, intervals=self._terms.intervals)
        self._lost: dict[str, str] = {}
        self._round, self._runaway, self._unrest = 0, 0, np.inf

    def run(self) -> Program:
        try:
            horizon = Horizon.model_validate(self._context.data["horizon"])
            self._local = local_problem(self._agent, self._grid, horizon, self._terms, self._size)
            yield from self._greet()
            output = yield from self._trade()
        except _Leave as leave:
            output = {"status": leave.status}
        except Infeasible:
            output = {"status": "infeasible"}
        except SolverError as error:
            output = {"status": "solver_failed", "error": str(error)}
        return {**output, "rounds": self._round, "lost": self._lost, **self._witness.output()}

    def _greet(self) -> Generator[Step, Inbox, None]:
        data, terms = self._context.data, self._terms
        listed = {link["partner"]: link for link in data["links"]}
        send = {partner: Hello(link["cost"], len(listed)).body() for partner, link in listed.items()}
        expect: dict[str, Reader] = dict.fromkeys(listed, Hello.read)
        if terms.manager:
            send[terms.manager], expect[terms.manager] = {}, self._read_answer
        inbox = yield Exchange(0, send, expect, self._answerers())
        self._network = self._take_answer(inbox)
        partners = list(inbox.bodies)
        link_terms = LinkTerms.agree([listed[p] for p in partners], list(inbox.bodies.values()), len(listed))
        self._links = Links(partners, link_terms, terms, starting_state(terms, [listed[p] for p in partners]))
        yield from self._cut({**inbox.lost, **self._departed(self._network)})

    def _trade(self) -> Generator[Step, Inbox, Output]:
        while self._round < self._terms.max_rounds:
            self._round += 1
            plan = self._solve()
            inbox = yield from self._swap(plan)
            ended = self._witness.hear(inbox, self._links)
            if self._context.id in ended:
                raise _Leave(ended[self._context.id])
            answer = self._take_answer(inbox)
            closes = {partner: body for partner, body in inbox.bodies.items() if type(body) is Close}
            offers = {partner: body for partner, body in inbox.bodies.items() if type(body) is Offer}
            gone = {**inbox.lost, **self._departed(answer)}
            self._agreement.hear(offers)
            if checkpoint := self._agreed(answer, closes, gone):
                yield from self._cut(gone)
                return (yield from self._close(checkpoint))
            gone |= dict.fromkeys(closes, "closed early") | ended
            plan = self._rows_left(plan, gone)
            yield from self._cut(gone)
            self._step(plan, offers, answer, disturbed=bool(gone))
        return {"status": "round_limit", **self._describe(self._agreement.latest)}

    def _solve(self) -> Plan:
        return self._local.solve(self._links, self._network, self._gauge.accuracy * self._witness.care)

    def _swap(self, plan: Plan) -> Generator[Step, Inbox, Inbox]:
        return (yield self._offer(plan))

    def _offer(self, plan: Plan) -> Exchange:
        partners, manager, agreement = self._links.partners, self._terms.manager, self._agreement
        objections = agreement.announce()
        offers = [
            Offer(pack_floats(row), objections, agreement.rerouted) for row in np.atleast_2d(plan.marginal)
        ]
        bodies = [offer.body() for offer in self._witness.seal(self._round, offers)]
        send: dict[str, Body] = {}
        expect: dict[str, Reader] = dict.fromkeys(partners, self._read_offer)
        if manager:  # first, as its answer is the longest way round
            send[manager] = Injection(plan.injection, agreement.objecting).body()
            expect[manager] = self._read_answer
        send |= zip(partners, bodies * len(partners) if plan.marginal.ndim == 1 else bodies, strict=True)
        return self._witness.extend(Exchange(self._round, send, expect, self._answerers()))

    def _answerers(self) -> frozenset[str]:
        return frozenset([self._terms.manager] if self._terms.manager else [])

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

    def _agreed(
        self, answer: NetworkAnswer, closes: dict[str, Close], gone: Mapping[str, str]
    ) -> Checkpoint | None:
        """The manager hears every agent in each round, so where there is one, its count decides."""
        if self._terms.manager:
            return self._agreement.settled_at(self._round - 1) if answer.agreed else None
        return self._agreement.reached(self._round, closes, len(self._links.partners)) if not gone else None

    def _rows_left(self, plan: Plan, gone: Mapping[str, str]) -> Plan:
        if not gone or plan.marginal.ndim == 1:
            return plan
        kept = [partner not in gone for partner in self._links.partners]
        return Plan(plan.marginal[kept], plan.injection, plan.describe)

    def _cut(self, gone: Mapping[str, str]) -> Generator[Step, Any, None]:
        if gone:
            self._lost |= gone
            self._links.remove(gone)
            self._agreement.reroute()
            yield Drop(tuple(gone))

    def _step(
        self, plan: Plan, offers: Mapping[str, Offer], answer: NetworkAnswer, *, disturbed: bool
    ) -> None:
        links, terms = self._links, self._terms
        packed = b"".join([offers[partner].marginal for partner in links.partners])
        theirs = np.frombuffer(packed, "<f8").reshape(-1, terms.intervals)
        residuals = links.step(plan.marginal, theirs)
        self._witness.observe(plan, links, offers, theirs, residuals)
        kw, price, self._unrest = self._gauge.read(plan, links, residuals, self._network, answer)
        reshaped = self._unrest < 10 and self._local.separate_modes()
        self._witness.conclude(plan, self._network, answer, reshaped=reshaped)
        self._network = answer
        settled = (self._unrest <= 1 or self._witness.waives) and not (disturbed or reshaped)
        self._agreement.record(
            Checkpoint(
                self._round, links.partners, links.link_terms, links.agreed, plan, answer.price, settled
            )
        )
        self._context.log("round", round=self._round, primal_kw=kw, dual=price, settled=settled)
        runaway = np.abs(plan.marginal).max(initial=0) > RUNAWAY_PRICE * terms.price_scale
        self._runaway = self._runaway + 1 if runaway else 0
        if self._runaway >= RUNAWAY_ROUNDS:
            raise _Leave("runaway")

    def _close(self, checkpoint: Checkpoint) -> Generator[Step, Inbox, Output]:
        grid, intervals = self._grid, self._terms.intervals
        tariff = (spread(grid.sell_price, intervals), spread(grid.buy_price, intervals)) if grid else None
        tariffs = {
            link["partner"]: tariff if link["retail"] else None for link in self._context.data["links"]
        }
        rounds = range(self._round + 1, self._round + 4)
        signed = yield from settle(
            self._context, checkpoint, rounds, tariffs, self._read_offer, self._links.partners
        )
        described = self._describe(checkpoint)
        return {
            "status": "closed",
            **signed,
            **described,
            "alone": self._local.alone(checkpoint.network_price),
        }

    def _describe(self, checkpoint: Checkpoint | None) -> Output:
        if checkpoint is None:
            return {}
        return {
            "plan": checkpoint.plan.describe(),
            "network_price": checkpoint.network_price.tolist(),
            "marginal_price": np.atleast_2d(checkpoint.plan.marginal).mean(axis=0).tolist(),
            "unrest": self._unrest,
        }
