"""What a phase-balancing agent and the operator agree on and sign. These messages are public.

Powers here are *requests*, as in the paper: what is drawn from each of the three phases, so that
generation is negative. A positive signal pays for drawing more, and a negative one for drawing less.

From round 1, the operator sends each agent a question, and the agent answers within the same round. Every
question has `ask`, `interval`, and three floats each as `signal` and `change`. An array over intervals has
three floats for each, from `interval` on. By its `ask`, a question is:

- `schedule`: The answer has the agent's `schedule` for the whole day. It may have `ahead`, if the agent makes
  forward offers, and `stores`, if it can move power in time.
- `offer`: The answer's `offer` is its change on each phase at `signal`. After a forward stage, this question
  and the next have `forward`, the signals at which its later changes are settled.
- `deal`: The answer has its new `schedule` and its `signature` on the `Deal`, or `declined`. It is empty if
  `change` is zero.
- `ahead`, with the keys of a `Lead`: The answer's `offer` is its change over intervals.
- `forward_deal`, with `weights` for its firm offers, `forward` and `uplift`: It is answered like `deal`.
- `end`, which has no answer.

A deal binds the agent only if the operator's next question carries the operator's signature on it as `seal`.
"""

import json
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np

from peerwatt.protocol._fields import pack_floats, read, read_floats
from peerwatt.protocol._program import Body, Floats, Violation

LEDGER_VERSION = 2
"""Version 1 is the same, with no forward stage."""


def bonus(signal: Floats, change_kw: Floats, hours: float) -> float:
    """Only a change in the direction of its phase's signal earns anything."""
    return hours * float(np.maximum(signal * change_kw, 0).sum())


@dataclass(frozen=True)
class Lead:
    """What the operator announces in a forward stage. Arrays are [remaining intervals, phases]."""

    signals: Floats
    target_kw: Floats
    stiffness: Floats
    """For each kW that an offer is past its target, the signal counts this much less."""
    firm: bool
    """Whether the offer may become part of a deal."""

    def body(self) -> Body:
        return {
            "lead": pack_floats(np.array([self.signals, self.target_kw, self.stiffness])),
            "firm": self.firm,
        }

    @classmethod
    def read(cls, body: Body, intervals: int) -> "Lead":
        signals, target_kw, stiffness = read_floats(body, "lead", 9 * intervals).reshape(3, -1, 3)
        if (stiffness < 0).any():
            raise Violation("shape", "a stiffness is negative")
        return cls(signals, target_kw, stiffness, read(body, "firm", bool))


@dataclass(frozen=True)
class Deal:
    """One accepted change: of the present interval, or in a forward stage of all that remain."""

    agent: str
    interval: int
    signal: Floats
    change_kw: Floats
    schedule_kw: Floats
    """[intervals from this one on, phases]: the agent's schedule once the change is made."""
    forward: Floats | None = None
    """In the same shape: the signals at which all other changes of that schedule are paid, or charged."""
    uplift: float | None = None
    """Money an hour on top of that. Only a deal of a forward stage has it, and its `change_kw` is zero."""

    def __str__(self) -> str:
        which = "change of {} in" if self.uplift is None else "forward deal of {} from"
        return f"the {which.format(self.agent)} interval {self.interval}"

    def as_data(self) -> Body:
        values = {name: value for name, value in vars(self).items() if value is not None}
        return {
            name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in values.items()
        }

    @classmethod
    def from_data(cls, data: Body) -> "Deal":
        signal, change, schedule = (
            np.array(data[name], dtype=float) for name in ("signal", "change_kw", "schedule_kw")
        )
        forward = np.array(data["forward"], dtype=float) if "forward" in data else None
        return cls(data["agent"], data["interval"], signal, change, schedule, forward, data.get("uplift"))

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


class ForwardStage(TypedDict):
    interval: int
    rounds: int
    signals: list[list[float]]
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
    forward: NotRequired[list[ForwardStage]]
    signature: NotRequired[str]
