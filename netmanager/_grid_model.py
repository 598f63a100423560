"""The one place that sets up and calls power-grid-model, for balanced and three-phase power flows alike.

It is imported on first use, since agents' processes solve none.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from peerwatt.feeder._branches import Branches
from peerwatt.protocol._program import Complexes, Flags, Floats

# On 1 kV and 1 MVA an ohm is one per unit, so the solver takes the per-unit arrays as they are.
VOLTS = BASE_KVA = 1000.0
IDEAL_SOURCE = {"sk": 1e40}


class PowerFlowError(Exception):
    """The power flow has no solution in `intervals`."""

    def __init__(self, intervals: tuple[int, ...], cause: str = "the feeder cannot carry these injections"):
        super().__init__(intervals, cause)
        self.intervals, self.cause = intervals, cause

    def __str__(self) -> str:
        first, *rest = self.intervals
        more = f" and {len(rest)} more" if rest else ""
        return f"the AC power flow has no solution in interval {first}{more}: {self.cause}"


class GridModel:
    def __init__(
        self,
        branches: Branches,
        source: Mapping[str, float],
        shunt: Complexes,
        kinds: Mapping[str, tuple[Flags, Mapping[str, Any]]],
        zero_shunt: Complexes | None = None,
    ) -> None:
        """`kinds` gives each kind of branch its lines and columns. A `zero_shunt` makes it three-phase."""
        from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array

        self._symmetric = zero_shunt is None
        self._injection = ComponentType.sym_gen if self._symmetric else ComponentType.asym_gen
        buses, zero = (
            np.arange(branches.bus_count),
            np.zeros_like(shunt) if zero_shunt is None else zero_shunt,
        )
        at = {"node": buses, "status": 1}
        ends = {"from_node": branches.from_bus, "to_node": branches.to_bus, "from_status": 1, "to_status": 1}
        power = {"type": LoadGenType.const_power, "p_specified": 0, "q_specified": 0}
        earth = {"g1": shunt.real, "b1": shunt.imag, "g0": zero.real, "b0": zero.imag}
        tables: Any = {
            ComponentType.node: (buses >= 0, {"u_rated": VOLTS}),
            ComponentType.source: (np.array([True]), {"node": branches.slack, "status": 1, **source}),
            self._injection: (buses >= 0, at | power),
            ComponentType.shunt: ((shunt != 0) | (zero != 0), at | earth),
            **{ComponentType(kind): (lines, {**ends, **own}) for kind, (lines, own) in kinds.items()},
        }
        data, first_id = {}, 0
        for kind, (wanted, columns) in tables.items():
            array: Any = initialize_array(DatasetType.input, kind, len(wanted))
            for name, values in {"id": first_id + np.arange(len(wanted)), **columns}.items():
                array[name] = values
            first_id += len(wanted)
            if wanted.any():
                data[kind] = array[wanted]
        self._model = PowerGridModel(data)

    def solve(
        self, p_kw: Floats, q_kvar: Floats, last_step_pu: float, source_pu: Floats | None = None
    ) -> tuple[Complexes, Any]:
        """The voltages and, where each interval is given a `source_pu`, the source's `p` and `q`."""
        from power_grid_model import ComponentType
        from power_grid_model.errors import PowerGridBatchError  # type: ignore[attr-defined]

        powers = {"p_specified": p_kw, "q_specified": q_kvar}
        update: Any = {
            self._injection: {name: np.multiply(kw, 1e3, order="C") for name, kw in powers.items()}
        }
        wanted: Any = {ComponentType.node: ["u_pu", "u_angle"]}
        if source_pu is not None:
            update[ComponentType.source] = {"u_ref": source_pu[:, None].copy()}
            wanted[ComponentType.source] = ["p", "q"]
        try:
            result: Any = self._model.calculate_power_flow(
                symmetric=self._symmetric,
                update_data=update,
                output_component_types=wanted,
                error_tolerance=last_step_pu,
                max_iterations=40,
            )
        except PowerGridBatchError as error:
            raise PowerFlowError(tuple(map(int, error.failed_scenarios))) from error
        nodes = result[ComponentType.node]
        return nodes["u_pu"] * np.exp(1j * nodes["u_angle"]), result.get(ComponentType.source)
