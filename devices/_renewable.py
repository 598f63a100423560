"""PV and wind."""

from typing import ClassVar, Self

import numpy as np
from pydantic import NonNegativeFloat

from peerwatt.devices._device import Device, Power, Reach
from peerwatt.devices._model import DeviceModel
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.devices._uncertain import Uncertainty, committed_renewable, support
from peerwatt.protocol._program import Floats
from peerwatt.schema._rules import Rules, not_negative
from peerwatt.schema._values import Horizon, Series, peak, spread


class Renewable(Device):
    """PV or wind."""

    kw: Series
    """Forecast output."""
    curtailable: bool = True
    """Whether it may deliver less."""
    max_kvar: NonNegativeFloat = 0.0
    """Reactive power that its inverter can give or take for voltage support."""
    uncertainty: Uncertainty | None = None

    cost_group = "renewable"
    rules: ClassVar[Rules] = (not_negative("kw", "Give 0 or more; a series takes at_least = 0"),)

    def model(self, horizon: Horizon) -> DeviceModel:
        """PV or wind: 0 ≤ p ≤ forecast at no cost, or p = forecast if it cannot be curtailed."""
        import cvxpy as cp

        forecast = self._forecast(horizon)
        if self.uncertainty:
            return committed_renewable(self.uncertainty, spread(self.kw, horizon.intervals), horizon)
        if not self.curtailable:
            return DeviceModel(p=forecast, q=np.zeros_like(forecast))
        output = cp.Variable(horizon.intervals)
        return DeviceModel(
            p=output,
            q=np.zeros_like(forecast),
            constraints=[output >= 0, output <= forecast],
            decisions={"output_kw": output},
            idle={"output_kw": forecast},
        )

    def buying_at(self, price: Series) -> Self:
        """With the price at which its owner buys a shortfall back, unless it states a cost of its own."""
        if not self.lacks_price:
            return self
        assert self.uncertainty
        prices = tuple(np.maximum(price, 0).tolist()) if isinstance(price, tuple) else max(price, 0.0)
        return self.model_copy(
            update={"uncertainty": self.uncertainty.model_copy(update={"shortfall_price": prices})}
        )

    @property
    def lacks_price(self) -> bool:
        spec = self.uncertainty
        return spec is not None and spec.penalty is None and spec.shortfall_price is None

    def operate(self, horizon: Horizon, plan: SetPoints, home: Home, before: State) -> Operation:
        """It gives all that it can, up to the plan's `most_kw`, which is infinite unless it is curtailed."""
        return Operation(np.minimum(spread(self.kw, horizon.intervals), plan["most_kw"] if plan else np.inf))

    def kw_range(self, horizon: Horizon) -> tuple[Power, Power]:
        if spec := self.uncertainty:
            return 0.0, support(spec, spec.outputs(spread(self.kw, horizon.intervals)))[1]
        return 0.0 if self.curtailable else self.kw, self.kw

    def reach(self) -> Reach:
        return Reach(delivered=peak(self.kw))

    def kvar_range(self) -> tuple[float, float]:
        return -self.max_kvar, self.max_kvar

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        return self._forecast(horizon), 0.0

    def free_kw(self) -> Power:
        return self.kw

    def jumps(self) -> bool:
        return self.uncertainty.penalty is None if self.uncertainty else self.curtailable

    def _forecast(self, horizon: Horizon) -> Floats:
        """Cut to the support where the plant is uncertain."""
        forecast = spread(self.kw, horizon.intervals)
        spec = self.uncertainty
        return np.minimum(forecast, support(spec, spec.outputs(forecast))[1]) if spec else forecast
