"""The operator's side of the conversation. It sees only each agent's total on each phase.

Each round it puts one question to every agent that is still there: for its `schedule` (once), for an
`offer` at a signal, or to sign a `deal`. In a forward stage it asks for an offer `ahead`, or to sign a
`forward_deal`. Deals go through together or not at all. If an agent declines or is lost, its offers are
withdrawn and the rest go on without them. A lost agent stays in the count with the last schedule that it
signed, or else the one that it nominated beforehand.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from peerwatt.netmanager._phases.book import Band, Book, Choice, rounding_kw
from peerwatt.netmanager._phases.forward import Forward, Proposal, Search
from peerwatt.netmanager._phases.search import SearchLimits, cutting_plane, fixed_step
from peerwatt.protocol._fields import pack_floats, read, read_floats
from peerwatt.protocol._phases.messages import (
    LEDGER_VERSION,
    Absence,
    ClosedInterval,
    Deal,
    ForwardStage,
    Lead,
    LedgerData,
    statement,
)
from peerwatt.protocol._program import Body, Context, Exchange, Floats, Output, Program, Step, Violation, Work
from peerwatt.scenario._phases.schema import Balancing
from peerwatt.schema._values import Record

T = TypeVar("T")
_Steps: TypeAlias = Generator[Step, Any, T]
_Signed: TypeAlias = tuple[Deal, bytes]

_CAP_IN_PRICES = 50  # A higher cap on signals reaches dearer flexibility, and may pay more.
_MOST_STAGES = 3  # More mend what make-up has unbalanced, at a cost in rounds.
_SECOND_UPLIFT = 5
"""Keeping a store to its modes can cost it a little, which the operator cannot see beforehand."""


class OperatorBrief(Record):
    """Arrays are [intervals, phases]."""

    balancing: Balancing
    price_scale: float
    background_kw: list[list[float]]
    nominated_kw: dict[str, list[list[float]]]
    """Each agent nominates its totals beforehand, so that one that never starts can still be counted."""


def run(context: Context) -> Program:
    operator = _Operator(context)
    yield from operator.open()
    for interval in range(operator.intervals):
        yield from operator.look_ahead(interval)
        yield from operator.balance(interval)
    yield from operator.close()
    return operator.ledger()


class _Operator:
    def __init__(self, context: Context) -> None:
        self._context, brief = context, OperatorBrief.model_validate(context.data)
        self._settings = settings = brief.balancing
        self._band = Band(settings.kappa, settings.band_kw)
        cap = settings.max_signal or _CAP_IN_PRICES * brief.price_scale
        self._limits = SearchLimits(min(brief.price_scale, cap), cap, settings.max_rounds, settings.tolerance)
        self._names: list[str] = list(context.peers)
        self._schedules = np.array([brief.nominated_kw[name] for name in self._names])
        """[agents, intervals, phases]"""
        self._background_kw = np.array(brief.background_kw)
        self.intervals = len(self._background_kw)
        self._round = self._interval = 0
        self._seals: dict[str, bytes] = {}
        self._absent: dict[str, Absence] = {}
        self._preliminary: dict[str, list[list[float]]] = {}
        self._deals: list[Body] = []
        self._closed: list[ClosedInterval] = []
        self._ahead: list[int] = []
        """The agents that make forward offers, if there is to be a forward stage."""
        self._forward: list[ForwardStage] = []
        self._foreseen_kw = np.zeros(self.intervals)
        """How far outside the band the last forward stage left each interval."""

    def open(self) -> _Steps[None]:
        answers = yield from self._ask("schedule", lambda _, body: (self._read_schedule(body), body))
        for number, (schedule, _) in answers.items():
            self._schedules[number] = schedule
        self._preliminary = dict(zip(self._names, self._schedules.tolist(), strict=True))
        able = {number: body for number, (_, body) in answers.items() if body.get("ahead") is True}
        if self._settings.looks_ahead and any(body.get("stores") is True for body in able.values()):
            self._ahead = sorted(able)

    def look_ahead(self, interval: int) -> _Steps[None]:
        """A forward stage: at the start, and whenever make-up has unbalanced the later intervals again."""
        self._interval, first_round = interval, self._round
        worse = (self._excess_kw() > 0) & (self._foreseen_kw[interval:] == 0)
        if not self._ahead or len(worse) < 2 or not worse.any() or len(self._forward) == _MOST_STAGES:
            return
        declined: list[str] = []
        signals = np.zeros((len(worse), 3))
        while agents := [number for number in self._ahead if self._names[number] not in self._absent]:
            if proposal := (yield from self._search_ahead(agents)):
                signals = proposal.signals
                if refusers := (yield from self._make_forward_deals(agents, proposal)):
                    uplifts = proposal.uplifts * np.where(np.isin(agents, refusers), _SECOND_UPLIFT, 1)
                    refusers = yield from self._make_forward_deals(agents, replace(proposal, uplifts=uplifts))
                if not refusers:
                    break
                declined += [self._names[n] for n in refusers if self._names[n] not in self._absent]
                self._ahead = [number for number in self._ahead if number not in refusers]
        self._foreseen_kw[interval:] = self._excess_kw()
        rounds = self._round - first_round
        self._forward.append(
            {"interval": interval, "rounds": rounds, "signals": signals.tolist(), "declined": declined}
        )
        self._context.log(
            "forward", interval=interval, rounds=rounds, remainder_kw=self._foreseen_kw[interval:].max()
        )

    def balance(self, interval: int) -> _Steps[None]:
        self._interval, first_round = interval, self._round
        book = Book(self._requests_kw()[0], self._band, len(self._names))
        declined: list[str] = []
        while book.choices or not book.balanced:
            yield from self._gather_offers(book)
            refusers = yield from self._make_deals(book.best)
            if not refusers:
                break
            declined += [self._names[n] for n in refusers if self._names[n] not in self._absent]
            book.withdraw(refusers)
        closed: ClosedInterval = {
            "interval": interval,
            "rounds": self._round - first_round,
            "signal": book.best.signal.tolist(),
            "declined": declined,
        }
        self._closed.append(closed)
        self._context.log("interval", **closed, remainder_kw=book.best.excess_kw, balanced=book.balanced)

    def close(self) -> _Steps[None]:
        yield Exchange(self._round + 1, send=self._questions("end", np.zeros(3), {}))

    def ledger(self) -> Output:
        ledger: LedgerData = {
            "format_version": LEDGER_VERSION,
            "band": [self._band.kappa, self._band.floor_kw],
            "rounds": self._round,
            "preliminary_kw": self._preliminary,
            "intervals": self._closed,
            "deals": self._deals,
            "absent": self._absent,
            "forward": self._forward,
        }
        return {**ledger, "signature": self._context.notary.sign(statement("ledger", ledger)).hex()}

    def _requests_kw(self) -> Floats:
        """[remaining intervals, phases]"""
        return np.asarray((self._schedules.sum(axis=0) + self._background_kw)[self._interval :])

    def _excess_kw(self) -> Floats:
        return np.array(
            [
                excess if (excess := self._band.excess(kw)) > rounding_kw(kw) else 0
                for kw in self._requests_kw()
            ]
        )

    def _search_ahead(self, agents: list[int]) -> _Steps[Proposal | None]:
        """None if one of the agents was lost."""
        requests, limits = self._requests_kw(), replace(self._limits, rounds=self._settings.forward_rounds)
        forward = Forward(requests, self._band, limits, len(agents))
        search = forward.search()
        leads: list[Lead] | None = next(search)

        def read_offer(number: int, body: Body) -> Floats | None:
            return read_floats(body, "offer", requests.size).reshape(-1, 3) if number in agents else None

        while leads:
            own = {
                number: {"ask": "ahead", **lead.body()} for number, lead in zip(agents, leads, strict=True)
            }
            answers = yield from self._ask("deal", read_offer, own=own)
            if not answers.keys() >= set(agents):
                return None
            leads = yield Work(partial(_advance, search, np.array([answers[number] for number in agents])))
            self._context.log(
                "round", round=self._round, interval=self._interval, primal_kw=forward.excess_kw
            )
        return forward.proposal

    def _make_forward_deals(self, agents: list[int], proposal: Proposal) -> _Steps[list[int]]:
        terms, own, nothing = {}, {}, np.zeros(3)
        for number, weights, change, uplift in zip(
            agents, proposal.mix.weights, proposal.mix.changes_kw, proposal.uplifts.tolist(), strict=True
        ):
            if np.abs(change).max() > 1e-3 * min(map(rounding_kw, self._requests_kw())):
                wanted = self._schedules[number, self._interval :] + change
                terms[number] = Deal(
                    self._names[number], self._interval, nothing, nothing, wanted, proposal.signals, uplift
                )
                own[number] = {
                    "ask": "forward_deal",
                    "weights": pack_floats(weights),
                    "uplift": uplift,
                    "forward": pack_floats(proposal.signals),
                }
        refusers = yield from self._seal(terms, nothing, own)
        self._context.log(
            "round", round=self._round, interval=self._interval, primal_kw=self._excess_kw().max()
        )
        return refusers

    def _make_up_signals(self, number: int) -> Floats | None:
        """What this agent's later changes are settled at. The present interval has a signal of its own."""
        if not self._forward or number not in self._ahead:
            return None
        stage = self._forward[-1]
        return np.array([[0.0] * 3, *stage["signals"][self._interval - stage["interval"] + 1 :]])

    def _make_up_terms(self) -> dict[int, Body]:
        signals = {number: self._make_up_signals(number) for number in self._ahead}
        return {number: {"forward": pack_floats(own)} for number, own in signals.items() if own is not None}

    def _gather_offers(self, book: Book) -> _Steps[None]:
        signals = self._signals(book)
        while len(book.choices) < self._limits.rounds and (signal := next(signals, None)) is not None:
            absent = len(self._absent)
            answers = yield from self._ask(
                "offer", lambda _, body: read_floats(body, "offer", 3), signal, self._make_up_terms()
            )
            book.add(signal, np.array([answers.get(n, np.zeros(3)) for n in range(len(self._names))]))
            if len(self._absent) > absent:
                book.withdraw([self._names.index(name) for name in self._absent])
                signals = self._signals(book)
            self._log_round(book.choices[-1])

    def _signals(self, book: Book) -> Iterator[Floats]:
        if self._settings.rule == "fixed_step":
            assert self._settings.step is not None
            return fixed_step(book, self._limits, self._settings.step)
        return cutting_plane(book, self._limits)

    def _make_deals(self, choice: Choice) -> _Steps[list[int]]:
        terms, own = {}, self._make_up_terms()
        for number in np.flatnonzero(choice.changes_kw.any(axis=1)).tolist():
            change, forward = choice.changes_kw[number], self._make_up_signals(number)
            wanted = self._schedules[number, self._interval, None] + change
            terms[number] = Deal(self._names[number], self._interval, choice.signal, change, wanted, forward)
            own[number] = {**own.get(number, {}), "change": pack_floats(change)}
        if not terms:
            return []
        refusers = yield from self._seal(terms, choice.signal, own)
        self._log_round(choice)
        return refusers

    def _seal(self, terms: Mapping[int, Deal], signal: Floats, own: Mapping[int, Body]) -> _Steps[list[int]]:
        """Returns the agents that did not sign. The deals go through only if there are none.

        The schedule in each one's `terms` is what the one that it signs must begin with.
        """
        chosen = list(terms)
        answers = yield from self._ask("deal", partial(self._read_deal, terms), signal, own)
        refusers = [number for number in chosen if not answers.get(number)]
        for number in [] if refusers else chosen:
            deal, signature = answers[number]
            self._seals[deal.agent] = seal = self._context.notary.sign(deal.statement)
            signatures = {"agent_signature": signature.hex(), "operator_signature": seal.hex()}
            self._deals.append({**deal.as_data(), **signatures})
            self._schedules[number, self._interval :] = deal.schedule_kw
        return refusers

    def _read_schedule(self, body: Body) -> Floats:
        return read_floats(body, "schedule", 3 * (self.intervals - self._interval)).reshape(-1, 3)

    def _read_deal(self, terms: Mapping[int, Deal], number: int, body: Body) -> _Signed | None:
        if "declined" in body or number not in terms:
            return None
        wanted = terms[number].schedule_kw
        deal = replace(terms[number], schedule_kw=self._read_schedule(body))
        if np.abs(deal.schedule_kw[: len(wanted)] - wanted).max() > rounding_kw(wanted):
            if deal.uplift is not None:
                return None
            raise Violation("deal", "the schedule does not hold the change")
        signature = read(body, "signature", bytes)
        if not self._context.notary.verify(deal.agent, deal.statement, signature):
            raise Violation("signature", "it is not on this deal")
        return deal, signature

    def _ask(
        self,
        ask: str,
        reader: Callable[[int, Body], Any],
        signal: Floats | None = None,
        own: Mapping[int, Body] | None = None,
    ) -> _Steps[dict[int, Any]]:
        """One round. `own` keys are added to an agent's question. A `deal` of no change asks for nothing."""
        self._round += 1
        send = self._questions(ask, np.zeros(3) if signal is None else signal, own or {})
        numbers = {name: number for number, name in enumerate(self._names) if name in send}
        expect = {name: partial(reader, number) for name, number in numbers.items()}
        inbox = yield Exchange(self._round, send=send, expect=expect)
        for name, cause in inbox.lost.items():
            self._absent[name] = {"interval": self._interval, "cause": cause}
        return {numbers[name]: answer for name, answer in inbox.bodies.items()}

    def _questions(self, ask: str, signal: Floats, keys: Mapping[int, Body]) -> dict[str, Body]:
        common = {"ask": ask, "interval": self._interval, "signal": pack_floats(signal)}
        common["change"] = pack_floats(np.zeros(3))
        questions: dict[str, Body] = {}
        for number, name in enumerate(self._names):
            own = {**keys.get(number, {}), **({"seal": self._seals.pop(name)} if name in self._seals else {})}
            if name not in self._absent:
                questions[name] = common | own if own else common
        return questions

    def _log_round(self, choice: Choice) -> None:
        fields = {"primal_kw": choice.excess_kw, "signal": choice.signal.tolist()}
        self._context.log("round", round=self._round, interval=self._interval, **fields)


def _advance(search: Search, offers_kw: Floats) -> list[Lead] | None:
    with suppress(StopIteration):
        return search.send(offers_kw)
    return None
