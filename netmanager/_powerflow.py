"""The AC power flow that judges every schedule: Newton-Raphson by power-grid-model, all intervals at once.

The solver is imported on first use, since agents' processes need only `background`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from peerwatt.feeder._branches import Branches
from peerwatt.feeder._model import Feeder
from peerwatt.protocol._program import Complexes, Flags, Floats, Indices
from peerwatt.scenario._common import FeederSection
from peerwatt.schema._values import spread

# On 1 kV and 1 MVA an ohm is one per unit, so the solver takes the per-unit arrays as they are.
VOLTS = 1000.0
BASE_KVA = 1000.0
# Newton's error is about the square of its last step. With switches, smaller steps drown in rounding.
_LAST_STEP_PU = 1e-6
VOLTAGE_TOLERANCE_PU = 0.001
LOADING_TOLERANCE = 0.01
"""A result counts as within its limits up to these margins."""
VOLTAGE_WEIGHT = 10.0
"""Excess is measured in loading. 0.001 pu of voltage counts as 1 % of a rating."""


class PowerFlowError(Exception):
    """The power flow has no solution in `intervals`."""

    def __init__(self, intervals: tuple[int, ...], cause: str) -> None:
        super().__init__(intervals, cause)
        self.intervals = intervals
        self.cause = cause

    def __str__(self) -> str:
        first, *rest = self.intervals
        more = f" and {len(rest)} more" if rest else ""
        return f"the AC power flow has no solution in interval {first}{more}: {self.cause}"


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
        from power_grid_model import PowerGridModel

        self.branches = Branches(feeder, BASE_KVA)
        self.limited: Flags = np.arange(len(feeder.buses)) != self.branches.slack
        """Where the voltage has limits."""
        self._model = PowerGridModel(_components(self.branches, feeder.slack_pu))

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
        branches, voltage = self.branches, self._voltage(p_kw, q_kvar)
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

    def _voltage(self, p_kw: Floats, q_kvar: Floats) -> Complexes:
        from power_grid_model import ComponentType
        from power_grid_model.errors import PowerGridBatchError  # type: ignore[attr-defined]

        powers = {"p_specified": p_kw, "q_specified": q_kvar}
        update: Any = {ComponentType.sym_gen: {k: np.multiply(v, 1e3, order="C") for k, v in powers.items()}}
        wanted: Any = {ComponentType.node: ["u_pu", "u_angle"]}
        try:
            result: Any = self._model.calculate_power_flow(
                update_data=update,
                output_component_types=wanted,
                error_tolerance=_LAST_STEP_PU,
                max_iterations=40,
            )
        except PowerGridBatchError as error:
            failed = tuple(map(int, error.failed_scenarios))
            raise PowerFlowError(failed, "the feeder cannot carry these injections") from error
        nodes = result[ComponentType.node]
        return np.asarray(nodes["u_pu"] * np.exp(1j * nodes["u_angle"]))


def nominal(feeder: Feeder, load: ArrayLike = 1.0, generation: ArrayLike = 1.0) -> tuple[Floats, Floats]:
    """Injections [intervals, buses] from these shares, one an interval, of the feeder's own powers."""
    drawn = np.outer(np.asarray(load), [complex(bus.p_kw, bus.q_kvar) for bus in feeder.buses])
    fed = np.outer(np.asarray(generation), [complex(bus.gen_kw, bus.gen_kvar) for bus in feeder.buses])
    return fed.real - drawn.real, fed.imag - drawn.imag


def background(section: FeederSection, intervals: int) -> tuple[Floats, Floats]:
    """The injections [intervals, buses] that are on the feeder besides the agents'."""
    load = spread(section.background_load, intervals)
    return nominal(section.network, load, spread(section.background_generation, intervals))


def model_input(tables: Mapping[Any, tuple[Flags, Mapping[str, Any]]]) -> Any:
    """power-grid-model's input, from each kind of component's columns and the rows that are wanted."""
    from power_grid_model import DatasetType, initialize_array

    data, first_id = {}, 0
    for kind, (wanted, columns) in tables.items():
        array: Any = initialize_array(DatasetType.input, kind, len(wanted))
        for name, values in {"id": first_id + np.arange(len(wanted)), **columns}.items():
            array[name] = values
        first_id += len(wanted)
        if wanted.any():
            data[kind] = array[wanted]
    return data


def injection_at(buses: Indices) -> dict[str, Any]:
    from power_grid_model import LoadGenType

    return {"node": buses, "status": 1, "type": LoadGenType.const_power, "p_specified": 0, "q_specified": 0}


def _components(branches: Branches, slack_pu: float) -> Any:
    from power_grid_model import ComponentType

    buses, z, y, earth = np.arange(branches.bus_count), branches.impedance, branches.charging, branches.shunt
    source = {"node": branches.slack, "status": 1, "u_ref": slack_pu, "sk": 1e40}
    shunt = {"node": buses, "status": 1, "g1": earth.real, "b1": earth.imag, "g0": 0, "b0": 0}
    ends = {"from_node": branches.from_bus, "to_node": branches.to_bus, "from_status": 1, "to_status": 1}
    line = {
        "r1": z.real,
        "x1": z.imag,
        "g1": y.real,
        "b1": y.imag,
        "k": branches.tap,
        "theta": branches.shift,
    }
    return model_input(
        {
            ComponentType.node: (buses >= 0, {"u_rated": VOLTS}),
            ComponentType.source: (np.array([True]), source),
            ComponentType.sym_gen: (buses >= 0, injection_at(buses)),
            ComponentType.shunt: (earth != 0, shunt),
            ComponentType.generic_branch: (branches.tap > 0, ends | line),
        }
    )
