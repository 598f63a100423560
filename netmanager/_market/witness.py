"""The network manager's part in the detection: it reports on each agent's link to it, and obeys verdicts.

Without a supervisor the agents send it their reports, and it judges who must leave the market.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from peerwatt.coordinator._market.evidence import upheld
from peerwatt.coordinator._market.figures import NetworkMeter
from peerwatt.coordinator._market.judge import Judge
from peerwatt.coordinator._market.rules import LAG, Loss, breaches
from peerwatt.netmanager._market.brief import ManagerBrief, ManagerOutput
from peerwatt.protocol._market.reports import JudgeVerdict, LinkReport, sighting, with_report
from peerwatt.protocol._market.trading import Injection, NetworkAnswer
from peerwatt.protocol._program import Context, Exchange, Floats, Inbox


class ManagerWitness:
    """With detection off, it changes nothing."""

    def __init__(self, context: Context, brief: ManagerBrief) -> None:
        agents = [agent.id for agent in brief.agents]
        self._context, self._rules, self._agents = context, brief.detection, agents
        self._roster = frozenset([*agents, context.id])
        self._supervisor = self._rules.supervisor if self._rules else None
        self._judge = Judge(context, brief) if self._rules and not self._supervisor else None
        self._meter, self._brief = NetworkMeter(brief.terms), brief
        self._report: LinkReport | None = None
        self._losses: list[Loss] = []
        self._round = 0

    def extend(self, exchange: Exchange) -> Exchange:
        self._round = round = exchange.round
        if self._judge:
            readers = {
                id: with_report(read, id, round - 1, self._roster) for id, read in exchange.expect.items()
            }
            return replace(exchange, expect=readers)
        if not self._supervisor:
            return exchange
        report = self._report.body() if self._report else {}
        verdict = {self._supervisor: JudgeVerdict.read} if round > LAG else {}
        return Exchange(round, {self._supervisor: report}, {**exchange.expect, **verdict})

    def hear(self, inbox: Inbox) -> JudgeVerdict:
        """Takes the detection's part out of the inbox."""
        verdict = self._judge_agents(inbox, self._judge) if self._judge else self._obey(inbox)
        self._losses += breaches(self._round, inbox)
        if self._rules and self._rules.acts and (most_kw := self._rules.most_kw):
            for agent, body in inbox.bodies.items():
                if (kw := np.abs(body.injection).max()) > most_kw:
                    verdict.out[agent] = "expelled"
                    self._losses.append(
                        Loss(round=self._round, peer=agent, cause="absurd", kw=kw, limit=most_kw)
                    )
        return verdict

    def observe(self, injections: Floats, bodies: Mapping[str, Injection], asked: NetworkAnswer) -> None:
        """Arrays have a row for every agent. Those that are out have no body."""
        if self._supervisor or self._judge:
            objects = np.array([agent in bodies and bodies[agent].objects for agent in self._agents])
            figures = self._meter.read(injections, objects, asked)
            rows = [row for row, agent in enumerate(self._agents) if agent in bodies]
            # The manager makes no offers, so its own end of each link is blank.
            ends = np.stack([np.zeros_like(figures[rows]), figures[rows]])
            report = LinkReport(self._round, tuple(self._agents[row] for row in rows), ends)
            self._report = report.sign(self._context.id, self._context.notary)

    def testify(self, output: ManagerOutput) -> ManagerOutput:
        decisions = self._judge.decisions if self._judge else []
        sign = self._context.notary.sign
        losses = [one.changed(signature=sign(sighting(one.peer, one.cause)).hex()) for one in self._losses]
        return output.changed(decisions=decisions, losses=losses) if self._rules else output

    def _obey(self, inbox: Inbox) -> JudgeVerdict:
        if self._supervisor in inbox.lost:
            del inbox.lost[self._supervisor]
            self._supervisor = None
        verdict: JudgeVerdict = inbox.bodies.pop(self._supervisor or "", JudgeVerdict())
        return upheld(verdict, self._context, self._brief)

    def _judge_agents(self, inbox: Inbox, judge: Judge) -> JudgeVerdict:
        reports = {self._context.id: self._report} if self._report else {}
        for agent, (injection, report) in inbox.bodies.items():
            inbox.bodies[agent] = injection
            if report:
                reports[agent] = report
        return judge.hear(reports, self._round)
