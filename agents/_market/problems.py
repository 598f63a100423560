"""Which local problem an agent solves."""

import numpy as np

from peerwatt.agents._market.local import DeviceProblem, LocalProblem
from peerwatt.agents._market.trader import TraderProblem
from peerwatt.protocol._market import Terms
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon


def local_problem(
    agent: Agent, grid: Grid | None, horizon: Horizon, terms: Terms, size_kw: float
) -> LocalProblem:
    if agent.trader:
        return TraderProblem(agent.trader, horizon, sells=agent.role == "producer")
    return DeviceProblem(agent, grid, horizon, terms, size_kw)


def preload() -> None:
    """Solves a toy problem before the launcher forks, so that agents share what is built on first use."""
    unit = {"max_kw": 1, "cost_quadratic": 1}
    store = {"capacity_kwh": 1, "charge_kw": 1, "discharge_kw": 1}
    agent = Agent.model_validate({"id": "toy", "generator": [unit], "battery": [store]})
    grid, horizon = Grid(buy_price=1, sell_price=0), Horizon(intervals=2)
    terms = Terms(2, 1.0, 1.0, [1.0, 1.0], 1.0, 1.0, 0.0, "adaptive", None, 1, None, reactive=True)
    DeviceProblem(agent, grid, horizon, terms, 1.0).alone(np.zeros((2, 2)))
