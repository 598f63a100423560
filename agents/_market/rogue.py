"""The base class of misbehaviour, for `--fault rogue:...`. Each hook may change an honest value."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from peerwatt.protocol._program import Floats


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
        """Whether it refuses to stop even if it is settled."""
        return False
