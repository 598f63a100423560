"""pandapower's own three-phase voltages under probe loads. This changes the network, so it comes last."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower

from peerwatt.feeder._model import PHASES, Feeder
from peerwatt.feeder._wiring import ZERO_SEQUENCE_RATIO
from peerwatt.protocol._program import Floats
from peerwatt.readers._networks.probes import Probe, Unsolved

SOLVED = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
"""`runpp_3ph` overlooks all other powers, and these too unless their type is wye or delta."""
_OVERLOOKED = ("storage", "motor", "ward", "xward", "svc", "ssc", "dcline")
_IDEAL_GRID = {"s_sc_max_mva": 1e9, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}


def probed(
    net: Any, feeder: Feeder, others: Sequence[tuple[str, complex]], probes: Sequence[Probe]
) -> Floats:
    """An `Engine`. `others` are the powers drawn by what `runpp_3ph` overlooks."""
    buses = [int(bus) if bus.removeprefix("-").isdecimal() else None for bus in feeder.index]
    columns = [f"{power}_{phase}_{unit}" for phase in PHASES for power, unit in (("p", "mw"), ("q", "mvar"))]
    # A damaged table can fail anywhere in pandapower, with any exception.
    try:
        _complete(net, others)
        found = [_voltages(net, buses)]
        row = pandapower.create_asymmetric_load(net, net.bus.index[0])
        for bus, phase, kva in probes:
            net.asymmetric_load.loc[row, "bus"] = buses[feeder.index[bus]] or 0
            net.asymmetric_load.loc[row, columns] = np.kron(np.eye(3)[phase], [kva.real, kva.imag]) / 1000
            found.append(_voltages(net, buses) if buses[feeder.index[bus]] is not None else found[0] * np.nan)
    except Exception as error:
        cause = " ".join(str(error).split())
        raise Unsolved(f"pandapower's runpp_3ph cannot solve this network ({cause})") from None
    return np.array(found)


def _voltages(net: Any, buses: list[int | None]) -> Floats:
    try:
        pandapower.runpp_3ph(net, numba=False)
    except pandapower.LoadflowNotConverged:
        return np.full((len(buses), 3), np.inf)
    found = net.res_bus_3ph[[f"vm_{phase}_pu" for phase in PHASES]]
    return np.asarray(found.reindex(buses).fillna(np.inf if found.isna().all(axis=None) else np.nan), float)


def _complete(net: Any, others: Sequence[tuple[str, complex]]) -> None:
    """Where the file is silent, the engine assumes what the model does."""
    for kind in SOLVED:
        net[kind]["type"] = np.where(net[kind].type.isin(["delta"]), "delta", "wye")
    for kind in _OVERLOOKED:
        net[kind]["in_service"] = False
    net.gen["in_service"] &= net.gen.slack.astype(bool)
    for bus, kva in others:
        pandapower.create_load(net, int(bus), kva.real / 1000, kva.imag / 1000)
    line = {f"{x}0_ohm_per_km": ZERO_SEQUENCE_RATIO * net.line[f"{x}_ohm_per_km"] for x in "rx"}
    line["c0_nf_per_km"] = net.line.c_nf_per_km
    for table, defaults in ((net.line, line), (net.ext_grid, _IDEAL_GRID)):
        for name, default in defaults.items():
            table[name] = table[name].astype(float).fillna(default) if name in table else default
    if "vector_group" in net.trafo:
        net.trafo["vector_group"] = net.trafo.vector_group.astype(str).str.strip().str.rstrip("0123456789")
