"""An agent's devices: the market's models and the shiftable load, each on its phases."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.agents._devices import build
from peerwatt.agents._devices.model import DeviceModel
from peerwatt.protocol._deal import PHASES
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Horizon
from peerwatt.scenario._phases import PhaseAgent, ShiftableLoad, Wired, WiredInverter
from peerwatt.scenario._values import spread


@dataclass(frozen=True)
class Device:
    name: str
    kind: str
    phase: str
    model: DeviceModel
    given_kw: Floats | None
    """Its preliminary injection, where the scenario gives one."""

    @property
    def shares(self) -> Floats:
        """The part of its power that is on each phase."""
        return np.array([(phase in self.phase) / len(self.phase) for phase in PHASES])


def shiftable_load(spec: ShiftableLoad, horizon: Horizon) -> DeviceModel:
    """p = −(demand + raised − lowered), between its limits, at a cost of h · shift_cost · lowered.

    The backlog is the sum of h · (lowered − raised) so far. It stays within ±max_shift_kwh and ends at zero.
    """
    intervals, hours = horizon.intervals, horizon.hours
    kw, low, high = (spread(series, intervals) for series in (spec.kw, spec.min_kw, spec.max_kw))
    raised, lowered, backlog = (cp.Variable(intervals) for _ in range(3))
    constraints = [
        raised >= 0,
        raised <= high - kw,
        lowered >= 0,
        lowered <= kw - low,
        backlog == sp.eye_array(intervals, k=-1, format="csc") @ backlog + hours * (lowered - raised),
        backlog[-1] == 0,
    ]
    if spec.max_shift_kwh is not None:
        constraints += [backlog <= spec.max_shift_kwh, backlog >= -spec.max_shift_kwh]
    decisions = {"raised_kw": raised, "lowered_kw": lowered, "backlog_kwh": backlog}
    p = lowered - raised - kw
    return DeviceModel(
        p=p,
        q=spec.kvar_per_kw * p,
        cost=hours * spec.shift_cost * cp.sum(lowered),
        constraints=constraints,
        decisions=decisions,
        idle={name: np.zeros(intervals) for name in decisions},
    )


def devices_of(agent: PhaseAgent, horizon: Horizon) -> list[Device]:
    return [
        Device(
            name,
            kind,
            agent.phase_of(name, spec),
            _model(kind, spec, horizon),
            None if spec.scheduled_kw is None else spread(spec.scheduled_kw, horizon.intervals),
        )
        for name, kind, spec in agent.devices()
    ]


def _model(kind: str, spec: Wired, horizon: Horizon) -> DeviceModel:
    if isinstance(spec, ShiftableLoad):
        return shiftable_load(spec, horizon)
    model = build(kind, spec, horizon, reactive=False)
    if isinstance(spec, WiredInverter) and spec.scheduled_kvar is not None:
        return replace(model, q=spread(spec.scheduled_kvar, horizon.intervals))
    return model
