"""The base class of misbehaviour for `--fault rogue:...`, and the built-in ways to misbehave.

Each hook may change an honest value. A `size` is a share of a typical trade.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import ClassVar

import numpy as np

from peerwatt.protocol._program import Floats, RogueOrder

PLUGIN_GROUP = "peerwatt.rogues"
BOOKS = ("open", "cooked", "honest")
"""It reports what it sent; or hides it in its reports; or also keeps its links as if it had not lied."""


@dataclass(frozen=True)
class Turn:
    """What a rogue knows in a round. Arrays are [targets, intervals], and a sale is positive."""

    round: int
    age: int
    """Rounds since it began to misbehave."""
    targets: tuple[str, ...]
    """The partners that it is to deceive and is still linked to."""
    trade: Floats
    """The kW agreed with each so far."""
    typical_kw: float
    """A typical trade: the market's power scale, split evenly among its partners."""
    price_per_kw: Floats
    """[intervals]: asking this much more offers 1 kW less on the average link to a target."""


class Rogue:
    """A way to misbehave. It is called only from the fault's `round` to its `until`.

    Draw on `self.random` alone, so that a run repeats from its seed.
    """

    defaults: ClassVar[Mapping[str, float]] = {}
    """Its own options, which are numbers of at least 0, and their defaults."""

    def __init__(self, options: Mapping[str, float], random: np.random.Generator) -> None:
        self.options, self.random = options, random

    def markup(self, turn: Turn) -> Floats | float:
        """A made-up cost per kWh sold to the targets. It plans with it, so it can deliver what it offers."""
        return 0.0

    def offer(self, turn: Turn, price: Floats) -> Floats:
        """The marginal prices that the targets get, [targets, intervals]. Its plan stays as it was."""
        return price

    def injection(self, turn: Turn, injection: Floats) -> Floats:
        """What the network manager is told, [intervals, 2] in kW and kvar."""
        return injection

    def objects(self, turn: Turn) -> bool:
        """Whether it refuses to stop even if it has converged."""
        return False


class Noise(Rogue):
    """Adds Gaussian noise to its offers: the same to every target, which is the harder case to see."""

    defaults: ClassVar[Mapping[str, float]] = {"size": 1.0}

    def offer(self, turn: Turn, price: Floats) -> Floats:
        kw = self.random.normal(0, self.options["size"] * turn.typical_kw, price.shape[1])
        return price + kw * turn.price_per_kw


class Intermittent(Noise):
    """Noise in one round of every `period`."""

    defaults: ClassVar[Mapping[str, float]] = {"size": 1.0, "period": 4}

    def offer(self, turn: Turn, price: Floats) -> Floats:
        return super().offer(turn, price) if turn.age % max(self.options["period"], 1) < 1 else price


class Bias(Rogue):
    """Asks more where it sells and bids less where it buys, by a margin that it fixes when it starts."""

    defaults: ClassVar[Mapping[str, float]] = {"size": 0.5}
    _margin: Floats | None = None

    def markup(self, turn: Turn) -> Floats:
        if self._margin is None:
            side = np.where(turn.trade.sum(axis=0) < 0, -1, 1)
            self._margin = side * self.options["size"] * turn.typical_kw * turn.price_per_kw
        return self._margin


class Replay(Rogue):
    """Repeats the offer of its first round for good or, with `lag`, the one of that many rounds before."""

    defaults: ClassVar[Mapping[str, float]] = {"lag": 0}

    def __init__(self, options: Mapping[str, float], random: np.random.Generator) -> None:
        super().__init__(options, random)
        self._past: list[dict[str, Floats]] = []

    def offer(self, turn: Turn, price: Floats) -> Floats:
        self._past.append(dict(zip(turn.targets, price, strict=True)))
        lag = int(self.options["lag"])
        self._past = self._past[-lag - 1 :] if lag else self._past[:1]
        return np.array([self._past[0][target] for target in turn.targets])


class FalseInjection(Rogue):
    """Adds Gaussian noise to the kW that it tells the network manager."""

    defaults: ClassVar[Mapping[str, float]] = {"size": 1.0}

    def injection(self, turn: Turn, injection: Floats) -> Floats:
        kw = self.random.normal(0, self.options["size"] * turn.typical_kw, len(injection))
        return injection + np.column_stack([kw, np.zeros_like(kw)])


class FalseReport(Rogue):
    """Trades honestly, but reports that its targets sent it noise."""

    defaults: ClassVar[Mapping[str, float]] = {"size": 1.0}


class Garbage(Rogue):
    """Sends malformed frames."""


class Staller(Rogue):
    """Never agrees to stop. With `hang=1`, or towards named targets, it never lets a round finish."""

    defaults: ClassVar[Mapping[str, float]] = {"hang": 0}

    def objects(self, turn: Turn) -> bool:
        return True


class Refuser(Rogue):
    """Trades honestly, and does not sign. With `promise=1` it promises, and refuses only at the end."""

    defaults: ClassVar[Mapping[str, float]] = {"promise": 0}


class Latecomer(Noise):
    """Holds the market open until the rest must be ready. Then it sends noise, and lets the market close."""

    defaults: ClassVar[Mapping[str, float]] = {"size": 1e-4}


class FalseShare(Rogue):
    """Claims to have no regret, and `factor` times its gain and its money."""

    defaults: ClassVar[Mapping[str, float]] = {"factor": 1000}


_BUILT_IN: dict[str, type[Rogue]] = {
    "noise": Noise,
    "bias": Bias,
    "replay": Replay,
    "intermittent": Intermittent,
    "false_report": FalseReport,
    "false_injection": FalseInjection,
    "garbage": Garbage,
    "stall": Staller,
    "refuse": Refuser,
    "late": Latecomer,
    "false_share": FalseShare,
}
ROGUE_MODES = tuple(_BUILT_IN)
_LARGEST_OPTION = 1e15


def rogue_class(mode: str) -> type[Rogue]:
    found: type[Rogue] = _BUILT_IN.get(mode) or entry_points(group=PLUGIN_GROUP)[mode].load()
    return found


def rogue_objections(order: RogueOrder) -> Iterator[str]:
    modes = (
        ROGUE_MODES if order.mode in ROGUE_MODES else (*ROGUE_MODES, *entry_points(group=PLUGIN_GROUP).names)
    )
    if order.mode not in modes:
        yield f"unknown mode {order.mode!r}. Use one of {', '.join(modes)}"
        return
    try:
        kind: object = rogue_class(order.mode)
    except Exception as error:
        yield f"the package that registers {order.mode!r} cannot be loaded: {error!r}"
        return
    if not (isinstance(kind, type) and issubclass(kind, Rogue)):
        yield f"{order.mode!r} is registered under {PLUGIN_GROUP}, but is no subclass of peerwatt.Rogue"
        return
    yield from order.objections(kind.defaults, _LARGEST_OPTION, ("books", "with"))
    if (books := order.options.get("books", "open")) not in BOOKS:
        yield f"books is {books!r}. Use one of {', '.join(BOOKS)}"
