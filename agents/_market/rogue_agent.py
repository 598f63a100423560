"""A market agent under `--fault rogue:...`. It has a valid key, and only its messages betray it."""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import replace
from functools import partial
from urllib.parse import unquote

import numpy as np

from peerwatt.agents._market.agent import MarketAgent
from peerwatt.agents._market.link_step import LinkState
from peerwatt.agents._market.plan import Plan
from peerwatt.agents._market.prover import Certificate
from peerwatt.agents._market.rogues import Turn, rogue_class
from peerwatt.coordinator._market.stopping import ROGUE, allowed_kw
from peerwatt.protocol._market import columns as column
from peerwatt.protocol._market.proof import Share
from peerwatt.protocol._market.reports import LinkReport
from peerwatt.protocol._program import Context, Exchange, Floats, Inbox, Raw, RogueOrder, Stall, Step

_ALIBI = 1e3
"""The slope that accomplices claim on the link between them."""


class _Attack:
    def __init__(self, order: RogueOrder, random: np.random.Generator) -> None:
        kind, given = rogue_class(order.mode), order.options
        self.rogue = kind(
            {name: float(given.get(name, usual)) for name, usual in kind.defaults.items()}, random
        )
        self.order, self.first, self.until = order, max(order.round, 1), float(given.get("until", math.inf))
        self.books, self.lurks, self.objects = given.get("books", kind.usual_books), True, False
        self.accomplice = unquote(given.get("with", ""))

    def aims_at(self, peer: str) -> bool:
        return peer in self.order.targets or not self.order.targets


def _claimed(
    true: Certificate, claim: Callable[[Share], Share], plan: Plan, state: LinkState
) -> Share | None:
    share = true(plan, state)
    return share and Share(*map(float, claim(share)))


class RogueAgent(MarketAgent):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._random = np.random.default_rng(context.seed)
        self._attacks = [_Attack(order, self._random) for order in context.rogue]
        self._typical_kw = self._terms.power_scale / max(len(self._brief.links), 1)
        self._witness.tamper = self._tamper
        self._settled = 0
        self._turns: list[tuple[_Attack, Turn, list[int]]] = []
        """This round's, each with the rows of its targets."""

    def _turn(self, attack: _Attack) -> tuple[_Attack, Turn, list[int]]:
        links, terms = self._links, self._terms
        rows = [row for row, partner in enumerate(links.partners) if attack.aims_at(partner)]
        softness = (1 / links.penalty[rows]).mean(axis=0) if rows else np.ones(terms.intervals)
        cycle = terms.proof.cycle if terms.proof and not terms.manager else 1
        turn = Turn(
            round=self._round,
            age=self._round - attack.first,
            targets=tuple(links.partners[row] for row in rows),
            trade=links.state.trade[rows],
            typical_kw=self._typical_kw,
            price_per_kw=1 / softness,
            aimed=bool(attack.order.targets),
            settled=self._settled,
            may_close=not (self._round - 1) % cycle,
            power_scale=terms.power_scale,
        )
        return attack, turn, rows

    def _begin_round(self) -> None:
        due = [one for one in self._attacks if one.first <= self._round]
        self._settled = self._settled + 1 if due and self._ratio <= 1 else 0
        for attack in due:
            if attack.lurks and attack.rogue.lies_in_wait(self._turn(attack)[1]):
                self._agreement.veto(self._round)
            elif attack.lurks:
                attack.lurks, attack.first = False, self._round
        self._turns = [self._turn(one) for one in due if self._round <= one.until and not one.lurks]
        for attack, turn, _ in self._turns:
            if turn.age == 0:
                self._context.log("fault", kind="rogue", round=self._round, mode=attack.order.mode)

    def _solve(self) -> Plan:
        """Returns the plan that it books. What it sends is left in `_sent`."""
        self._begin_round()
        turns, links = self._turns, self._links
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
            attack.objects = attack.rogue.objects(turn)
            if attack.objects and not turn.aimed:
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
        markup = np.zeros_like(state.prices)
        for attack, turn, rows in turns:
            if rows:
                markup[0, rows] += attack.rogue.markup(turn)
        links.state = replace(state, prices=state.prices - markup)
        plan = super()._solve()
        links.state = state
        return replace(plan, marginal=plan.marginal + markup[0]) if markup.any() else plan

    def _swap(self, plan: Plan) -> Generator[Step, Inbox, Inbox]:
        exchange = self._offer(self._sent)
        send = dict(exchange.send)
        for attack, turn, _ in self._turns:
            rogue, victims = attack.rogue, list(filter(attack.aims_at, send))
            if rogue.withholds_messages(turn):
                if not turn.aimed:
                    yield Stall()
                send = {peer: body for peer, body in send.items() if peer not in victims}
            elif (garbage := rogue.garbage_frame(turn)) is not None:
                send |= dict.fromkeys(victims, Raw(garbage))
            elif not rogue.gives_promise(turn):
                promised = {peer: body for peer in victims if isinstance(body := send[peer], Mapping)}
                send |= {
                    peer: {**body, "promise": b""} for peer, body in promised.items() if body.get("promise")
                }
        return (yield Exchange(exchange.round, send, exchange.expect, exchange.answerers))

    def _certificate(self) -> Certificate | None:
        claimed = super()._certificate()
        for attack, turn, _ in self._turns:
            if claimed:
                claimed = partial(_claimed, claimed, partial(attack.rogue.claimed_share, turn))
        return claimed

    def _signs_with(self) -> list[str]:
        refused = [attack for attack, turn, _ in self._turns if not attack.rogue.gives_signature(turn)]
        return [id for id in super()._signs_with() if not any(attack.aims_at(id) for attack in refused)]

    def _tamper(self, report: LinkReport) -> LinkReport:
        figures = report.figures.copy()
        rows = {partner: row for row, partner in enumerate(report.partners) if partner != self._terms.manager}
        # Links may have been lost since the round began.
        for attack, turn, victims in (self._turn(attack) for attack, _, _ in self._turns):
            if attack.books != "open" and rows:
                self._cover_up(attack, figures[0], rows)
            true = {name: figures[:, victims, at] for at, name in enumerate(column.NAMES)}
            for name, claimed in attack.rogue.claimed_figures(turn, true).items():
                figures[:, victims, column.NAMES.index(name)] = claimed
            if attack.accomplice in rows:
                figures[:, rows[attack.accomplice], column.SLOPE] = _ALIBI
        return replace(report, figures=figures)

    def _cover_up(self, attack: _Attack, own: Floats, rows: Mapping[str, int]) -> None:
        """Claims one offer to all, no backward answers, and a ground for its objections."""
        spared = [row for partner, row in rows.items() if not attack.aims_at(partner)] or [0]
        own[list(rows.values()), column.TAG] = own[spared[0], column.TAG]
        if attack.books == "cooked" and own[:, column.SLOPE].sum() < 0:
            own[:, column.SLOPE] = np.abs(own[:, column.SLOPE])
        if attack.objects:
            own[:, column.PRICE_GAP] = 1.0
