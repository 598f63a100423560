"""Which local problem an agent solves."""

from peerwatt.agents._market.local import DeviceProblem, LocalProblem
from peerwatt.agents._market.trader import TraderProblem
from peerwatt.protocol._market import Terms
from peerwatt.scenario._common import Grid, Horizon
from peerwatt.scenario._market import Agent


def local_problem(
    agent: Agent, grid: Grid | None, horizon: Horizon, terms: Terms, size_kw: float
) -> LocalProblem:
    if agent.trader:
        return TraderProblem(agent.trader, horizon, sells=agent.role == "producer")
    return DeviceProblem(agent, grid, horizon, terms, size_kw)
