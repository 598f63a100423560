"""Devices that store energy. h is the interval's length in hours.

With charge c, discharge d and the energy e at an interval's end:

    p = d − c,    e = e_before + h · (η_c · c − d / η_d),    cost = h · wear · (η_c · c + d / η_d)

c and d exclude each other. The constraints are the convex hull of that rule within one interval; whoever
solves the model enforces the rule itself, through `DeviceModel.exclusive`.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.agents._devices.model import DeviceModel
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Horizon
from peerwatt.scenario._devices import Battery, Storage, Vehicle
from peerwatt.scenario._idle import idle_charge


def battery(spec: Battery, horizon: Horizon) -> DeviceModel:
    """It ends the horizon as full as it began."""
    model = _store(spec, horizon, np.ones(horizon.intervals), np.zeros(horizon.intervals))
    ends_as_it_began = model.decisions["stored_kwh"][-1] == spec.soc_start * spec.capacity_kwh
    return replace(model, constraints=[*model.constraints, ends_as_it_began])


def vehicle(spec: Vehicle, horizon: Horizon) -> DeviceModel:
    """It exchanges power only while plugged in, and leaves with its required charge."""
    plugged = np.zeros(horizon.intervals)
    plugged[spec.arrival : spec.departure] = 1
    model = _store(spec, horizon, plugged, idle_charge(spec, horizon))
    charged = model.decisions["stored_kwh"][spec.departure - 1] >= spec.soc_required * spec.capacity_kwh
    return replace(model, constraints=[*model.constraints, charged])


def _store(spec: Storage, horizon: Horizon, plugged: Floats, idle: Floats) -> DeviceModel:
    intervals = horizon.intervals
    charge, discharge, stored = (cp.Variable(intervals) for _ in range(3))
    gain, drain = horizon.hours * spec.charge_efficiency, horizon.hours / spec.discharge_efficiency
    start = spec.soc_start * spec.capacity_kwh
    before = sp.eye_array(intervals, k=-1, format="csc") @ stored + start * (np.arange(intervals) == 0)
    filled = before + gain * charge
    constraints = [
        charge >= 0,
        discharge >= 0,
        stored == filled - drain * discharge,
        filled <= spec.soc_max * spec.capacity_kwh,
        stored - gain * charge >= spec.soc_min * spec.capacity_kwh,
    ]
    if spec.charge_kw and spec.discharge_kw:
        ratio = spec.charge_kw / spec.discharge_kw
        constraints.append(charge + ratio * discharge <= spec.charge_kw * plugged)
    else:
        constraints += [charge <= spec.charge_kw * plugged, discharge <= spec.discharge_kw * plugged]
    wear = np.full(intervals, spec.wear_cost)
    return DeviceModel(
        p=discharge - charge,
        q=np.zeros(intervals),
        cost=gain * wear @ charge + drain * wear @ discharge,
        constraints=constraints,
        decisions={"charge_kw": charge, "discharge_kw": discharge, "stored_kwh": stored},
        idle={
            "charge_kw": idle,
            "discharge_kw": np.zeros(intervals),
            "stored_kwh": start + gain * np.cumsum(idle),
        },
        states={"soc": stored / spec.capacity_kwh},
        exclusive=(charge, discharge),
        exclusive_max_kw=(spec.charge_kw, spec.discharge_kw),
    )
