"""Finds what an infeasible party cannot meet, and when, by letting one group of limits give way at a time."""

from collections.abc import Sequence
from contextlib import suppress

import cvxpy as cp
import numpy as np

from peerwatt.agents._microgrids.assets import Limit
from peerwatt.agents._microgrids.brief import Brief
from peerwatt.agents._microgrids.model import PartyModel
from peerwatt.agents._microgrids.planner import Planner
from peerwatt.devices._model import value_of
from peerwatt.solvers._solution import SolverError

_NOTICEABLE = 1e-5  # Per unit. Lower would blame a limit for the solver's rounding.


def diagnose(brief: Brief) -> str:
    """Such as "cannot meet the demand in interval 3: it is 120 kW off"."""
    model = PartyModel(brief, elastic=True)
    own = model.assets.limits
    for group in (own, model.balances, [*own, *model.balances], model.limits):
        with suppress(SolverError):
            if group and (found := _broken(model, group)):
                return found
    return _stuck_device(brief) or "cannot meet its constraints"


def _broken(model: PartyModel, giving: Sequence[Limit]) -> str:
    base_kva = model.brief.base_kva
    slacks = [cp.Variable(limit.excess.shape) for limit in giving]
    sizes = [base_kva if limit.unit == "pu" else 1.0 for limit in giving]
    constraints = [limit.excess <= 0 for limit in model.limits if not any(limit is soft for soft in giving)]
    for limit, slack, size in zip(giving, slacks, sizes, strict=True):
        constraints += [slack >= 0, size * limit.excess <= slack]
    cost = sum(cp.sum(slack) for slack in slacks) * model.brief.money_unit / base_kva
    planner = Planner([model], constraints, cost)
    planner.commit()
    planner.program.assign(slacks, planner.x)

    worst = max(range(len(giving)), key=lambda number: value_of(slacks[number]).sum())
    limit, excess = giving[worst], value_of(slacks[worst]).reshape(model.brief.horizon.intervals, -1)
    if not (intervals := np.flatnonzero(excess.sum(axis=1) > _NOTICEABLE * base_kva)).size:
        return ""
    first = excess[intervals[0]] / sizes[worst]
    amount = f"{first.max():.3g} pu off at {limit.places[first.argmax()]}" if limit.places else ""
    others = f" (and in {', '.join(map(str, intervals[1:]))})" if len(intervals) > 1 else ""
    amount = amount or f"{first.sum():.4g} {limit.unit} off"
    return f"cannot meet {limit.name} in interval {intervals[0]}{others}: it is {amount}"


def _stuck_device(brief: Brief) -> str:
    """A device whose own rules contradict each other, such as a ramp and a falling `max_kw`."""
    for name, device in PartyModel(brief).assets.devices.items():
        if "ramp" not in device.rules:
            continue
        slack = cp.Variable(brief.horizon.intervals, nonneg=True)
        kept = [rule for kind, rules in device.rules.items() if kind != "ramp" for rule in rules]
        given = [ramp.expr <= slack for ramp in device.rules["ramp"]]
        cp.Problem(
            cp.Minimize(np.arange(slack.size, 0, -1) @ slack), [*device.model.constraints, *kept, *given]
        ).solve(cp.CLARABEL)
        if slack.value is not None and (broken := slack.value > _NOTICEABLE * brief.base_kva).any():
            return f"cannot meet the ramp limit of {name} in interval {broken.argmax()}"
    return ""
