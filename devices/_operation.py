"""A device at work on a real day, where the weather and the household do not keep to the forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from peerwatt.protocol._program import Floats

SetPoints: TypeAlias = Mapping[str, Floats] | None
"""The device's columns of a market's `devices.csv`. With none, it runs as it would with no market."""
State: TypeAlias = Mapping[str, float]
"""How a period left a device, by the names of those columns. It is empty before the first."""


@dataclass(frozen=True)
class Home:
    """What a device's controller knows in each interval, as it comes."""

    others_kw: Floats
    """What the owner's other devices inject, as far as they have decided."""
    least_kw: Floats
    most_kw: Floats
    """The injection that the meter's limits and the contract leave to this device."""
    buy_price: Floats
    sell_price: Floats

    def allowed(self, kw: Floats) -> Floats:
        return np.asarray(np.clip(kw, self.least_kw, self.most_kw))

    def best(self, linear: Floats, quadratic: float) -> Floats:
        """The injection p that costs its owner least, with the retailer alone, at linear·p + quadratic·p²."""
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = ((price - linear) / (2 * quadratic) for price in (self.sell_price, self.buy_price))
        return np.asarray(np.fmin(np.fmax(-self.others_kw, low), high))


@dataclass(frozen=True)
class Operation:
    kw: Floats
    cost: float = 0.0
    state: State = field(default_factory=dict)
    unmet_kwh: float = 0.0
    """What its owner needed and did not get in time."""
