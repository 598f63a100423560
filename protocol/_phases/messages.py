"""What a phase-balancing agent and the operator agree on and sign.

Powers here are *requests*, as in the paper: what is drawn from each of the three phases, so that
generation is negative. A positive signal pays for drawing more, and a negative one for drawing less.
"""

import json
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np

from peerwatt.protocol._program import Body, Floats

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

    def as_data(self) -> Body:
        arrays = {name: getattr(self, name).tolist() for name in ("signal", "change_kw", "schedule_kw")}
        return {"agent": self.agent, "interval": self.interval, **arrays}

    @classmethod
    def from_data(cls, data: Body) -> "Deal":
        arrays = (np.array(data[name], dtype=float) for name in ("signal", "change_kw", "schedule_kw"))
        return cls(data["agent"], data["interval"], *arrays)

    @property
    def statement(self) -> bytes:
        return statement("deal", self.as_data())


def statement(kind: str, data: Body) -> bytes:
    """The bytes that are signed. JSON gives floats back exactly, so a stored copy yields the same bytes."""
    return f"peerwatt phase {kind} 1\n{json.dumps(data, sort_keys=True, separators=(',', ':'))}".encode()


class Absence(TypedDict):
    interval: int
    cause: str


class ClosedInterval(TypedDict):
    interval: int
    rounds: int
    signal: list[float]
    declined: list[str]


class LedgerData(TypedDict):
    """What the operator hands back. It stays plain data, since the signature is on these very values."""

    format_version: int
    band: list[float]
    rounds: int
    preliminary_kw: dict[str, list[list[float]]]
    intervals: list[ClosedInterval]
    deals: list[Body]
    absent: dict[str, Absence]
    signature: NotRequired[str]
