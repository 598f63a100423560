"""What a node is told before it starts."""

import hashlib
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from peerwatt.protocol._faults import Crash, Fault, RogueFault, parse_fault
from peerwatt.protocol._program import Context, Part, Program, RogueOrder
from peerwatt.protocol._record import Event, NodeRecord
from peerwatt.protocol._schemes import program_path


@dataclass(frozen=True)
class Patience:
    """The deadlines of a run, in seconds. `_wait.py` says how they are applied."""

    silence_s: float
    start_s: float
    round_s: float


@dataclass(frozen=True)
class Setup:
    run_id: str
    part: Part
    seed: int
    patience: Patience
    fault_texts: tuple[str, ...] = ()
    """Only the faults that this participant carries out."""

    @cached_property
    def faults(self) -> tuple[Fault, ...]:
        return tuple(map(parse_fault, self.fault_texts))

    @property
    def rogue(self) -> tuple[RogueOrder, ...]:
        return tuple(fault.order for fault in self.faults if isinstance(fault, RogueFault))

    @property
    def crashes(self) -> tuple[Crash, ...]:
        return tuple(fault for fault in self.faults if isinstance(fault, Crash))

    @property
    def late_start(self) -> Crash | None:
        """A crash at round 0, which keeps the participant from starting."""
        return next((crash for crash in self.crashes if crash.round == 0), None)

    def crash_event(self, crash: Crash) -> Event:
        fault = {"kind": "crash", "round": crash.round, "restart_s": crash.restart_s}
        return {"event": "fault", "participant": self.part.id, **fault}

    def never_started(self) -> NodeRecord:
        counters = {"injected.crash": 1} if self.late_start else {}
        return NodeRecord(self.part.id, self.part.role, error="it never started", counters=counters)


def derive_seed(seed: int, name: str) -> int:
    """A 53-bit seed, which any JSON reader holds exactly."""
    return int.from_bytes(hashlib.sha256(f"{seed}/{name}".encode()).digest()[:8], "big") >> 11


def load_program(reference: str) -> Callable[[Context], Program]:
    module, name = program_path(reference)
    program: Callable[[Context], Program] = getattr(importlib.import_module(module), name)
    return program
