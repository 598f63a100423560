"""Devices that consume. h is the interval's length in hours."""

import cvxpy as cp
import numpy as np

from peerwatt.agents._devices.model import DeviceModel
from peerwatt.scenario._common import Horizon
from peerwatt.scenario._devices import FlexibleLoad, Load
from peerwatt.scenario._values import spread


def load(spec: Load, horizon: Horizon) -> DeviceModel:
    """p = shed − demand, with 0 ≤ shed ≤ demand at a cost of h · shed_price · shed."""
    kw, kvar = spread(spec.kw, horizon.intervals), spread(spec.kvar, horizon.intervals)
    if spec.shed_price is None:
        return DeviceModel(p=-kw, q=-kvar)
    shed = cp.Variable(horizon.intervals)
    kvar_per_kw = np.divide(kvar, kw, out=np.zeros_like(kw), where=kw > 0)
    return DeviceModel(
        p=shed - kw,
        q=cp.multiply(kvar_per_kw, shed) - kvar if kvar.any() else -kvar,
        cost=horizon.hours * spread(spec.shed_price, horizon.intervals) @ shed,
        constraints=[shed >= 0, shed <= np.maximum(kw, 0)],
        decisions={"shed_kw": shed},
        idle={"shed_kw": np.zeros_like(kw)},
    )


def flexible_load(spec: FlexibleLoad, horizon: Horizon) -> DeviceModel:
    """p = −d, with min ≤ d ≤ max at a cost of h · (utility_quadratic · d² − utility_linear · d)."""
    demand = cp.Variable(horizon.intervals)
    low = spread(spec.min_kw, horizon.intervals)
    cost = -horizon.hours * spread(spec.utility_linear, horizon.intervals) @ demand
    if spec.utility_quadratic:
        cost += horizon.hours * spec.utility_quadratic * cp.sum_squares(demand)
    return DeviceModel(
        p=-demand,
        q=np.zeros(horizon.intervals),
        cost=cost,
        constraints=[demand >= low, demand <= spread(spec.max_kw, horizon.intervals)],
        decisions={"demand_kw": demand},
        idle={"demand_kw": low},
    )
