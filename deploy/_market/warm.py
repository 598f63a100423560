"""Starts a market from an earlier result: its trades, its agents' prices and its network prices.

Each participant is handed only what it would itself remember. New agents and new links start cold.

Unless it closes on a proof, the price gap that the earlier market closed with is kept as an unbilled cost of
the link, or the trades would go on drifting.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from peerwatt.agents._market.brief import AgentBrief, LinkBrief
from peerwatt.coordinator._market.rules import PublicBrief
from peerwatt.netmanager._market.brief import Connection, ManagerBrief
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._program import Floats, Output, Part
from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._market.schema import MANAGER_ID, MarketScenario
from peerwatt.schema._errors import InputError, Problem

_COLUMNS = ("p_kw", "q_kvar", "network_price", "network_price_q", "marginal_price")


def warmed(parts: Sequence[Part], scenario: ScenarioBase, earlier: StoredResult) -> list[Part]:
    _check(scenario, earlier)
    try:
        memory = _Memory(earlier, scenario.horizon.intervals)
    except (LookupError, ValueError) as error:
        raise _refusal(earlier, f"has damaged files: {error}", "Run `peerwatt verify` on it") from error
    if not any(part.id in memory.schedule for part in parts):
        raise _refusal(earlier, "has none of this market's agents", "Give a result of the same market")
    return [replace(part, data=memory.handed_to(part)) for part in parts]


def _check(scenario: ScenarioBase, earlier: StoredResult) -> None:
    if not isinstance(scenario, MarketScenario) or earlier.summary["scheme"] != scenario.scheme:
        raise _refusal(earlier, "can only carry one peer-to-peer market into another", "Leave it out")
    if earlier.summary["status"] != "converged":
        raise _refusal(earlier, f"did not clear: it is {earlier.summary['status']}", "Give one that did")
    if (before := earlier.scenario.horizon.intervals) != scenario.horizon.intervals:
        message = f"has {before} intervals, and this market has {scenario.horizon.intervals}"
        raise _refusal(earlier, message, "Give a result with the same horizon")


def _refusal(earlier: StoredResult, message: str, remedy: str) -> InputError:
    return InputError(Problem(str(earlier.folder), "--warm", message, remedy))


class _Memory:
    def __init__(self, earlier: StoredResult, intervals: int) -> None:
        self._nothing = np.zeros(intervals)
        self.schedule: dict[str, Floats] = {}
        """[intervals, `_COLUMNS`] for each agent that was in the market."""
        for row in earlier.rows("schedule.csv"):
            if row["marginal_price"]:
                own = self.schedule.setdefault(row["agent"], np.zeros((intervals, len(_COLUMNS))))
                own[int(row["interval"])] = [float(row[name]) for name in _COLUMNS]
        self._sold: dict[tuple[str, str], Floats] = {}
        for row in earlier.rows("trades.csv"):
            sold = self._sold.setdefault((row["seller"], row["buyer"]), np.zeros(intervals))
            sold[int(row["interval"])] = float(row["kw"])

    def handed_to(self, part: Part) -> Output:
        brief: PublicBrief
        if part.id == MANAGER_ID:
            brief = ManagerBrief.model_validate(part.data)
            brief = brief.changed(agents=list(map(self._at_manager, brief.agents)))
        elif part.role == "agent":
            brief = AgentBrief.model_validate(part.data)
            brief = brief.changed(links=[self._on_link(part.id, link) for link in brief.links])
        else:
            brief = PublicBrief.model_validate(part.data)
        return brief.changed(terms=replace(brief.terms, warm=True)).plain()

    def _at_manager(self, agent: Connection) -> Connection:
        own = self.schedule.get(agent.id)
        return agent if own is None else agent.changed(target=own[:, :2].tolist(), price=own[:, 2:4].tolist())

    def _on_link(self, id: str, link: LinkBrief) -> LinkBrief:
        ends = id, link.partner
        if not all(end in self.schedule for end in ends):
            return link
        trade = self._sold.get(ends, self._nothing) - self._sold.get(ends[::-1], self._nothing)
        return link.changed(start=[trade.tolist(), *(self.schedule[end][:, 4].tolist() for end in ends)])
