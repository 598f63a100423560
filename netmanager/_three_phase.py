"""A feeder in power-grid-model's asymmetric power flow. Powers are constant, between phase and neutral."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from peerwatt.feeder._phase_branches import PhaseBranches
from peerwatt.netmanager._grid_model import BASE_KVA, IDEAL_SOURCE, VOLTS, GridModel
from peerwatt.protocol._program import Complexes, Floats


class ThreePhaseModel:
    """`source` holds the grid's impedance, by power-grid-model's names."""

    def __init__(self, branches: PhaseBranches, source: Mapping[str, float] = IDEAL_SOURCE) -> None:
        grid, kinds = {"u_ref": 1, **source}, _branch_kinds(branches)
        self._model = GridModel(branches.balanced, grid, branches.shunt, kinds, branches.zero_shunt)

    def solve(self, kva: Complexes, source_pu: Floats) -> tuple[Complexes, Complexes]:
        """For injections [intervals, buses, phases]: such voltages, and the source's kVA on each phase."""
        voltage, source = self._model.solve(kva.real, kva.imag, 1e-7, source_pu)
        return voltage, (source["p"] + 1j * source["q"])[:, 0] / 1e3


def _branch_kinds(branches: PhaseBranches) -> dict[str, Any]:
    """A transformer that passes no zero sequence is left unearthed, and its earth is a shunt."""
    from power_grid_model import BranchSide, WindingType

    balanced, z, z0 = branches.balanced, branches.impedance, branches.zero_impedance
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
    return {"line": (~branches.is_transformer, line), "transformer": (branches.is_transformer, transformer)}
