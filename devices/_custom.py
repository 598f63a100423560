"""A device from another package, which registers `function(settings, horizon) -> DeviceModel`."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import ConfigDict

from peerwatt.devices._device import Device
from peerwatt.devices._model import DeviceModel, value_of
from peerwatt.schema._registry import find
from peerwatt.schema._values import Horizon

PLUGIN_GROUP = "peerwatt.devices"
_EXTREME = 10
"""Times the price scale."""


class CustomDevice(Device):
    """A device from another package. Its other keys are that device's own."""

    model_config = ConfigDict(extra="allow")

    kind: str
    """The name under which the package registers it."""

    cost_group = "flexible"

    def model(self, horizon: Horizon) -> DeviceModel:
        device = find(PLUGIN_GROUP, self.kind, "device")
        model: DeviceModel = device(dict(self.model_extra or {}), horizon)
        return model

    def reach(self) -> None:
        """A scenario must open whatever is installed, so its scales leave this device out."""
        return

    def largest_kw(self, horizon: Horizon, price_scale: float) -> float:
        """Roughly the most that it draws or delivers, as a few extreme patterns of prices show it.

        Where no constraint holds it back, its cost may. One that has neither takes what others give.
        """
        import cvxpy as cp

        model, ramp = self.model(horizon), np.linspace(1, 2, horizon.intervals)
        p, zigzag, largest = cp.Expression.cast_to_const(model.p), ramp * (-1) ** np.arange(len(ramp)), 0.0
        if not p.variables():
            return float(np.abs(value_of(p)).max())
        own_cost = model.cost / (_EXTREME * price_scale * horizon.hours)
        for prices in (ramp, -ramp, zigzag, -zigzag):
            for cost in (0.0, own_cost):
                problem = cp.Problem(cp.Minimize(cost - prices @ p), list(model.constraints))
                with suppress(cp.SolverError):
                    problem.solve(cp.CLARABEL)
                if problem.status == cp.OPTIMAL:
                    largest = max(largest, float(np.abs(value_of(p)).max()))
                    break
        return largest

    def jumps(self) -> bool:
        """That is its author's to judge."""
        return False

    def faults(self, horizon: Horizon, *, cones: bool) -> list[str]:
        """The rules of a `DeviceModel` that it breaks. With `cones`, its constraints may hold norms."""
        if not isinstance(model := self.model(horizon), DeviceModel):
            return [f"is a {type(model).__name__}, and not a DeviceModel"]
        return [*_misshapen(model, horizon.intervals)] or [*_unsolvable(model, cones)]


def _misshapen(model: DeviceModel, intervals: int) -> Iterator[str]:
    import cvxpy as cp

    columns: dict[str, Any] = {"injection p": model.p, "injection q": model.q}
    columns |= {f"decision {name!r}": variable for name, variable in model.decisions.items()}
    columns |= {f"state {name!r}": state for name, state in model.states.items()}
    for name, column in columns.items():
        if (shape := getattr(column, "shape", None) or np.shape(column)) != (intervals,):
            yield f"must have one entry an interval in its {name}, whose shape is {shape}"
    listed = {id(variable) for variable in model.decisions.values()}
    for name, part in {**columns, "cost": model.cost}.items():
        if isinstance(part, cp.Expression) and not listed.issuperset(map(id, part.variables())):
            yield f"has a variable in its {name} that is not among its decisions"


def _unsolvable(model: DeviceModel, cones: bool) -> Iterator[str]:
    import cvxpy as cp

    p, q, cost = (cp.Expression.cast_to_const(part) for part in (model.p, model.q, model.cost))
    if not (p.is_affine() and q.is_affine()):
        yield "has an injection that is not linear in its decisions"
    elif not (cost.is_scalar() and cost.is_convex()):
        yield "has a cost that is not one convex number"
    else:
        ties = [cp.Variable(part.shape) == part for part in (p, q)]
        problem = cp.Problem(cp.Minimize(cost), [*model.constraints, *ties])
        if problem.is_mixed_integer():
            yield "has a boolean or integer variable, but all must be continuous"
        elif not (cones or cost.is_qpwa()):
            yield "has a cost that is neither linear nor quadratic"
        elif not (problem.is_dcp() if cones else problem.is_qp()):
            yield f"has a constraint that is not {'convex' if cones else 'linear'}"
        else:
            data = problem.get_problem_data(cp.CLARABEL if cones else cp.OSQP)[0]
            if data["dims"].exp or data["dims"].psd or data["dims"].p3d:
                yield "has a cost or a constraint that is neither linear, quadratic nor a norm"
            for name, variable in model.decisions.items():
                if variable.id not in data["param_prob"].var_id_to_col:
                    yield f"must use its decision {name!r}, and state that variable's limits as constraints"
