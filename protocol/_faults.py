"""The faults that a run can be given, and their `KIND:KEY=VALUE,...` notation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias
from urllib.parse import unquote

from peerwatt.protocol._program import RogueOrder, number_in


class FaultError(ValueError):
    """A fault's text cannot be understood."""


@dataclass(frozen=True)
class Chance:
    """Something that befalls each frame with probability `rate`."""

    kind: Literal["loss", "duplicate", "corrupt"]
    rate: float


@dataclass(frozen=True)
class Delay:
    ms: float
    jitter_ms: float = 0.0


@dataclass(frozen=True)
class Crash:
    agent: str
    round: int
    restart_s: float | None = None


@dataclass(frozen=True)
class Partition:
    agents: tuple[str, ...]
    round: int
    seconds: float = math.inf


@dataclass(frozen=True)
class RogueFault:
    agent: str
    order: RogueOrder


Fault: TypeAlias = Chance | Delay | Crash | Partition | RogueFault


class _Fields:
    """A fault's keys. Each is taken out as it is read, so that what remains is unknown."""

    def __init__(self, text: str) -> None:
        self.left: dict[str, str] = {}
        for pair in filter(str.strip, text.split(",")):
            key, _, value = map(str.strip, pair.partition("="))
            if not key or not value:
                raise FaultError(f"{pair!r} is not KEY=VALUE")
            if key in self.left:
                raise FaultError(f"{key} is given twice")
            self.left[key] = value

    def text(self, key: str) -> str:
        if key not in self.left:
            raise FaultError(f"{key} is missing")
        return self.left.pop(key)

    def id(self, key: str) -> str:
        return unquote(self.text(key))

    def ids(self, key: str) -> tuple[str, ...]:
        return tuple(unquote(name.strip()) for name in self.text(key).split("+"))

    def number(self, key: str, most: float = math.inf) -> float:
        text = self.text(key)
        value = number_in(text)
        if not (math.isfinite(value) and 0 <= value <= most):
            wanted = "of at least 0" if most == math.inf else f"from 0 to {most:g}"
            raise FaultError(f"{key} must be a number {wanted}, not {text!r}")
        return value

    def round(self) -> int:
        text = self.text("round")
        if not text.isdecimal():
            raise FaultError(f"round must be a whole number of at least 0, not {text!r}")
        return int(text)


def _delay(fields: _Fields) -> Delay:
    return Delay(fields.number("ms"), fields.number("jitter_ms") if "jitter_ms" in fields.left else 0.0)


def _crash(fields: _Fields) -> Crash:
    restart_s = fields.number("restart_s") if "restart_s" in fields.left else None
    return Crash(fields.id("agent"), fields.round(), restart_s)


def _partition(fields: _Fields) -> Partition:
    seconds = fields.number("seconds") if "seconds" in fields.left else math.inf
    return Partition(fields.ids("agents"), fields.round(), seconds)


def _rogue(fields: _Fields) -> RogueFault:
    agent, mode = fields.id("agent"), fields.text("mode")
    round = fields.round() if "round" in fields.left else 0
    targets = fields.ids("target") if "target" in fields.left else ()
    options, fields.left = fields.left, {}
    return RogueFault(agent, RogueOrder(mode, round, targets, options))


_KINDS: dict[str, tuple[Callable[[_Fields], Fault], str]] = {
    "loss": (lambda fields: Chance("loss", fields.number("rate", 1)), "rate=0.2"),
    "delay": (_delay, "ms=20[,jitter_ms=10]"),
    "duplicate": (lambda fields: Chance("duplicate", fields.number("rate", 1)), "rate=0.05"),
    "corrupt": (lambda fields: Chance("corrupt", fields.number("rate", 1)), "rate=0.01"),
    "crash": (_crash, "agent=7,round=30[,restart_s=2]"),
    "partition": (_partition, "agents=3+4+5,round=20[,seconds=5]"),
    "rogue": (_rogue, "agent=4,mode=noise,round=10[,target=8]"),
}


def parse_fault(text: str) -> Fault:
    """Raises `FaultError`, whose message shows the right form."""
    kind, _, rest = map(str.strip, text.partition(":"))
    if kind not in _KINDS:
        raise FaultError(f"unknown kind {kind!r}. Use one of {', '.join(_KINDS)}")
    build, example = _KINDS[kind]
    try:
        fields = _Fields(rest)
        fault = build(fields)
        if fields.left:
            raise FaultError(f"unknown key {', '.join(fields.left)}")
    except FaultError as error:
        raise FaultError(f"{error}. Write it as {kind}:{example}") from None
    return fault


def actors(fault: Fault) -> tuple[str, ...] | None:
    """The participants that carry a fault out, and so must know of it. None means all."""
    if isinstance(fault, Crash | RogueFault):
        return (fault.agent,)
    return fault.agents if isinstance(fault, Partition) else None
