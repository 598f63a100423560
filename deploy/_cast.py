"""Turns a scenario into its participants, by way of its scheme's own module."""

import importlib

from peerwatt.protocol._program import Part
from peerwatt.scenario._common import ScenarioBase

_MODULES = {
    "p2p": "peerwatt.deploy._cast_market",
    "microgrids": "peerwatt.deploy._cast_microgrids",
    "phase-balancing": "peerwatt.deploy._cast_phases",
}


def cast(scenario: ScenarioBase) -> list[Part]:
    return list(importlib.import_module(_MODULES[scenario.scheme]).cast(scenario))
