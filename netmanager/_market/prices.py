"""The network's prices by bus. Results hold them too, so this module imports no solver."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from peerwatt.protocol._program import Floats


@dataclass(frozen=True)
class BusPrices:
    """What injecting a kWh, then a kvarh, costs at each bus. Its three parts are [intervals, 2, buses]."""

    voltage: Floats
    congestion: Floats
    loss: Floats

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> Self:
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape))

    @property
    def total(self) -> Floats:
        return self.voltage + self.congestion + self.loss

    @property
    def columns(self) -> Floats:
        """[intervals, buses, 5]: the active and the reactive price, and the three parts of the active one."""
        parts = (self.voltage, self.congestion, self.loss)
        return np.stack([*self.total.transpose(1, 0, 2), *(part[:, 0] for part in parts)], axis=2)
