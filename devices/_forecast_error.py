"""The error of a community's forecast, as a bid in its market.

Let the community's true draw differ from the planned one by an error that is spread evenly over ±w. A kWh
that is planned to be left over then saves `buy_price` as often as the meters come out short, and earns
`sell_price` otherwise. That falling value is a device with −w ≤ p ≤ w and

    cost = h · ((buy + sell) / 2 · p + (buy − sell) · (p² + w²) / (4w)).

With it the market minimises the retailer's expected bill, so stores keep away from the hours that could go
either way, and prices say how likely a shortage is.
"""

from typing import ClassVar

import numpy as np

from peerwatt.devices._device import Device, Power, Reach
from peerwatt.devices._model import DeviceModel
from peerwatt.protocol._program import Floats
from peerwatt.schema._rules import Rules, at_most, not_negative
from peerwatt.schema._values import Horizon, Series, peak, spread

_HALF_WIDTH = 3**0.5
"""Of an even spread, over its standard deviation."""


class ForecastError(Device):
    """What `sharing.error_kw` gives the stand-in. No meter shows its power."""

    error_kw: Series
    """The standard deviation of the error."""
    buy_price: Series
    """What a kWh that turns out to be lacking costs."""
    sell_price: Series
    """What a kWh that turns out to be left over earns."""

    cost_group = "flexible"
    rules: ClassVar[Rules] = (not_negative("error_kw"), at_most("sell_price", "buy_price"))

    def model(self, horizon: Horizon) -> DeviceModel:
        import cvxpy as cp

        width, hedge = self._width(horizon), cp.Variable(horizon.intervals)
        buy, sell = (horizon.hours * spread(price, len(width)) for price in (self.buy_price, self.sell_price))
        curvature = np.divide(buy - sell, 4 * width, out=np.zeros_like(width), where=width > 0)
        return DeviceModel(
            p=hedge,
            q=np.zeros_like(width),
            cost=(buy + sell) / 2 @ hedge + curvature @ cp.square(hedge) + curvature @ width**2,
            constraints=[hedge >= -width, hedge <= width],
            decisions={"hedge_kw": hedge},
        )

    def _width(self, horizon: Horizon) -> Floats:
        return _HALF_WIDTH * spread(self.error_kw, horizon.intervals)

    def kw_range(self, horizon: Horizon) -> tuple[Power, Power]:
        return -self._width(horizon), self._width(horizon)

    def reach(self) -> Reach:
        return Reach(*2 * [_HALF_WIDTH * peak(self.error_kw)])

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return 0.0, 0.0

    def free_kw(self) -> Power:
        return 0.0

    def jumps(self) -> bool:
        return False
