"""The operator's side of the conversation. It sees only each agent's total on each phase.

Each round it puts one question to every agent that is still there: for its `schedule` (once), for an
`offer` at a signal, or to sign a `deal`. Deals go through together or not at all. If an agent declines or
is lost, its offers are withdrawn and the interval goes on without them. A lost agent stays in the count
with the last schedule that it signed, or else the one that it nominated beforehand.
"""

from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from peerwatt.netmanager._phases.book import Band, Book, Choice, rounding_kw
from peerwatt.netmanager._phases.search import Limits, cutting_plane, fixed_step
from peerwatt.protocol._fields import pack_floats, read, read_floats
from peerwatt.protocol._phases.messages import (
    LEDGER_VERSION,
    Absence,
    ClosedInterval,
    Deal,
    LedgerData,
    statement,
)
from peerwatt.protocol._program import Body, Context, Exchange, Floats, Output, Program, Step, Violation
from peerwatt.scenario._phases.schema import Balancing
from peerwatt.schema._values import Record

T = TypeVar("T")
_Steps: TypeAlias = Generator[Step, Any, T]
_Signed: TypeAlias = tuple[Deal, bytes]

_CAP_IN_PRICES = 50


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
        yield from operator.balance(interval)
    yield from operator.close()
    return operator.ledger()


class _Operator:
    def __init__(self, context: Context) -> None:
        self._context, brief = context, OperatorBrief.model_validate(context.data)
        self._settings = settings = brief.balancing
        self._band = Band(settings.kappa, settings.band_kw)
        cap = settings.max_signal or _CAP_IN_PRICES * brief.price_scale
        self._limits = Limits(min(brief.price_scale, cap), cap, settings.max_rounds, settings.tolerance)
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

    def open(self) -> _Steps[None]:
        answers = yield from self._ask("schedule", lambda _, body: self._read_schedule(body))
        for number, schedule in answers.items():
            self._schedules[number] = schedule
        self._preliminary = dict(zip(self._names, self._schedules.tolist(), strict=True))

    def balance(self, interval: int) -> _Steps[None]:
        self._interval, first_round = interval, self._round
        requests = self._schedules[:, interval].sum(axis=0) + self._background_kw[interval]
        book = Book(requests, self._band, len(self._names))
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
        yield Exchange(self._round + 1, send=self._questions("end", np.zeros(3), None))

    def ledger(self) -> Output:
        ledger: LedgerData = {
            "format_version": LEDGER_VERSION,
            "band": [self._band.kappa, self._band.floor_kw],
            "rounds": self._round,
            "preliminary_kw": self._preliminary,
            "intervals": self._closed,
            "deals": self._deals,
            "absent": self._absent,
        }
        return {**ledger, "signature": self._context.notary.sign(statement("ledger", ledger)).hex()}

    def _gather_offers(self, book: Book) -> _Steps[None]:
        signals = self._signals(book)
        while len(book.choices) < self._limits.rounds and (signal := next(signals, None)) is not None:
            absent = len(self._absent)
            answers = yield from self._ask("offer", lambda _, body: read_floats(body, "offer", 3), signal)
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
        """Returns the agents that did not sign. The deals go through only if there are none."""
        chosen = np.flatnonzero(choice.changes_kw.any(axis=1)).tolist()
        if not chosen:
            return []
        answers = yield from self._ask("deal", partial(self._read_deal, choice), choice.signal, choice)
        self._log_round(choice)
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

    def _read_deal(self, choice: Choice, number: int, body: Body) -> _Signed | None:
        change = choice.changes_kw[number]
        if "declined" in body or not change.any():
            return None
        deal = Deal(self._names[number], self._interval, choice.signal, change, self._read_schedule(body))
        wanted = self._schedules[number, self._interval] + change
        if np.abs(deal.schedule_kw[0] - wanted).max() > rounding_kw(wanted):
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
        choice: Choice | None = None,
    ) -> _Steps[dict[int, Any]]:
        """One round. The answers are by the agent's number."""
        self._round += 1
        send = self._questions(ask, np.zeros(3) if signal is None else signal, choice)
        numbers = {name: number for number, name in enumerate(self._names) if name in send}
        expect = {name: partial(reader, number) for name, number in numbers.items()}
        inbox = yield Exchange(self._round, send=send, expect=expect)
        for name, cause in inbox.lost.items():
            self._absent[name] = {"interval": self._interval, "cause": cause}
        return {numbers[name]: answer for name, answer in inbox.bodies.items()}

    def _questions(self, ask: str, signal: Floats, choice: Choice | None) -> dict[str, Body]:
        common = {"ask": ask, "interval": self._interval, "signal": pack_floats(signal)}
        common["change"] = pack_floats(np.zeros(3))
        questions: dict[str, Body] = {}
        for number, name in enumerate(self._names):
            own = {"seal": self._seals.pop(name)} if name in self._seals else {}
            if choice and choice.changes_kw[number].any():
                own["change"] = pack_floats(choice.changes_kw[number])
            if name not in self._absent:
                questions[name] = common | own if own else common
        return questions

    def _log_round(self, choice: Choice) -> None:
        fields = {"primal_kw": choice.excess_kw, "signal": choice.signal.tolist()}
        self._context.log("round", round=self._round, interval=self._interval, **fields)
