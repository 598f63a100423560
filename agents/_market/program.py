"""The program of a market agent, honest or not."""

import numpy as np

from peerwatt.agents._market.agent import MarketAgent
from peerwatt.agents._market.brief import AgentBrief, AgentOutput, Dispatch, SignedTrade
from peerwatt.agents._market.local import DeviceProblem
from peerwatt.agents._market.rogue_agent import RogueAgent
from peerwatt.agents._market.rogues import ROGUE_MODES, rogue_objections
from peerwatt.devices._model import DeviceRecord
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Context, Program
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon

__all__ = ["ROGUE_MODES", "preload", "rogue_objections", "run"]


def run(context: Context) -> Program:
    return (RogueAgent if context.rogue else MarketAgent)(context).run()


def preload() -> None:
    """Solves a toy problem before the launcher forks, so that agents share what is built on first use."""
    unit = {"max_kw": 1, "cost_quadratic": 1}
    store = {"capacity_kwh": 1, "charge_kw": 1, "discharge_kw": 1}
    agent = Agent.model_validate({"id": "toy", "generator": [unit], "battery": [store]})
    grid, horizon = Grid(buy_price=1, sell_price=0), Horizon(intervals=2)
    terms = Terms(2, 1.0, 1.0, [1.0, 1.0], 1.0, 1.0, 0.0, "adaptive", None, 1, None, reactive=True)
    DeviceProblem(agent, grid, horizon, terms, 1.0).alone(np.zeros((2, 2)))
    for record in (AgentBrief, AgentOutput, Dispatch, SignedTrade, DeviceRecord):
        record.model_rebuild()
