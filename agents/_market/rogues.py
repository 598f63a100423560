"""The base class of misbehaviour for `--fault rogue:...`, and the built-in ways to misbehave.

Each hook may change an honest value. A `size` is a share of a typical trade.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from peerwatt.protocol._market.proof import Share
from peerwatt.protocol._program import Floats, RogueOrder
from peerwatt.schema._errors import InputError
from peerwatt.schema._registry import find, names

PLUGIN_GROUP = "peerwatt.rogues"
BOOKS = ("open", "cooked", "honest")
"""It reports what it sent; or hides it in its reports; or also keeps its links as if it had not lied."""
_PATIENT = 5
"""The rounds that a latecomer waits once converged. More find the rest ready, but look like stalling."""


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
    aimed: bool = False
    """Whether the fault names its targets. If not, they are all that it talks to."""
    settled: int = 0
    """The rounds in a row after which it has been within its tolerances."""
    may_close: bool = True
    """Whether the market could close on this round. With no manager, only some rounds have a proof."""
    power_scale: float = 1.0


class Rogue:
    """A way to misbehave. It is called only from the fault's `round` to its `until`.

    Draw on `self.random` alone, so that a run repeats from its seed.
    """

    defaults: ClassVar[Mapping[str, float]] = {}
    """Its own options, which are numbers of at least 0, and their defaults."""
    usual_books: ClassVar[str] = "open"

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

    def lies_in_wait(self, turn: Turn) -> bool:
        """Whether it only holds the market open for now. The other hooks begin once it says no."""
        return False

    def garbage_frame(self, turn: Turn) -> bytes | None:
        """Bytes that the targets get in place of its message."""
        return None

    def withholds_messages(self, turn: Turn) -> bool:
        """Whether the targets wait in vain for this round's message."""
        return False

    def gives_promise(self, turn: Turn) -> bool:
        """Whether it promises the targets their trades, if that is due."""
        return True

    def gives_signature(self, turn: Turn) -> bool:
        """Whether it signs those trades, if the market closes."""
        return True

    def claimed_share(self, turn: Turn, share: Share) -> Share:
        """Its share of the proof: a named tuple of `gap`, `modes`, `gain` and `money`."""
        return share

    def claimed_figures(self, turn: Turn, figures: dict[str, Floats]) -> dict[str, Floats]:
        """What it reports, by name. Each is [2, targets]: of its own end of the link, and of the other."""
        return figures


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

    def claimed_figures(self, turn: Turn, figures: dict[str, Floats]) -> dict[str, Floats]:
        noise = (self.options["size"] * turn.typical_kw / turn.power_scale) ** 2
        figures["tag"][1] = self.random.integers(2**48, size=len(turn.targets))
        figures["slope"][1] -= noise * len(turn.price_per_kw)
        figures["msd"] += noise
        return figures


class Garbage(Rogue):
    """Sends malformed frames."""

    def garbage_frame(self, turn: Turn) -> bytes:
        return self.random.bytes(64)


class Staller(Rogue):
    """Never agrees to stop. With `hang=1`, or towards named targets, it never lets a round finish."""

    defaults: ClassVar[Mapping[str, float]] = {"hang": 0}

    def objects(self, turn: Turn) -> bool:
        return True

    def withholds_messages(self, turn: Turn) -> bool:
        return turn.aimed or bool(self.options["hang"])


class Refuser(Rogue):
    """Trades honestly, and does not sign. With `promise=1` it promises, and refuses only at the end."""

    defaults: ClassVar[Mapping[str, float]] = {"promise": 0}

    def gives_promise(self, turn: Turn) -> bool:
        return bool(self.options["promise"])

    def gives_signature(self, turn: Turn) -> bool:
        return False


class Latecomer(Noise):
    """Holds the market open until the rest must be ready. Then it sends noise, and lets the market close."""

    defaults: ClassVar[Mapping[str, float]] = {"size": 1e-4}
    usual_books = "honest"

    def lies_in_wait(self, turn: Turn) -> bool:
        return turn.settled <= _PATIENT or not turn.may_close


class FalseShare(Rogue):
    """Claims to have no regret, and `factor` times its gain and its money."""

    defaults: ClassVar[Mapping[str, float]] = {"factor": 1000}

    def claimed_share(self, turn: Turn, share: Share) -> Share:
        factor = self.options["factor"]
        return Share(0.0, 0.0, max(share.gain, factor * share.gain), factor * share.money)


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
    found: type[Rogue] = _BUILT_IN.get(mode) or find(PLUGIN_GROUP, mode, "rogue")
    return found


def rogue_objections(order: RogueOrder) -> Iterator[str]:
    modes = ROGUE_MODES if order.mode in ROGUE_MODES else (*ROGUE_MODES, *names(PLUGIN_GROUP))
    if order.mode not in modes:
        yield f"unknown mode {order.mode!r}. Use one of {', '.join(modes)}"
        return
    try:
        kind: object = rogue_class(order.mode)
    except InputError as error:
        yield error.problems[0].message
        return
    if not (isinstance(kind, type) and issubclass(kind, Rogue)):
        yield f"{order.mode!r} is no subclass of peerwatt.Rogue"
        return
    yield from order.objections(kind.defaults, _LARGEST_OPTION, ("books", "with"))
    if (books := order.options.get("books", "open")) not in BOOKS:
        yield f"books is {books!r}. Use one of {', '.join(BOOKS)}"
