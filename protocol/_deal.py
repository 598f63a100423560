"""What a phase-balancing agent and the operator agree on and sign.

Powers here are *requests*, as in the paper: what is drawn from each of the three phases, so that
generation is negative. A positive signal pays for drawing more, and a negative one for drawing less.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from peerwatt.protocol._program import Floats

PHASES = ("a", "b", "c")
LEDGER_VERSION = 1


def bonus(signal: Floats, change_kw: Floats, hours: float) -> float:
    """Only a change in the direction of its phase's signal earns anything."""
    return hours * float(np.maximum(signal * change_kw, 0).sum())


@dataclass(frozen=True)
class Deal:
    """One accepted change."""

    agent: str
    interval: int
    signal: Floats
    change_kw: Floats
    schedule_kw: Floats
    """[intervals from this one on, phases]: the agent's schedule once the change is made."""

    def __str__(self) -> str:
        return f"the change of {self.agent} in interval {self.interval}"

    def as_data(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("signal", "change_kw", "schedule_kw")}
        return {"agent": self.agent, "interval": self.interval, **arrays}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Deal":
        arrays = (np.array(data[name], dtype=float) for name in ("signal", "change_kw", "schedule_kw"))
        return cls(data["agent"], data["interval"], *arrays)

    @property
    def statement(self) -> bytes:
        return statement("deal", self.as_data())


def statement(kind: str, data: Mapping[str, Any]) -> bytes:
    """The bytes that are signed. JSON gives floats back exactly, so a stored copy yields the same bytes."""
    return f"peerwatt phase {kind} 1\n{json.dumps(data, sort_keys=True, separators=(',', ':'))}".encode()
