"""The network manager's part in the detection: it reports on each agent's link to it, and obeys verdicts.

Without a supervisor the agents send it their reports, and it judges who must leave the market.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from peerwatt.protocol._detection.figures import NetworkMeter
from peerwatt.protocol._detection.judge import Judge
from peerwatt.protocol._detection.messages import Report, Verdict, manager_report, read_report
from peerwatt.protocol._detection.rules import LAG, rules_of
from peerwatt.protocol._market import Injection, NetworkAnswer, terms_of
from peerwatt.protocol._program import Body, Context, Exchange, Floats, Inbox, Output, Reader


class ManagerWitness:
    """With detection off, it changes nothing."""

    def __init__(self, context: Context, agents: Sequence[str]) -> None:
        self._context, self._rules, self._agents = context, rules_of(context.data), agents
        self._roster = frozenset([*agents, context.id])
        self._supervisor = self._rules.supervisor if self._rules else None
        self._judge = Judge(context, self._rules) if self._rules and not self._supervisor else None
        self._meter = NetworkMeter(terms_of(context.data))
        self._report: Report | None = None
        self._losses: list[dict[str, Any]] = []
        self._round = 0

    def extend(self, exchange: Exchange) -> Exchange:
        self._round = round = exchange.round
        if self._judge:
            readers = {id: partial(self._with_report, read, id) for id, read in exchange.expect.items()}
            return replace(exchange, expect=readers)
        if not self._supervisor:
            return exchange
        report = self._report.sign(self._context.id, self._context.notary).body() if self._report else {}
        verdict = {self._supervisor: Verdict.read} if round > LAG else {}
        return Exchange(round, {self._supervisor: report}, {**exchange.expect, **verdict})

    def hear(self, inbox: Inbox) -> Verdict:
        """Takes the detection's part out of the inbox."""
        verdict = self._judge_agents(inbox, self._judge) if self._judge else self._obey(inbox)
        for agent, cause in inbox.lost.items():
            if cause in ("stalled", "garbage"):
                self._losses.append({"round": self._round, "peer": agent, "cause": cause})
        if self._rules and self._rules.acts and (most_kw := self._rules.most_kw):
            for agent, body in inbox.bodies.items():
                if (kw := np.abs(body.injection).max()) > most_kw:
                    verdict.out[agent] = "expelled"
                    facts = {"cause": "absurd", "kw": kw, "limit": most_kw}
                    self._losses.append({"round": self._round, "peer": agent, **facts})
        return verdict

    def observe(self, injections: Floats, bodies: Mapping[str, Injection], asked: NetworkAnswer) -> None:
        """Arrays have a row for every agent. Those that are out have no body."""
        if self._supervisor or self._judge:
            objects = np.array([agent in bodies and bodies[agent].objects for agent in self._agents])
            figures = self._meter.read(injections, objects, asked)
            rows = [row for row, agent in enumerate(self._agents) if agent in bodies]
            self._report = manager_report(self._round, tuple(self._agents[r] for r in rows), figures[rows])

    def output(self) -> Output:
        decisions = self._judge.decisions if self._judge else []
        return {"decisions": decisions, "losses": self._losses} if self._rules else {}

    def _obey(self, inbox: Inbox) -> Verdict:
        if self._supervisor in inbox.lost:
            del inbox.lost[self._supervisor]
            self._supervisor = None
        verdict: Verdict = inbox.bodies.pop(self._supervisor or "", Verdict())
        return verdict

    def _judge_agents(self, inbox: Inbox, judge: Judge) -> Verdict:
        reports = {self._context.id: self._report} if self._report else {}
        for agent, (injection, report) in inbox.bodies.items():
            inbox.bodies[agent] = injection
            if report:
                reports[agent] = report
        return judge.hear(reports, self._round)

    def _with_report(self, reader: Reader, sender: str, body: Body) -> tuple[Any, Report | None]:
        return reader(body), read_report(body, sender, self._round - 1, self._roster)
