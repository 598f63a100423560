"""An agent's devices over the whole horizon as plain matrices. cvxpy is used here, once, and never again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.devices._model import DeviceModel
from peerwatt.feeder._model import PHASES
from peerwatt.protocol._program import Flags, Floats, Indices
from peerwatt.scenario._phases.schema import PhaseAgent, Wired, WiredInverter
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import Horizon, spread
from peerwatt.solvers._compile import bounds_among, compile_quadratic
from peerwatt.solvers._lp import LpBuilder

Decisions: TypeAlias = Mapping[str, Mapping[str, Sequence[float]]]
"""By device and then by decision, one number an interval."""


@dataclass(frozen=True)
class PhaseDevice:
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


def devices_of(agent: PhaseAgent, horizon: Horizon) -> list[PhaseDevice]:
    return [
        PhaseDevice(
            name,
            kind,
            agent.phase_of(name, spec),
            _model(spec, horizon),
            None if spec.scheduled_kw is None else spread(spec.scheduled_kw, horizon.intervals),
        )
        for name, kind, spec in agent.devices()
    ]


def _model(spec: Wired, horizon: Horizon) -> DeviceModel:
    model = spec.build(horizon, reactive=False)
    if isinstance(spec, WiredInverter) and spec.scheduled_kvar is not None:
        return replace(model, q=spread(spec.scheduled_kvar, horizon.intervals))
    return model


class Form:
    """A *plan* x holds every decision of every device, end to end, each with one entry an interval.

    lower ≤ x ≤ upper,   row_lower ≤ rows · x ≤ row_upper,   cost = linear · x + quadratic · x² / 2
    """

    def __init__(self, devices: Sequence[PhaseDevice], intervals: int) -> None:
        self.devices, self.intervals = devices, intervals
        self.shares: Floats = np.array([device.shares for device in devices])
        self._names = [(device.name, name) for device in devices for name in device.model.decisions]
        variables = [variable for device in devices for variable in device.model.decisions.values()]
        self.size = len(variables) * intervals
        self.interval: Indices = np.tile(np.arange(intervals), len(variables))
        counts = [len(device.model.decisions) * intervals for device in devices]
        self.owner: Indices = np.repeat(np.arange(len(devices)), counts)
        self._compile(variables)

        place = {variable.id: n * intervals + np.arange(intervals) for n, variable in enumerate(variables)}
        exclusive = [device.model.exclusive for device in devices if device.model.exclusive]
        pairs = [np.c_[place[one.id], place[other.id]] for one, other in exclusive]
        self.pairs: Indices = np.vstack([np.zeros((0, 2), np.intp), *pairs])
        """Columns of which at most one may be positive."""
        self._bound_pairs()
        self.remembers = self._devices_with_state()
        """For each device, whether what it does in one interval limits it in another."""

    def injections(self, plan: Floats) -> Floats:
        """[devices, intervals], generation positive."""
        return np.reshape(self.power @ plan + self._power_offset, (len(self.devices), self.intervals))

    def requests(self, plan: Floats) -> Floats:
        """[intervals, phases]: what the agent draws from each phase."""
        return -self.injections(plan).T @ self.shares

    def room(self, plan: Floats) -> Floats:
        """[2, rows]: how far each row may fall and rise from a plan."""
        lower, upper = room = np.array([self.row_lower, self.row_upper]) - self.rows @ plan
        # A plan carries the rounding of the solves that made it. That must not make it infeasible.
        rounding = 1e-6 * max(1.0, np.abs(plan).max(initial=0))
        lower[(lower > 0) & (lower < rounding)] = upper[(upper < 0) & (upper > -rounding)] = 0
        return np.asarray(room)

    def decisions(self, plan: Floats) -> Decisions:
        named: dict[str, dict[str, list[float]]] = {device.name: {} for device in self.devices}
        for (device, name), values in zip(self._names, plan.reshape(-1, self.intervals), strict=True):
            named[device][name] = values.tolist()
        return named

    def plan(self, decisions: Decisions) -> Floats:
        return np.array([decisions[device][name] for device, name in self._names], dtype=float).ravel()

    def idle(self) -> Floats:
        """The plan in which nobody steers."""
        idle = {device.name: device.model.idle for device in self.devices}
        return np.ravel([idle[device].get(name, np.zeros(self.intervals)) for device, name in self._names])

    def add_limits(self, draft: LpBuilder, place: Indices, own: Flags, bounds: Floats) -> None:
        """Adds the rows that are `own`. `place` gives each column's place, or −1 if it stays as planned."""
        entries, rows = self.rows, np.full(len(own), -1)
        rows[own] = draft.rows(*bounds[:, own])
        used = own[entries.row] & (place[entries.col] >= 0)
        draft.add(rows[entries.row[used]], place[entries.col[used]], entries.data[used])

    def power_entries(self, place: Indices, intervals: range) -> tuple[Indices, Indices, Indices, Floats]:
        """Those of the injections in these intervals: device, interval, place and factor."""
        power, interval = self.power, self.interval[self.power.col]
        own = (intervals.start <= interval) & (interval < intervals.stop)
        return power.row[own] // self.intervals, interval[own], place[power.col[own]], power.data[own]

    def _compile(self, variables: Sequence[cp.Variable]) -> None:
        """A variable for the injections makes cvxpy write down their dependence on the decisions too."""
        models = [device.model for device in self.devices]
        power = cp.Variable(len(models) * self.intervals)
        constraints = [power == cp.hstack([model.p for model in models])]
        constraints += [constraint for model in models for constraint in model.constraints]
        problem = compile_quadratic(sum(model.cost for model in models), constraints)
        if problem.size != self.size + power.size:
            raise _unsupported()
        of_power, columns = problem.columns(power), problem.columns(*variables)

        rows, high = problem.rows, problem.limits
        low = np.where(np.arange(len(high)) < problem.equalities, high, -np.inf)
        defining = sp.csc_array(rows[:, of_power])
        self.power = sp.coo_array(rows[defining.indices][:, columns].multiply(-1 / defining.data[:, None]))
        self.power.eliminate_zeros()
        self._power_offset = low[defining.indices] / defining.data
        others = np.setdiff1d(np.arange(len(low)), defining.indices)
        self._take_limits(rows[others][:, columns], low[others], high[others])

        hessian = sp.csr_array(problem.hessian)[columns][:, columns]
        self.linear: Floats = problem.gradient[columns]
        self.quadratic: Floats = hessian.diagonal()
        curved = self.quadratic != 0
        if hessian.count_nonzero() > curved.sum() or np.isinf((self.upper - self.lower)[curved]).any():
            raise _unsupported()
        if (self.power.row % self.intervals != self.interval[self.power.col]).any():
            raise _unsupported()

    def _take_limits(self, rows: sp.csr_array, low: Floats, high: Floats) -> None:
        """Rows with one entry become bounds."""
        single, self.lower, self.upper = bounds_among(rows, low, high)
        self.rows = sp.coo_array(rows[np.flatnonzero(~single)])
        self.row_lower, self.row_upper = low[~single], high[~single]

    def _bound_pairs(self) -> None:
        """Switching a column off with a binary needs its upper bound, which may stand only in a row."""
        row, column, factor = self.rows.row, self.rows.col, self.rows.data
        least = np.where(factor > 0, self.lower[column], self.upper[column]) * factor
        room = self.row_upper - np.bincount(row, least, len(self.row_upper))
        usable = np.isin(column, self.pairs) & (factor > 0) & np.isfinite(room[row])
        implied = self.lower[column[usable]] + np.maximum(room[row[usable]], 0) / factor[usable]
        np.minimum.at(self.upper, column[usable], implied)
        if np.isinf((self.upper - self.lower)[self.pairs]).any():
            raise _unsupported()

    def _devices_with_state(self) -> Flags:
        latest = np.zeros(len(self.row_lower), np.intp)
        np.maximum.at(latest, self.rows.row, self.interval[self.rows.col])
        earlier = self.rows.col[self.interval[self.rows.col] < latest[self.rows.row]]
        return np.isin(np.arange(len(self.devices)), self.owner[earlier])


def _unsupported() -> InputError:
    message = "this device cannot take part in phase balancing"
    remedy = (
        "Its limits must be linear, its injection must follow from the same interval's decisions, and its "
        "cost must be linear but for squares of single bounded decisions"
    )
    return InputError(Problem("", "custom", message, remedy))
