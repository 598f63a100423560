"""The AC power flow that judges every schedule: Newton-Raphson by power-grid-model, all intervals at once.

The solver is imported on first use, since agents' processes need only `background`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from peerwatt.protocol._program import Complexes, Floats
from peerwatt.scenario._branches import Branches
from peerwatt.scenario._common import FeederSection
from peerwatt.scenario._feeder import Feeder
from peerwatt.schema._values import spread

# On 1 kV and 1 MVA an ohm is one per unit, so the solver takes the per-unit arrays as they are.
_VOLTS = 1000.0
_BASE_KVA = 1000.0
# Newton's error is about the square of its last step. With switches, smaller steps drown in rounding.
_LAST_STEP_PU = 1e-6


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


class PowerFlow:
    """One feeder's model, built once and solved many times."""

    def __init__(self, feeder: Feeder) -> None:
        from power_grid_model import PowerGridModel

        self.branches = Branches(feeder, _BASE_KVA)
        self._model = PowerGridModel(_components(self.branches, feeder.slack_pu))

    def solve(self, p_kw: ArrayLike, q_kvar: ArrayLike) -> Flow:
        """Net injections [intervals, buses], generation positive. The feeder's own loads are not added."""
        branches = self.branches
        p, q = np.broadcast_arrays(np.atleast_2d(p_kw), np.atleast_2d(q_kvar))
        if p.shape[1:] != (branches.bus_count,):
            raise ValueError(f"expected injections [intervals, {branches.bus_count}], got {p.shape}")
        # The solver would read a NaN as "leave as it was".
        broken = np.flatnonzero(~np.isfinite(p + q).all(axis=1))
        if broken.size:
            raise PowerFlowError(tuple(broken.tolist()), "an injection is not a finite number")
        voltage = self._voltage(p, q)
        current = branches.current(voltage)
        size = np.abs(current)
        loss_kw = branches.loss(voltage, current) * _BASE_KVA
        return Flow(voltage, size * branches.base_a, size / branches.rating, loss_kw)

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


def _components(branches: Branches, slack_pu: float) -> Any:
    from power_grid_model import ComponentType, DatasetType, LoadGenType, initialize_array

    buses = np.arange(branches.bus_count)
    data: dict[ComponentType, Any] = {}

    def add(kind: ComponentType, count: int, **columns: Any) -> None:
        array: Any = initialize_array(DatasetType.input, kind, count)
        array["id"] = np.arange(count) + sum(map(len, data.values()))
        for name, values in columns.items():
            array[name] = values
        data[kind] = array

    add(ComponentType.node, len(buses), u_rated=_VOLTS)
    add(ComponentType.source, 1, node=branches.slack, status=1, u_ref=slack_pu, sk=1e40)
    add(
        ComponentType.sym_gen,
        len(buses),
        node=buses,
        status=1,
        type=LoadGenType.const_power,
        p_specified=0,
        q_specified=0,
    )
    earthed = np.flatnonzero(branches.shunt)
    shunt = branches.shunt[earthed]
    add(ComponentType.shunt, len(earthed), node=earthed, status=1, g1=shunt.real, b1=shunt.imag, g0=0, b0=0)
    add(
        ComponentType.generic_branch,
        len(branches.tap),
        from_node=branches.from_bus,
        to_node=branches.to_bus,
        from_status=1,
        to_status=1,
        r1=branches.impedance.real,
        x1=branches.impedance.imag,
        g1=branches.charging.real,
        b1=branches.charging.imag,
        k=branches.tap,
        theta=branches.shift,
    )
    return {kind: array for kind, array in data.items() if len(array)}
