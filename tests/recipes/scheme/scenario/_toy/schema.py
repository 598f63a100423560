"""A toy scheme for tests/test_recipes.py: neighbours add up what they draw when idle."""

from typing import Literal

from peerwatt.devices._kinds import Portfolio, with_devices
from peerwatt.scenario._common import ScenarioBase


@with_devices(lambda kind: kind)
class Neighbour(Portfolio):
    id: str


class ToyScenario(ScenarioBase):
    scheme: Literal["toy"] = "toy"
    agent: tuple[Neighbour, ...]


SCENARIO = ToyScenario
