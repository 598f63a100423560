"""Devices that generate. h is the interval's length in hours."""

import cvxpy as cp
import numpy as np

from peerwatt.agents._devices.model import DeviceModel
from peerwatt.agents._devices.uncertain import committed_renewable
from peerwatt.scenario._common import Horizon
from peerwatt.scenario._devices import Generator, Renewable
from peerwatt.scenario._idle import idle_output
from peerwatt.scenario._market import Trader
from peerwatt.scenario._values import spread


def renewable(spec: Renewable, horizon: Horizon) -> DeviceModel:
    """PV or wind: 0 ≤ p ≤ forecast at no cost, or p = forecast if it cannot be curtailed."""
    forecast = idle_output(spec, horizon.intervals)
    if spec.uncertainty:
        return committed_renewable(spec.uncertainty, forecast, horizon)
    if not spec.curtailable:
        return DeviceModel(p=forecast, q=np.zeros_like(forecast))
    output = cp.Variable(horizon.intervals)
    return DeviceModel(
        p=output,
        q=np.zeros_like(forecast),
        constraints=[output >= 0, output <= forecast],
        decisions={"output_kw": output},
        idle={"output_kw": forecast},
    )


def generator(spec: Generator, horizon: Horizon) -> DeviceModel:
    """min ≤ p ≤ max at a cost of h · (cost_quadratic · p² + cost_linear · p + cost_fixed)."""
    output = cp.Variable(horizon.intervals)
    low = spread(spec.min_kw, horizon.intervals)
    cost = horizon.hours * spread(spec.cost_linear, horizon.intervals) @ output
    if spec.cost_quadratic:
        cost += horizon.hours * spec.cost_quadratic * cp.sum_squares(output)
    if spec.cost_fixed:
        cost += horizon.hours * horizon.intervals * spec.cost_fixed
    return DeviceModel(
        p=output,
        q=np.zeros(horizon.intervals),
        cost=cost,
        constraints=[output >= low, output <= spread(spec.max_kw, horizon.intervals)],
        decisions={"output_kw": output},
        idle={"output_kw": low},
    )


def trader(spec: Trader, sells: bool, horizon: Horizon) -> DeviceModel:
    """The total of a trader's trades, between its limits, at a cost of h · cost_linear · p.

    The quadratic part of its cost belongs to each trade. Outside the market it does nothing.
    """
    total = cp.Variable(horizon.intervals)
    p = total if sells else -total
    low, high = spread(spec.min_kw, horizon.intervals), spread(spec.max_kw, horizon.intervals)
    return DeviceModel(
        p=p,
        q=spec.kvar_per_kw * p,
        cost=horizon.hours * spread(spec.cost_linear, horizon.intervals) @ p,
        constraints=[total >= low, total <= high],
        decisions={"total_kw": total},
    )
