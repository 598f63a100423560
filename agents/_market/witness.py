"""An agent's part in the detection: it signs its offers, reports on its links and carries out verdicts.

With a supervisor, reports go there and verdicts come back. Without one, each report travels with the next
offer, and the agent judges its partners itself.
"""

from collections import deque
from collections.abc import Callable, Mapping

import numpy as np

from peerwatt.agents._market.agreement import Agreement
from peerwatt.agents._market.brief import AgentBrief, AgentOutput
from peerwatt.agents._market.links import Links
from peerwatt.agents._market.meter import LinkMeter
from peerwatt.agents._market.plan import Plan
from peerwatt.coordinator._market.case import Decision
from peerwatt.coordinator._market.disputes import KEPT_ROUNDS
from peerwatt.coordinator._market.evidence import upheld
from peerwatt.coordinator._market.figures import NetworkMeter, objection_code
from peerwatt.coordinator._market.judge import Judge
from peerwatt.coordinator._market.rules import LAG, Loss, breaches
from peerwatt.coordinator._market.stopping import WAIVE_AFTER, Residuals, allowed_network_gap
from peerwatt.protocol._market import columns as column
from peerwatt.protocol._market.offers import Offers
from peerwatt.protocol._market.reports import (
    JudgeVerdict,
    LinkReport,
    SignedBytes,
    offer_statement,
    tag,
    with_report,
)
from peerwatt.protocol._market.trading import NetworkAnswer, Offer
from peerwatt.protocol._program import Context, Exchange, Inbox

_ABSURD_JUMP = 1e6
"""Times the link's last price. More could wreck our solve before a verdict, and less cut an honest jump."""
_LARGEST = 1e29
"""A larger figure would make a frame malformed."""


class NoWitness:
    """With detection off, an agent signs and reports nothing."""

    waives = False
    """Whether our partners have long seen no ground for us to object."""
    tamper: Callable[[LinkReport], LinkReport] | None = None
    """Only a rogue has one."""

    def seal(self, round: int, offers: list[Offer]) -> list[Offer]:
        """One offer for all partners, or one for each."""
        return offers

    def extend(self, exchange: Exchange) -> Exchange:
        return exchange

    def take_reports(self, inbox: Inbox) -> None:
        """Leaves the partners' bare offers in the inbox."""

    def hear(self, inbox: Inbox, offers: Offers, links: Links) -> dict[str, str]:
        """Takes the verdict out of the inbox. Returns whom to drop and why: perhaps ourselves."""
        return {}

    def observe(self, offers: Offers, residuals: Residuals) -> None:
        """After the link step, with an offer for each link in turn."""

    def conclude(
        self, plan: Plan, asked: NetworkAnswer, answer: NetworkAnswer, *, owns_up: bool, upset: bool
    ) -> None:
        """At the end of a round. If it `upset` us, we object to it whatever our links show."""

    def testify(self, output: AgentOutput) -> AgentOutput:
        return output


class Witness(NoWitness):
    def __init__(self, context: Context, brief: AgentBrief, agreement: Agreement) -> None:
        rules, terms = brief.detection, brief.terms
        assert rules
        self._context, self._rules, self._terms, self._agreement = context, rules, terms, agreement
        self._brief = brief
        self._signs = context.id not in brief.traders
        self._reports: dict[str, LinkReport | None] = {}
        self._meter, self._network_meter = LinkMeter(terms), NetworkMeter(terms)
        self._supervisor = rules.supervisor
        self._judge = None if rules.supervisor else Judge(context, brief)
        self._report: LinkReport | None = None
        self._received: deque[tuple[int, Mapping[str, Offer]]] = deque(maxlen=KEPT_ROUNDS)
        self._exhibits: dict[str, SignedBytes] = {}
        self._pending: dict[str, str] = {}
        self._losses: list[Loss] = []
        self._round = self._groundless = self._upset_until = 0

    def seal(self, round: int, offers: list[Offer]) -> list[Offer]:
        self._round, self._objected, self._sent = round, self._agreement.objecting, []
        for offer in offers:
            statement = offer_statement(round, offer := offer._replace(worst=self._meter.worst))
            # A trader's offers differ anyway, so its signatures would prove nothing.
            signature = self._context.notary.vouch(statement) if self._signs else b""
            self._sent.append(offer._replace(signature=signature, tag=tag(statement, signature)))
        return self._sent

    def extend(self, exchange: Exchange) -> Exchange:
        send, expect = dict(exchange.send), dict(exchange.expect)
        self._offered = [peer for peer in send if peer != self._terms.manager]
        report = self._report.body() if self._report else {}
        if self._supervisor:
            send[self._supervisor] = report
            if exchange.round > LAG:
                expect[self._supervisor] = JudgeVerdict.read
        elif self._judge:
            joined = {id(body): {**body, **report} for body in send.values() if isinstance(body, Mapping)}
            send = {peer: joined[id(body)] for peer, body in send.items()}
            for peer in self._offered:
                expect[peer] = with_report(expect[peer], peer, exchange.round - 1)
        return Exchange(exchange.round, send, expect, exchange.answerers)

    def take_reports(self, inbox: Inbox) -> None:
        for partner in inbox.bodies.keys() - {self._terms.manager} if self._judge else ():
            inbox.bodies[partner], self._reports[partner] = inbox.bodies[partner]

    def hear(self, inbox: Inbox, offers: Offers, links: Links) -> dict[str, str]:
        ended = self._judge_partners(inbox, self._judge) if self._judge else self._obey(inbox)
        if self._rules.acts:
            ended = self._absurd(offers, links) | ended
        self._losses += breaches(self._round, inbox)
        dealt_with = {self._context.id, *links.partners} if ended else ()
        return {peer: cause for peer, cause in ended.items() if peer in dealt_with}

    def observe(self, offers: Offers, residuals: Residuals) -> None:
        partners, sent = offers.senders, self._sent
        figures = self._meter.read(partners, residuals, offers.worst)
        if len(sent) > 1:
            by_partner = dict(zip(self._offered, sent, strict=True))
            sent = [by_partner[partner] for partner in partners]
        figures[0, :, column.TAG], figures[1, :, column.TAG] = [offer.tag for offer in sent], offers.tags
        figures[0, :, column.OBJECTS] = [objection_code(offer.objections) for offer in sent]
        figures[1, :, column.OBJECTS] = list(map(objection_code, offers.objections))
        self._received.append((self._round, offers.by_sender))
        self._figures, self._partners = figures, partners

    def conclude(
        self, plan: Plan, asked: NetworkAnswer, answer: NetworkAnswer, *, owns_up: bool, upset: bool
    ) -> None:
        figures, partners = self._figures, self._partners
        # The margin covers a judge that adds up in another order.
        groundless = self._meter.imbalance_kw < 1.001 * self._rules.settled_kw
        groundless &= (
            self._meter.price_gap <= self._rules.settled_gap and self._round > self._rules.settled_from
        )
        if manager := self._terms.manager:
            own = self._network_meter.read(plan.injection[None], np.array([self._objected]), asked)
            links, figures = figures, np.zeros((2, len(partners) + 1, column.COLUMNS))
            figures[:, :-1], figures[0, -1] = links, own[0]
            partners = (*partners, manager)
            allowed = allowed_network_gap(self._terms)
            groundless = groundless and self._network_meter.price_gap(answer) <= allowed
        if upset:
            self._upset_until = self._round + 1
        excuse = owns_up or self._round <= self._upset_until
        objections = self._sent[0].objections if self._sent else b""
        exhibits = tuple(self._exhibits.values())[: len(partners)]
        report = LinkReport(
            self._round, partners, figures.clip(-_LARGEST, _LARGEST), objections, excuse, exhibits
        )
        self._report = (self.tamper(report) if self.tamper else report).sign(
            self._context.id, self._context.notary
        )
        self._exhibits = {}
        self._groundless = self._groundless + 1 if groundless else 0
        self.waives = self._groundless > WAIVE_AFTER

    def testify(self, output: AgentOutput) -> AgentOutput:
        unsupervised = bool(self._rules.supervisor and not self._supervisor)
        decisions = self._judge.decisions if self._judge else []
        losses = [*output.losses, *self._losses]
        return output.changed(decisions=decisions, losses=losses, unsupervised=unsupervised)

    def _obey(self, inbox: Inbox) -> dict[str, str]:
        """If the supervisor is lost, the market goes on unwatched."""
        if self._supervisor in inbox.lost:
            del inbox.lost[self._supervisor]
            self._supervisor = None
        verdict = inbox.bodies.pop(self._supervisor, None) if self._supervisor else None
        if verdict is None:
            return {}
        verdict = upheld(verdict, self._context, self._brief)
        self._show(verdict)
        if verdict.acts:
            self._agreement.void(self._round)
            self._upset_until = self._round + 1
        return dict(verdict.ended_for(self._context.id))

    def _judge_partners(self, inbox: Inbox, judge: Judge) -> dict[str, str]:
        id, reports = self._context.id, self._reports
        if self._report:
            offering = [partner for partner in self._offered if type(inbox.bodies.get(partner)) is Offer]
            heard = {partner: report for partner in offering if (report := reports[partner])}
            mute = [_mute(id, partner) for partner in offering if partner not in heard]
            verdict = judge.hear({id: self._report, **heard}, self._round, mute)
            self._show(verdict)
            self._pending |= verdict.ended_for(id)
        # Others may be about to close on a past round, and then every link of that round must sign.
        if self._pending and not self._terms.manager and self._agreement.may_close(self._round):
            (self._agreement.withhold if self.waives else self._agreement.veto)(self._round)
            return {}
        ended, self._pending = self._pending, {}
        return ended

    def _show(self, verdict: JudgeVerdict) -> None:
        for witness, accused, round in verdict.show:
            if witness == self._context.id and (offer := dict(self._received).get(round, {}).get(accused)):
                self._exhibits[accused] = SignedBytes(accused, offer_statement(round, offer), offer.signature)

    def _absurd(self, offers: Offers, links: Links) -> dict[str, str]:
        """Links that cannot wait for a verdict: a price beyond reason, or a trade that grows without end."""
        scale, state, most_kw = self._terms.price_scale, links.state, self._rules.most_kw or np.inf
        prices = np.abs(offers.marginals)
        found = {}
        if prices.max(initial=0) > _ABSURD_JUMP * scale:
            limit = _ABSURD_JUMP * max(scale, np.abs(state.prices[1]).max())
            if self._terms.penalty and self._terms.algorithm != "adaptive":
                limit = max(limit, self._terms.penalty * most_kw)
            highest = zip(offers.senders, prices.max(axis=1), strict=True)
            found = {id: {"price": price, "limit": limit} for id, price in highest if price > limit}
        if state.trades.max(initial=0) > most_kw:
            largest = zip(links.partners, np.abs(state.trade).max(axis=1), strict=True)
            found |= {id: {"kw": kw, "limit": most_kw} for id, kw in largest if kw > most_kw}
        for id, facts in found.items():
            self._losses.append(Loss(round=self._round, peer=id, cause="absurd", **facts))
        return dict.fromkeys(found, "absurd")


def _mute(id: str, partner: str) -> Decision:
    reason = f"{partner} sent {id} no report, and without a supervisor nobody else can answer for it"
    return Decision("cut", (id, partner), "mismatch", reason, {"seen_by": id})
