"""An agent's injection when nobody steers its devices, worked out without a solver.

The network manager keeps this on file, so that it can go on counting an agent that is absent or expelled.
"""

import numpy as np
from numpy.typing import NDArray

from peerwatt.scenario._common import Horizon
from peerwatt.scenario._devices import Portfolio, Renewable, Vehicle
from peerwatt.scenario._values import spread


def idle_output(plant: Renewable, intervals: int) -> NDArray[np.float64]:
    """The forecast, cut to the support where the plant is uncertain."""
    forecast, uncertainty = spread(plant.kw, intervals), plant.uncertainty
    if uncertainty is None:
        return forecast
    ceiling = np.max(uncertainty.samples, axis=0) if uncertainty.max_kw is None else uncertainty.max_kw
    return np.minimum(forecast, ceiling)


def idle_charge(vehicle: Vehicle, horizon: Horizon) -> NDArray[np.float64]:
    """The even charging that just meets the departure target."""
    needed = max(vehicle.soc_required - vehicle.soc_start, 0) * vehicle.capacity_kwh
    hours = horizon.hours * (vehicle.departure - vehicle.arrival)
    charge = np.zeros(horizon.intervals)
    charge[vehicle.arrival : vehicle.departure] = needed / (vehicle.charge_efficiency * hours)
    return charge


def idle_injection(owner: Portfolio, horizon: Horizon) -> NDArray[np.float64]:
    """[intervals, 2]: kW and kvar of the built-in devices."""
    intervals = horizon.intervals
    p, q = np.zeros((2, intervals))
    for load in owner.load:
        p -= load.kw
        q -= load.kvar
    for flexible in owner.flexible_load:
        p -= flexible.min_kw
    for plant in (*owner.pv, *owner.wind):
        p += idle_output(plant, intervals)
    for unit in owner.generator:
        p += unit.min_kw
        q += np.clip(0.0, unit.min_kvar, unit.max_kvar)
    for vehicle in owner.vehicle:
        p -= idle_charge(vehicle, horizon)
    return np.column_stack([p, q])
