"""Network prices: what an agent pays for each kWh and kvarh that it injects at a bus."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from peerwatt.protocol._program import Floats


@dataclass(frozen=True)
class BusPrices:
    """The price's three parts, each [intervals, 2, buses]: for active, then for reactive power."""

    voltage: Floats
    congestion: Floats
    loss: Floats

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> Self:
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape))

    @property
    def total(self) -> Floats:
        return self.voltage + self.congestion + self.loss
