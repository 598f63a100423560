"""A market agent under `--fault rogue:...`. It has a valid key, and only its messages betray it."""

import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from urllib.parse import unquote

import numpy as np

from peerwatt.agents._market.agent import MarketAgent
from peerwatt.agents._market.link_step import LinkState
from peerwatt.agents._market.plan import Plan
from peerwatt.agents._market.prover import Certificate
from peerwatt.agents._market.rogues import (
    FalseReport,
    FalseShare,
    Garbage,
    Latecomer,
    Refuser,
    Staller,
    Turn,
    rogue_class,
)
from peerwatt.coordinator._market.stopping import ROGUE, allowed_kw
from peerwatt.protocol._market import columns as column
from peerwatt.protocol._market.proof import Share
from peerwatt.protocol._market.reports import LinkReport
from peerwatt.protocol._program import Context, Exchange, Floats, Inbox, Raw, RogueOrder, Stall, Step

_ALIBI = 1e3
"""The slope that accomplices claim on the link between them."""
_PATIENT = 5
"""The rounds that a latecomer waits once converged. More find the rest ready, but look like stalling."""


class _Attack:
    def __init__(self, order: RogueOrder, random: np.random.Generator) -> None:
        kind, given = rogue_class(order.mode), order.options
        self.rogue = kind(
            {name: float(given.get(name, usual)) for name, usual in kind.defaults.items()}, random
        )
        self.order, self.first, self.until = order, max(order.round, 1), float(given.get("until", math.inf))
        self.lurks = isinstance(self.rogue, Latecomer)
        self.books = given.get("books", "honest" if self.lurks else "open")
        self.accomplice = unquote(given.get("with", ""))

    def aims_at(self, peer: str) -> bool:
        return peer in self.order.targets or not self.order.targets


@dataclass(frozen=True)
class _Inflated(Certificate):
    true: Certificate
    factor: float

    def share(self, plan: Plan, state: LinkState) -> Share | None:
        share = self.true.share(plan, state)
        return share and Share(0.0, 0.0, max(share.gain, self.factor * share.gain), self.factor * share.money)


class RogueAgent(MarketAgent):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._random = np.random.default_rng(context.seed)
        self._attacks = [_Attack(order, self._random) for order in context.rogue]
        self._typical_kw = self._terms.power_scale / max(len(self._brief.links), 1)
        self._witness.tamper = self._tamper
        self._converged_rounds = 0

    def _active(self) -> list[_Attack]:
        return [one for one in self._attacks if one.first <= self._round <= one.until and not one.lurks]

    def _lurk(self) -> None:
        for attack in self._attacks:
            if attack.lurks and attack.first <= self._round:
                self._converged_rounds = self._converged_rounds + 1 if self._ratio <= 1 else 0
                cycle = self._terms.proof.cycle if self._terms.proof and not self._terms.manager else 1
                if self._converged_rounds > _PATIENT and not (self._round - 1) % cycle:
                    attack.lurks, attack.first = False, self._round
                else:
                    self._agreement.veto(self._round)

    def _turns(self) -> Iterator[tuple[_Attack, Turn, list[int]]]:
        links = self._links
        for attack in self._active():
            rows = [row for row, partner in enumerate(links.partners) if attack.aims_at(partner)]
            softness = (1 / links.penalty[rows]).mean(axis=0) if rows else np.ones(self._terms.intervals)
            targets, age = tuple(links.partners[row] for row in rows), self._round - attack.first
            if age == 0:
                self._context.log("fault", kind="rogue", round=self._round, mode=attack.order.mode)
            turn = Turn(self._round, age, targets, links.state.trade[rows], self._typical_kw, 1 / softness)
            yield attack, turn, rows

    def _solve(self) -> Plan:
        """Returns the plan that it books. What it sends is left in `_sent`."""
        self._lurk()
        turns, links = list(self._turns()), self._links
        self._sent = plan = self._solve_marked_up(turns)
        if not turns:
            return plan
        true = np.broadcast_to(plan.marginal, links.state.trade.shape)
        sent, booked, told, booked_injection = true.copy(), true.copy(), plan.injection, plan.injection
        for attack, turn, rows in turns:
            if rows:
                sent[rows] = attack.rogue.offer(turn, sent[rows])
            told = attack.rogue.injection(turn, told.copy())
            if attack.books != "honest":
                booked[rows], booked_injection = sent[rows], told
            if attack.rogue.objects(turn) and not attack.order.targets:
                self._agreement.veto(self._round)
        # It does not agree to trades that its devices cannot deliver.
        short = np.abs(((booked - true) / links.penalty).sum(axis=0)).max()
        if short > allowed_kw(self._terms, self._size, ROGUE):
            self._agreement.veto(self._round)
        if not links.partners:
            sent = booked = plan.marginal
        self._sent = replace(plan, marginal=sent, injection=told)
        return replace(plan, marginal=booked, injection=booked_injection)

    def _solve_marked_up(self, turns: list[tuple[_Attack, Turn, list[int]]]) -> Plan:
        links, state = self._links, self._links.state
        markup = np.zeros_like(state.trade)
        for attack, turn, rows in turns:
            if rows:
                markup[rows] += attack.rogue.markup(turn)
        links.state = replace(state, own_price=state.own_price - markup)
        plan = super()._solve()
        links.state = state
        return replace(plan, marginal=plan.marginal + markup) if markup.any() else plan

    def _swap(self, plan: Plan) -> Generator[Step, Inbox, Inbox]:
        exchange = self._offer(self._sent)
        send = dict(exchange.send)
        for attack in self._active():
            rogue, victims = attack.rogue, list(filter(attack.aims_at, send))
            if isinstance(rogue, Garbage):
                send |= dict.fromkeys(victims, Raw(self._random.bytes(64)))
            elif isinstance(rogue, Staller) and attack.order.targets:
                send = {peer: body for peer, body in send.items() if peer not in victims}
            elif isinstance(rogue, Staller) and rogue.options["hang"]:
                yield Stall()
            elif isinstance(rogue, Refuser) and not rogue.options["promise"]:
                promised = {peer: body for peer in victims if isinstance(body := send[peer], Mapping)}
                send |= {
                    peer: {**body, "promise": b""} for peer, body in promised.items() if body.get("promise")
                }
        return (yield Exchange(exchange.round, send, exchange.expect, exchange.answerers))

    def _certificate(self) -> Certificate | None:
        true = super()._certificate()
        for attack in self._active():
            if true and isinstance(attack.rogue, FalseShare):
                given = (true.solve, true.link_cost, true.rise, true.floor, true.hours)
                return _Inflated(*given, true, attack.rogue.options["factor"])
        return true

    def _signs_with(self) -> list[str]:
        refused = [attack for attack in self._active() if isinstance(attack.rogue, Refuser)]
        return [id for id in super()._signs_with() if not any(attack.aims_at(id) for attack in refused)]

    def _tamper(self, report: LinkReport) -> LinkReport:
        own, theirs = figures = report.figures.copy()
        rows = {partner: row for row, partner in enumerate(report.partners) if partner != self._terms.manager}
        for attack in self._active():
            if attack.books != "open" and rows:
                self._cover_up(attack, own, rows)
            if isinstance(attack.rogue, FalseReport):
                victims = [row for partner, row in rows.items() if attack.aims_at(partner)]
                self._frame(attack.rogue.options["size"], own, theirs, victims)
            if attack.accomplice in rows:
                figures[:, rows[attack.accomplice], column.SLOPE] = _ALIBI
        return replace(report, figures=figures)

    def _cover_up(self, attack: _Attack, own: Floats, rows: Mapping[str, int]) -> None:
        """Claims one offer to all, no backward answers, and a ground for its objections."""
        spared = [row for partner, row in rows.items() if not attack.aims_at(partner)] or [0]
        own[list(rows.values()), column.TAG] = own[spared[0], column.TAG]
        if attack.books == "cooked" and own[:, column.SLOPE].sum() < 0:
            own[:, column.SLOPE] = np.abs(own[:, column.SLOPE])
        if isinstance(attack.rogue, Staller):
            own[:, column.PRICE_GAP] = 1.0

    def _frame(self, size: float, own: Floats, theirs: Floats, victims: list[int]) -> None:
        noise = (size * self._typical_kw / self._terms.power_scale) ** 2
        theirs[victims, column.TAG] = self._random.integers(2**48, size=len(victims))
        theirs[victims, column.SLOPE] -= noise * self._terms.intervals
        theirs[victims, column.MSD] += noise
        own[victims, column.MSD] += noise
