"""The AC power flow that judges every schedule: Newton-Raphson by power-grid-model, all intervals at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from peerwatt.feeder._branches import Branches
from peerwatt.feeder._model import Feeder
from peerwatt.netmanager._grid_model import BASE_KVA, IDEAL_SOURCE, GridModel
from peerwatt.netmanager._grid_model import PowerFlowError as PowerFlowError
from peerwatt.protocol._program import Complexes, Flags, Floats
from peerwatt.scenario._common import FeederSection
from peerwatt.schema._values import spread

# Newton's error is about the square of its last step. With switches, smaller steps drown in rounding.
_LAST_STEP_PU = 1e-6
VOLTAGE_TOLERANCE_PU = 0.001
LOADING_TOLERANCE = 0.01
"""A result counts as within its limits up to these margins."""
VOLTAGE_WEIGHT = 10.0
"""Excess is measured in loading. 0.001 pu of voltage counts as 1 % of a rating."""


@dataclass(frozen=True)
class Flow:
    voltage: Complexes
    """[intervals, buses], per unit."""
    current_a: Floats
    """[intervals, closed lines]: the size of the series current, at the to bus's voltage."""
    loading: Floats
    """[intervals, closed lines]: current over rating, NaN where a line is unrated."""
    loss_kw: Floats
    """[intervals]"""
    unbalance: Floats | None = None
    """[intervals, buses]: negative over positive sequence, from a flow that has phases."""


class PowerFlow:
    """One feeder's model, built once and solved many times."""

    def __init__(self, feeder: Feeder) -> None:
        self.branches = Branches(feeder, BASE_KVA)
        self.limited: Flags = np.arange(len(feeder.buses)) != self.branches.slack
        """Where the voltage has limits."""
        self._model = _balanced_model(self.branches, feeder.slack_pu)

    def solve(self, p_kw: ArrayLike, q_kvar: ArrayLike) -> Flow:
        """Net injections [intervals, buses], generation positive. The feeder's own loads are not added."""
        p, q = np.broadcast_arrays(np.atleast_2d(p_kw), np.atleast_2d(q_kvar))
        if p.shape[1:] != self.limited.shape:
            raise ValueError(f"expected injections [intervals, {len(self.limited)}], got {p.shape}")
        # The solver would read a NaN as "leave as it was".
        broken = np.flatnonzero(~np.isfinite(p + q).all(axis=1))
        if broken.size:
            raise PowerFlowError(tuple(broken.tolist()), "an injection is not a finite number")
        return self._flow(p, q)

    def bounded(self, flow: Flow) -> Complexes:
        """[intervals, limits]: what may be at most 1 in size. Here, each line's current over its rating."""
        return self.branches.current(flow.voltage) * np.nan_to_num(1 / self.branches.rating)

    def _flow(self, p_kw: Floats, q_kvar: Floats) -> Flow:
        branches, voltage = self.branches, self._model.solve(p_kw, q_kvar, _LAST_STEP_PU)[0]
        current = branches.current(voltage)
        size = np.abs(current)
        loss_kw = branches.loss(voltage, current) * BASE_KVA
        return Flow(voltage, size * branches.base_a, size / branches.rating, loss_kw)

    def nearest(self, steered: Floats, fixed: Floats) -> tuple[Flow, bool]:
        """The flow of these injections together, each [intervals, 2, buses], and whether they have one.

        Where they have none, `steered` moves in place towards an empty feeder. That shows what is broken.
        """
        for attempt in range(60):
            total = steered + fixed
            try:
                return self.solve(total[:, 0], total[:, 1]), attempt == 0
            except PowerFlowError as error:
                failed = list(error.intervals)
                steered[failed] = (steered[failed] - fixed[failed]) / 2
        raise PowerFlowError((0,), "not even the empty feeder has one")

    def excess(self, flow: Flow, section: FeederSection) -> Floats:
        """[intervals, buses over + buses under + lines]: how far each limit is passed, in loading."""
        magnitude = np.abs(flow.voltage)
        over, under = magnitude - section.v_max_pu, section.v_min_pu - magnitude
        over[:, ~self.limited] = under[:, ~self.limited] = -1
        return np.hstack([VOLTAGE_WEIGHT * over, VOLTAGE_WEIGHT * under, np.nan_to_num(flow.loading) - 1])


def nominal(feeder: Feeder, load: ArrayLike = 1.0, generation: ArrayLike = 1.0) -> tuple[Floats, Floats]:
    """Injections [intervals, buses] from these shares, one an interval, of the feeder's own powers."""
    drawn = np.outer(np.asarray(load), [complex(bus.p_kw, bus.q_kvar) for bus in feeder.buses])
    fed = np.outer(np.asarray(generation), [complex(bus.gen_kw, bus.gen_kvar) for bus in feeder.buses])
    return fed.real - drawn.real, fed.imag - drawn.imag


def background(section: FeederSection, intervals: int) -> tuple[Floats, Floats]:
    """The injections [intervals, buses] that are on the feeder besides the agents'."""
    load = spread(section.background_load, intervals)
    return nominal(section.network, load, spread(section.background_generation, intervals))


def _balanced_model(branches: Branches, slack_pu: float) -> GridModel:
    z, y = branches.impedance, branches.charging
    line = {"r1": z.real, "x1": z.imag, "g1": y.real, "b1": y.imag}
    ratio = {"k": branches.tap, "theta": branches.shift}
    kinds = {"generic_branch": (branches.tap > 0, line | ratio)}
    return GridModel(branches, {"u_ref": slack_pu, **IDEAL_SOURCE}, branches.shunt, kinds)
