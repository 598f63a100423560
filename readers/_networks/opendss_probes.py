"""OpenDSS's own voltages under probe loads. This changes the engine's circuit, so it comes last."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dss import DSSException

from peerwatt.feeder._model import Feeder
from peerwatt.protocol._program import Floats
from peerwatt.readers._networks.opendss_circuit import Circuit, complexes
from peerwatt.readers._networks.opendss_script import Script, complaint
from peerwatt.readers._networks.probes import Probe, Unsolved

_ANY_VOLTAGE = {"vminpu": 0.3, "vmaxpu": 2}


def probed(
    script: Script, circuit: Circuit, feeder: Feeder, nominal: bool, probes: Sequence[Probe]
) -> Floats:
    """An `Engine`. `nominal` says whether the feeder's loads are at their nominal or their solved power."""
    found = np.full((1 + len(probes), len(feeder.buses), 3), np.nan)
    nodes = [
        (bus, node) for bus in feeder.index for node in (1, 2, 3) if node in circuit.voltage.get(bus, ())
    ]
    places = [feeder.index[bus] for bus, _ in nodes], [node - 1 for _, node in nodes]
    found[0][places] = [abs(circuit.to_neutral(bus, node)) for bus, node in nodes]
    engine = script.engine.ActiveCircuit
    try:
        _freeze(script, circuit, nominal)
        for number, (bus, phase, _) in enumerate(probes):
            place = f'"{bus}.{phase + 1}.{circuit.neutral(bus)}" kv={circuit.kv[bus] / 3**0.5}'
            script.send(f"new load.peerwatt_probe_{number} phases=1 bus1={place} kw=0 kvar=0")
            _edit(engine, _ANY_VOLTAGE)
        script.send("solve")
        order = {name: at for at, name in enumerate(engine.AllNodeNames)}
        live = [order[f"{bus}.{node}"] for bus, node in nodes]
        neutral = [order.get(f"{bus}.{circuit.neutral(bus)}", -1) for bus, _ in nodes]
        base = np.array([1000 * circuit.kv[bus] / 3**0.5 for bus, _ in nodes])
        for number, probe in enumerate(probes):
            loads = engine.Loads
            loads.Name = f"peerwatt_probe_{number}"
            loads.kW, loads.kvar = probe.kva.real, probe.kva.imag
            engine.Solution.Solve()
            volts = np.append(complexes(engine.AllBusVolts), 0)
            sizes = np.abs(volts[live] - volts[neutral]) / base
            found[1 + number][places] = sizes if engine.Solution.Converged else np.inf
            loads.Name = f"peerwatt_probe_{number}"
            loads.kW = loads.kvar = 0
    except DSSException as error:
        raise Unsolved(f"OpenDSS takes no probe load ({complaint(error)})") from None
    return found


def _freeze(script: Script, circuit: Circuit, nominal: bool) -> None:
    """As in the model, nothing regulates, and powers do not depend on the voltage."""
    engine = script.engine.ActiveCircuit
    script.send("set controlmode=off loadmodel=powerflow loadmult=1 genmult=1 year=0 tolerance=1e-6")
    for tie in (element for element in circuit.passive if not element.closed):
        engine.SetActiveElement(f"line.{tie.name}")
        engine.ActiveCktElement.Enabled = False
    for unit in circuit.active:
        engine.SetActiveElement(f"{unit.kind}.{unit.name}")
        if unit.kind in ("load", "generator"):
            kva = -unit.solved if unit.kind == "generator" else unit.nominal if nominal else unit.solved
            _edit(engine, {"model": 1, "kw": kva.real, "kvar": kva.imag, **_ANY_VOLTAGE})
        elif unit.kind in ("pvsystem", "storage"):
            _edit(engine, _ANY_VOLTAGE)


def _edit(engine: Any, values: dict[str, float]) -> None:
    for name, value in values.items():
        engine.ActiveCktElement.Properties(name).Val = str(value)
