"""The agent's side of the conversation. The operator asks, and the agent answers within the same round.

A change binds the agent once the operator's next message carries the operator's signature on it. Until
then, and whenever the operator is lost, the agent keeps its schedule.
"""

from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from peerwatt.agents._phases.ahead import Ahead
from peerwatt.agents._phases.form import Decisions
from peerwatt.agents._phases.planner import Commitment, Negotiation, Planner
from peerwatt.protocol._fields import pack_floats, read, read_float, read_floats
from peerwatt.protocol._phases.messages import Deal, Lead
from peerwatt.protocol._program import Body, Context, Exchange, Floats, Output, Program, Raw, Violation, Work
from peerwatt.scenario._common import Grid
from peerwatt.scenario._phases.schema import OPERATOR_ID, PhaseAgent, Risk
from peerwatt.schema._values import Horizon, Record

ROGUE_MODES = ("noise", "garbage")
"""Offers that its devices cannot deliver; bytes that are no message."""


class PhaseBrief(Record):
    agent: PhaseAgent
    horizon: Horizon
    grid: Grid
    risk: Risk

    def planner(self) -> Planner:
        return Planner(self.agent, self.horizon, self.grid, self.risk)


class PhaseOutput(Record):
    preliminary: Decisions
    final: Decisions
    scheduled_kw: list[list[float]]
    """[devices, intervals]: what stood in the schedule as each interval began."""
    gains: dict[str, float]


@dataclass(frozen=True)
class _Question:
    ask: str
    sealed: bool
    """Whether the change that the agent last signed goes through."""
    interval: int
    signal: Floats
    change_kw: Floats
    forward: Floats | None
    """[remaining intervals, phases]"""
    lead: Lead | None
    weights: Floats
    uplift: float


def run(context: Context) -> Program:
    agent: _Agent = yield Work(partial(_Agent, context))
    for number in count(1):
        inbox = yield Exchange(number, expect={OPERATOR_ID: agent.read}, answerers=frozenset({OPERATOR_ID}))
        if inbox.lost:
            break
        question = inbox.bodies[OPERATOR_ID]
        agent.apply_deal(question.sealed)
        if question.ask == "end":
            break
        answer = yield Work(partial(agent.answer, question, number))
        yield Exchange(number, send={OPERATOR_ID: answer})
    return agent.output()


class _Agent:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._planner = PhaseBrief.model_validate(context.data).planner()
        self._preliminary = self._plan = self._planner.preliminary()
        self._scheduled_kw = self._planner.form.injections(self._plan)
        self._interval = 0
        self._negotiation: Negotiation | None = None
        self._ahead: Ahead | None = None
        self._signed: tuple[Deal, Commitment] | None = None
        self._gains: dict[str, float] = {}
        self._random = np.random.default_rng(context.seed)

    def read(self, body: Body) -> _Question:
        ask, interval = read(body, "ask", str), read(body, "interval", int)
        if ask not in ("schedule", "offer", "deal", "ahead", "forward_deal", "end"):
            raise Violation("shape", "unknown question")
        sealed = "seal" in body
        if sealed:
            seal = read(body, "seal", bytes)
            if not self._signed or not self._context.notary.verify(
                OPERATOR_ID, self._signed[0].statement, seal
            ):
                raise Violation("signature", "the seal is not on the change that was signed")
        closes = sealed and self._signed is not None and self._signed[0].uplift is None
        if ask != "end" and not self._interval + closes <= interval < self._planner.horizon.intervals:
            raise Violation("shape", "the interval is past or beyond the horizon")
        left, binding = self._planner.horizon.intervals - interval, ask == "forward_deal"
        return _Question(
            ask,
            sealed,
            interval,
            read_floats(body, "signal", 3),
            read_floats(body, "change", 3),
            read_floats(body, "forward", 3 * left).reshape(-1, 3) if binding or "forward" in body else None,
            Lead.read(body, left) if ask == "ahead" else None,
            read_floats(body, "weights", len(read(body, "weights", bytes)) // 8) if binding else np.zeros(0),
            read_float(body, "uplift") if binding else 0.0,
        )

    def apply_deal(self, sealed: bool) -> None:
        if sealed and self._signed:
            deal, commitment = self._signed
            self._plan, self._interval = commitment.plan, deal.interval + (deal.uplift is None)
            self._scheduled_kw[:, self._interval :] = self._planner.form.injections(self._plan)[
                :, self._interval :
            ]
            self._gains[str(deal.interval)] = self._gains.get(str(deal.interval), 0) + commitment.gain
            self._negotiation = self._ahead = None
        self._signed = None

    def answer(self, question: _Question, number: int) -> Body | Raw:
        modes = {order.mode for order in self._context.rogue if number >= order.round}
        if "garbage" in modes:
            return Raw(self._random.bytes(64))
        if question.interval != self._interval:
            self._interval, self._negotiation, self._ahead = question.interval, None, None
        form = self._planner.form
        noise_kw = 3 * np.abs(self._scheduled_kw).max() if "noise" in modes else None
        if question.ask == "schedule":
            return {"schedule": pack_floats(form.requests(self._plan)), **self._abilities()}
        if question.ask in ("deal", "forward_deal"):
            return self._sign(question) if question.change_kw.any() or question.weights.size else {}
        if question.lead:
            self._ahead = self._ahead or Ahead(self._planner, self._interval, self._plan, self._preliminary)
            offer, signal = self._ahead.offer(question.lead), question.lead.signals
        else:
            offer, signal = self._negotiate(question).offer(question.signal), question.signal
        if noise_kw is not None:
            offer = np.sign(signal) * self._random.uniform(0, noise_kw, signal.shape)
        return {"offer": pack_floats(offer)}

    def _abilities(self) -> Body:
        """Whether it makes forward offers, and whether it can move power from one interval to another."""
        form = self._planner.form
        return {"ahead": bool(form.size), "stores": bool(form.remembers.any())}

    def output(self) -> Output:
        form = self._planner.form
        return PhaseOutput(
            preliminary=form.decisions(self._preliminary),
            final=form.decisions(self._plan),
            scheduled_kw=self._scheduled_kw.tolist(),
            gains=self._gains,
        ).plain()

    def _negotiate(self, question: _Question) -> Negotiation:
        if self._negotiation is None:
            forward = question.forward
            forward = None if forward is None else np.r_[np.zeros((self._interval, 3)), forward]
            self._negotiation = Negotiation(
                self._planner, self._interval, self._plan, self._preliminary, forward
            )
        return self._negotiation

    def _sign(self, question: _Question) -> Body:
        commitment, uplift = None, None
        if question.ask == "deal":
            commitment = self._negotiate(question).commitment(question.signal, question.change_kw)
        elif self._ahead and question.forward is not None:
            uplift = question.uplift
            commitment = self._ahead.commitment(question.weights, question.forward, uplift)
        if commitment is None:
            return {"declined": True}
        schedule = self._planner.form.requests(commitment.plan)[question.interval :]
        terms = question.interval, question.signal, question.change_kw, schedule, question.forward, uplift
        self._signed = (deal := Deal(self._context.id, *terms)), commitment
        return {"schedule": pack_floats(schedule), "signature": self._context.notary.sign(deal.statement)}
