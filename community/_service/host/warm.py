"""Starts a market from where the last one's look-ahead left the trades, the prices and the feeder."""

from dataclasses import replace
from typing import Any

import numpy as np

from peerwatt.agents._market.brief import AgentBrief, LinkBrief
from peerwatt.community._files.market import PublicMarket
from peerwatt.community._service.clock import DAY
from peerwatt.coordinator._market.rules import PublicBrief
from peerwatt.deploy._market.cast import briefed
from peerwatt.netmanager._market.brief import Connection, ManagerBrief
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.protocol._program import Floats, Part
from peerwatt.scenario._market.schema import MANAGER_ID


def memory_of(clearing: Clearing, start: int) -> dict[str, Any]:
    return {
        "start": start,
        "intervals": clearing.scenario.horizon.intervals,
        "trades": [[*trade.link.ends, trade.kw, trade.price] for trade in clearing.trades],
        "agents": {one.agent.id: [one.injection, one.network_price] for one in clearing.accounts},
    }


class WarmBriefing:
    def __init__(self, memory: dict[str, Any] | None, start: int) -> None:
        self._memory, self._start = memory, start

    def __call__(self, market: PublicMarket) -> list[Part]:
        parts, memory, length = briefed(market), self._memory, round(60 * market.horizon.minutes)
        if memory is None or (self._start - memory["start"]) // length >= memory["intervals"]:
            return parts
        places = (self._start - memory["start"]) // length + np.arange(market.horizon.intervals)
        # What lies beyond the last market is taken from the same time a day before.
        days_over = np.ceil((places + 1 - memory["intervals"]).clip(min=0) * length / DAY).astype(int)
        self._places = (places - days_over * (DAY // length)).clip(min=0)
        self._trades, self._agents = dict[tuple[str, str], Floats](), memory["agents"]
        for one, other, kw, price in memory["trades"]:
            self._trades[one, other] = sold = np.array([kw, price, price])[:, self._places]
            self._trades[other, one] = sold * [[-1], [1], [1]] + 0.0
        return [replace(part, data=self._brief(part).plain()) for part in parts]

    def _brief(self, part: Part) -> PublicBrief:
        brief: PublicBrief
        if part.id == MANAGER_ID:
            brief = ManagerBrief.model_validate(part.data)
            brief = brief.changed(agents=list(map(self._at_manager, brief.agents)))
        elif part.role == "agent":
            brief = AgentBrief.model_validate(part.data | {"agent": {"id": part.id}})
            brief = brief.changed(links=[self._on_link(part.id, link) for link in brief.links])
        else:
            brief = PublicBrief.model_validate(part.data)
        return brief.changed(terms=replace(brief.terms, warm=True))

    def _at_manager(self, agent: Connection) -> Connection:
        if agent.id not in self._agents:
            return agent
        target, price = np.array(self._agents[agent.id])[:, self._places].tolist()
        return agent.changed(target=target, price=price)

    def _on_link(self, id: str, link: LinkBrief) -> LinkBrief:
        state = self._trades.get((id, link.partner))
        return link if state is None else link.changed(start=state.tolist())
