"""The market participants' own outputs, typed."""

from collections.abc import Iterator, Mapping

from peerwatt.agents._market.brief import AgentOutput
from peerwatt.coordinator._market.rules import Ruling, Testimony
from peerwatt.netmanager._market.brief import ManagerOutput
from peerwatt.outcome._scheme import outputs_as
from peerwatt.protocol._record import RunRecord
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID, MarketScenario

_FOR_CAUSE = ("cut", "stalled", "garbage", "absurd")


class Outputs:
    """Those who never finished are missing."""

    def __init__(self, scenario: MarketScenario, record: RunRecord) -> None:
        self.scenario = scenario
        self.agents = outputs_as(AgentOutput, record, (agent.id for agent in scenario.agent))
        managers = outputs_as(ManagerOutput, record, [MANAGER_ID])
        self.manager = managers.get(MANAGER_ID)
        self.all: dict[str, Testimony] = {
            **self.agents,
            **managers,
            **outputs_as(Testimony, record, [SUPERVISOR_ID]),
        }
        self.rounds = max(
            [
                0,
                *(output.rounds for output in self.agents.values()),
                self.manager.rounds if self.manager else 0,
            ]
        )
        self.judged = [ruling for output in self.all.values() for ruling in output.decisions]
        self.rulings = [*self.judged, *self._stranded()]

    def lost_by(self, id: str) -> Mapping[str, str]:
        return self.agents[id].lost if id in self.agents else {}

    def _stranded(self) -> Iterator[Ruling]:
        """Agents that were cut off and never settled do not undo what the others have cleared.

        They are excluded if each lost a link for cause. It takes a majority that closed, and a retailer to
        fall back on. With a manager, all close or none.
        """
        if self.scenario.managed_feeder or not self.scenario.grid:
            return
        closed = [id for id, output in self.agents.items() if output.status == "closed"]
        lost = {
            id: {one: why for one in closed if (why := self.lost_by(one).get(id))}
            for id, output in self.agents.items()
            if output.status == "round_limit"
        }
        cut_off = {id: why for id, why in lost.items() if {"expelled", "excluded"}.isdisjoint(why.values())}
        if len(cut_off) >= len(closed) or any(
            set(why.values()).isdisjoint(_FOR_CAUSE) for why in cut_off.values()
        ):
            return
        for id, causes in cut_off.items():
            yield Ruling(
                round=self.agents[id].rounds,
                action="exclude",
                parties=[id],
                test="stranded",
                reason=f"{id} was cut off from the agents that closed, "
                "and had not settled by the round limit",
                evidence={"lost_by": causes},
                judge=next(iter(causes)),
            )
