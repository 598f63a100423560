"""What a kind of device states about itself. Agents, the central references and `verify` all ask it.

Loading a scenario must not import cvxpy, so a kind imports it inside `model`. In the kinds' formulas,
h is the interval's length in hours.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from peerwatt.devices._model import DeviceModel, set_idle, value_of
from peerwatt.devices._operation import Home, Operation, SetPoints, State
from peerwatt.protocol._program import Floats
from peerwatt.schema._values import Horizon, Section

Group: TypeAlias = Literal["load", "renewable", "generator", "storage", "flexible"]
Power: TypeAlias = float | tuple[float, ...] | Floats
_UNKNOWN_KW = 1e4


class Reach(NamedTuple):
    """The most that a device can draw, and deliver, in kW."""

    drawn: float = 0.0
    delivered: float = 0.0


class Device(Section):
    """Its fields are the keys of its table, and `rules` are its checks."""

    cost_group: ClassVar[Group]
    """Under what its cost and power are summed up in results."""
    interval_keys: ClassVar[tuple[str, ...]] = ()
    """Its keys that are numbers of intervals. They keep their time when the clocks change."""

    @abstractmethod
    def model(self, horizon: Horizon) -> DeviceModel:
        """Its injection, cost and constraints, apart from a reactive range."""

    @abstractmethod
    def reach(self) -> Reach | None:
        """None if that is not known."""

    def kw_range(self, horizon: Horizon) -> tuple[Power, Power]:
        """Bounds on its injection. The tighter they are, the sooner a market with own tariffs is proven."""
        drawn, delivered = self.reach() or Reach(_UNKNOWN_KW, _UNKNOWN_KW)
        return -drawn, delivered

    @property
    def is_steered(self) -> bool:
        """Whether a market moves it on ordinary days. Loads and plants only give way to limits."""
        return self.cost_group not in ("load", "renewable")

    def after(self, before: State, horizon: Horizon) -> Self:
        """Itself on the day after one that ended so."""
        return self

    def outlasts(self, horizon: Horizon) -> bool:
        """Whether the next period must begin where this one leaves it."""
        return horizon.fixed_intervals is not None

    def operate(self, horizon: Horizon, plan: SetPoints, home: Home, before: State) -> Operation:
        """Follows the plan as far as its true limits allow. Its series are what really happens."""
        raise NotImplementedError

    def kvar_range(self) -> tuple[float, float] | None:
        """The reactive power that it can choose, if it has an inverter or a machine."""
        return None

    def idle_injection(self, horizon: Horizon) -> tuple[Power, Power]:
        """Its kW and kvar when nobody steers it. A kind that states this spares a run's start the model."""
        model = self.build(horizon, reactive=False)
        set_idle(model)
        return value_of(model.p), value_of(model.q)

    def typical_price(self) -> float:
        """A price per kWh that its costs turn on, or 0. It sets the scale of a market with no retailer."""
        return 0.0

    def free_kw(self) -> Power:
        """What it would inject if power cost nothing, leaving aside what it can generate or store."""
        return -(self.reach() or Reach()).drawn if self.cost_group == "flexible" else 0.0

    def jumps(self) -> bool:
        """Whether the least change in price can move its power from one limit to the other."""
        return True

    def build(self, horizon: Horizon, *, reactive: bool = True) -> DeviceModel:
        """The whole model. Without `reactive`, its reactive power stays as near zero as it can."""
        import cvxpy as cp

        model, kvar_range = self.model(horizon), self.kvar_range()
        if kvar_range is None:
            return model
        low, high = kvar_range
        idle = np.full(horizon.intervals, np.clip(0.0, low, high))
        if low == high or not reactive:
            return replace(model, q=idle)
        q = cp.Variable(horizon.intervals)
        return replace(
            model,
            q=q,
            constraints=[*model.constraints, q >= low, q <= high],
            decisions={**model.decisions, "reactive_kvar": q},
            idle={**model.idle, "reactive_kvar": idle},
        )
