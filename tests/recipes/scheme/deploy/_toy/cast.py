"""Every neighbour is linked to every other."""

from peerwatt.agents._toy.program import Brief
from peerwatt.protocol._program import Part


def cast(scenario):
    for agent in scenario.agent:
        peers = tuple(other.id for other in scenario.agent if other is not agent)
        yield Part(
            agent.id, "agent", "toy/agent", peers, Brief(agent=agent, horizon=scenario.horizon).plain()
        )
