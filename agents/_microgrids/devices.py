"""The market's devices with integer decisions, reserves and ramps. h is an interval's length in hours."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.devices._generator import Generator
from peerwatt.devices._model import DeviceModel, previous, value_of
from peerwatt.protocol._program import Floats
from peerwatt.scenario._microgrids.schema import Sited, SitedBattery, Unit
from peerwatt.schema._values import Horizon, spread


@dataclass(frozen=True)
class PartyDevice:
    """A device whose constraints are the convex relaxation of its integer rules. Each is stated in kW."""

    kind: str
    spec: Sited
    model: DeviceModel
    reserve_cost: cp.Expression | float = 0.0
    on: cp.Variable | None = None
    """A generator's binary state."""
    charging: cp.Variable | None = None
    """A store's binary mode."""
    auxiliary: Sequence[tuple[cp.Variable, Callable[[], Floats]]] = ()
    """Variables without a unit that follow from the decisions, each with the way to compute it."""
    rules: Mapping[str, Sequence[cp.Constraint]] = field(default_factory=dict)
    """Constraints besides the model's, under the name of the limit that they keep."""

    def assign(self, decisions: Mapping[str, Floats]) -> None:
        for name, variable in self.model.decisions.items():
            variable.value = decisions[name]
        for variable, compute in self.auxiliary:
            variable.value = compute()


def device(kind: str, spec: Sited, horizon: Horizon) -> PartyDevice:
    """Of two decisions that exclude each other, each is at most its bound times a binary m, or 1 − m."""
    if isinstance(spec, Unit):
        return _unit(spec, horizon)
    model = spec.build(horizon)
    if not model.exclusive:
        return PartyDevice(kind, spec, model)
    (charge, discharge), (most_in, most_out) = model.exclusive, model.exclusive_max_kw
    if isinstance(spec, SitedBattery):
        cost = horizon.hours * cp.sum(spec.charge_cost * charge + spec.discharge_cost * discharge)
        model = replace(model, cost=model.cost + cost)
    charging = cp.Variable(horizon.intervals)
    modes = [charge <= most_in * charging, discharge <= most_out * (1 - charging)]
    return PartyDevice(
        kind,
        spec,
        model,
        charging=charging,
        auxiliary=[(charging, lambda: np.where(value_of(charge) > value_of(discharge), 1.0, 0.0))],
        rules={"exclusive charge and discharge": modes},
    )


def _unit(spec: Unit, horizon: Horizon) -> PartyDevice:
    """With state u and reserves R: min · u ≤ p − R_down and p + R_up ≤ max · u.

    The quadratic cost is stated as a · p² / u, which is the same for a binary u and the tightest relaxation.
    """
    count, hours = horizon.intervals, horizon.hours
    limits = spec.model_dump(include={"max_kw", "cost_linear"})
    reactive = {"min_kvar": min(spec.min_kvar, 0), "max_kvar": max(spec.max_kvar, 0)}
    model = Generator(**limits, **reactive).build(horizon)
    p, q = model.p, model.q
    low, high = spread(spec.min_kw, count), spread(spec.max_kw, count)
    size = float(high.max()) or 1.0
    on, start, square, up, down = (cp.Variable(count) for _ in range(5))
    on_before = previous(on, spec.initially_on)
    stop = start - on + on_before

    rules = {
        "state": [size * x >= 0 for x in (on, 1 - on, start, stop)],
        "output and reserve": [p + up <= cp.multiply(high, on), p - down >= cp.multiply(low, on)],
        "reserve": [*_between(up, spec.max_reserve_up_kw, on), *_between(down, spec.max_reserve_down_kw, on)],
        "reactive power": [q >= spec.min_kvar * on, q <= spec.max_kvar * on],
        "minimum up time": [size * _dwell(start, spec, horizon, state=True) <= size * on],
        "minimum down time": [size * _dwell(stop, spec, horizon, state=False) <= size * (1 - on)],
        "ramp": _ramps(spec, horizon, p, (on, start), (on_before, stop)),
    }
    if spec.max_kva:
        rules["apparent power"] = [cp.SOC(spec.max_kva * on, cp.vstack([p, q]), axis=0)]
    auxiliary = [(start, lambda: np.maximum(value_of(on - on_before), 0))]
    cost = model.cost + cp.sum(hours * spec.cost_fixed * on + spec.start_cost * start)
    if spec.cost_quadratic:
        cost += hours * spec.cost_quadratic * size**2 * cp.sum(square)
        rules["cost"] = [cp.SOC(size * (square + on), cp.vstack([2 * p, size * (square - on)]), axis=0)]
        auxiliary.append((square, lambda: (value_of(p) / size) ** 2))
    decisions = {**model.decisions, "on": on, "reserve_up_kw": up, "reserve_down_kw": down}
    return PartyDevice(
        "generator",
        spec,
        replace(model, cost=cost, decisions=decisions),
        reserve_cost=hours * cp.sum(spec.reserve_up_price * up + spec.reserve_down_price * down),
        on=on,
        auxiliary=auxiliary,
        rules=rules,
    )


def _between(reserve: cp.Variable, most: float | None, on: cp.Variable) -> list[cp.Constraint]:
    return [reserve >= 0] if most is None else [reserve >= 0, reserve <= most * on]


def _dwell(entered: cp.Expression, spec: Unit, horizon: Horizon, *, state: bool) -> cp.Expression:
    """1 in each interval in which the unit entered `state` too lately to leave it."""
    least = spec.min_up_hours if state else spec.min_down_hours
    index = np.arange(horizon.intervals)
    age = index[:, None] - index
    recent = (age >= 0) & (age < max(_intervals(least, horizon), 1))
    owed = 0.0
    if spec.initially_on == state and spec.initial_hours is not None:
        owed = least - spec.initial_hours
    return sp.csc_array(recent, dtype=float) @ entered + 1.0 * (index < _intervals(owed, horizon))


def _intervals(hours: float, horizon: Horizon) -> int:
    return math.ceil(hours / horizon.hours - 1e-9)


def _ramps(
    spec: Unit,
    horizon: Horizon,
    p: cp.Expression,
    rising: tuple[cp.Expression, cp.Expression],
    falling: tuple[cp.Expression, cp.Expression],
) -> list[cp.Constraint]:
    """change ≤ h · rate · running + max(min − h · rate, 0) · switching, for a rise and for a fall."""
    first = int(spec.initially_on and spec.initial_kw is None)
    rise = p - previous(p, (spec.initial_kw or 0.0) * spec.initially_on)
    low = spread(spec.min_kw, horizon.intervals)
    constraints = []
    for change, rate, least, (running, switching) in (
        (rise, spec.ramp_up_kw_per_hour, low, rising),
        (-rise, spec.ramp_down_kw_per_hour, np.r_[low[0], low[:-1]], falling),
    ):
        if rate is not None and first < horizon.intervals:
            step = rate * horizon.hours
            allowed = step * running + cp.multiply(np.maximum(least - step, 0), switching)
            constraints.append(cp.multiply(1.0 * (np.arange(p.size) >= first), change) <= allowed)
    return constraints
