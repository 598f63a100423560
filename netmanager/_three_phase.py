"""A feeder in power-grid-model's asymmetric power flow. Powers are constant, between phase and neutral."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from peerwatt.feeder._phase_branches import PhaseBranches
from peerwatt.netmanager._powerflow import BASE_KVA, VOLTS, PowerFlowError, injection_at, model_input
from peerwatt.protocol._program import Complexes, Floats

_IDEAL_SOURCE = {"sk": 1e40}


class ThreePhaseModel:
    """`source` holds the grid's impedance, by power-grid-model's names."""

    def __init__(self, branches: PhaseBranches, source: Mapping[str, float] = _IDEAL_SOURCE) -> None:
        from power_grid_model import PowerGridModel

        self._model = PowerGridModel(_components(branches, source))

    def solve(self, kva: Complexes, source_pu: Floats) -> tuple[Complexes, Complexes]:
        """For injections [intervals, buses, phases]: such voltages, and the source's kVA on each phase."""
        from power_grid_model import ComponentType
        from power_grid_model.errors import PowerGridBatchError  # type: ignore[attr-defined]

        watts = {"p_specified": kva.real, "q_specified": kva.imag}
        update: Any = {
            ComponentType.asym_gen: {name: np.multiply(kw, 1e3, order="C") for name, kw in watts.items()},
            ComponentType.source: {"u_ref": source_pu[:, None].copy()},
        }
        wanted: Any = {ComponentType.node: ["u_pu", "u_angle"], ComponentType.source: ["p", "q"]}
        try:
            result: Any = self._model.calculate_power_flow(
                symmetric=False,
                update_data=update,
                output_component_types=wanted,
                error_tolerance=1e-7,
                max_iterations=40,
            )
        except PowerGridBatchError as error:
            failed = tuple(map(int, error.failed_scenarios))
            raise PowerFlowError(failed, "the feeder cannot carry these injections") from error
        nodes, source = result[ComponentType.node], result[ComponentType.source]
        return nodes["u_pu"] * np.exp(1j * nodes["u_angle"]), (source["p"] + 1j * source["q"])[:, 0] / 1e3


def _components(branches: PhaseBranches, grid: Mapping[str, float]) -> Any:
    """A transformer that passes no zero sequence is left unearthed, and its earth is a shunt."""
    from power_grid_model import BranchSide, ComponentType, WindingType

    balanced, z, z0 = branches.balanced, branches.impedance, branches.zero_impedance
    buses, earth, zero_earth = np.arange(balanced.bus_count), branches.shunt, branches.zero_shunt
    ends = {"from_node": balanced.from_bus, "to_node": balanced.to_bus, "from_status": 1, "to_status": 1}
    line = {"r1": z.real, "x1": z.imag, "r0": z0.real, "x0": z0.imag, "c1": 0, "c0": 0, "tan1": 0, "tan0": 0}
    rated_va = 0.1 * 1e3 * BASE_KVA / np.abs(z)  # the size at which its impedance is 10 %
    star = np.where(branches.passes_zero, WindingType.wye_n, WindingType.wye)
    transformer = {
        **dict.fromkeys(("i0", "p0", "tap_pos", "tap_min", "tap_max", "tap_size"), 0),
        "u1": VOLTS * balanced.tap,
        "u2": VOLTS,
        "sn": rated_va,
        "uk": np.where(z.imag < 0, -0.1, 0.1),
        "pk": 0.1 * rated_va * z.real / np.abs(z),
        "tap_side": BranchSide.from_side,
        "winding_from": np.where(branches.clock % 2, WindingType.delta, star),
        "winding_to": star,
        "clock": branches.clock,
        "r_grounding_to": (z0 - z).real / 3,
        "x_grounding_to": (z0 - z).imag / 3,
    }
    shunt = {"node": buses, "status": 1, "g1": earth.real, "b1": earth.imag}
    shunt |= {"g0": zero_earth.real, "b0": zero_earth.imag}
    tables: Any = {
        ComponentType.node: (buses >= 0, {"u_rated": VOLTS}),
        ComponentType.source: (np.array([True]), {"node": balanced.slack, "status": 1, "u_ref": 1, **grid}),
        ComponentType.asym_gen: (buses >= 0, injection_at(buses)),
        ComponentType.shunt: ((earth != 0) | (zero_earth != 0), shunt),
        ComponentType.line: (~branches.is_transformer, ends | line),
        ComponentType.transformer: (branches.is_transformer, ends | transformer),
    }
    return model_input(tables)
