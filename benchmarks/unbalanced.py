"""Random unbalanced feeders, on every phase, against the engine that each is written for.

    python benchmarks/unbalanced.py [FIRST_SEED [COUNT]]

Even seeds are OpenDSS scripts, and odd ones pandapower networks. Each is judged at its own loads, and with
three random sets of further one-phase loads and plants, which the reader has not seen. A set is halved until
it moves no voltage by more than 0.08 pu. A feeder counts as

- refused, if a market with `by_phase = true` does not load;
- warned, if that market's result would have a warning about its phases;
- exact, if every phase of every low-voltage bus is within 0.002 pu of the engine's each time;
- wrong otherwise.
"""

import logging
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandapower as pp
from dss import DSS
from generators.feeders import CONSTANT, opendss_feeder, pandapower_feeder

import peerwatt
from peerwatt.netmanager._market.by_phase import PhasePowerFlow
from peerwatt.outcome._market.physics import phase_warnings

TOLERANCE_PU, MOST_MOVE_PU, SETS = 0.002, 0.08, 3
MARKET = """format_version = 1
horizon = {{ intervals = 1 }}
grid = {{ buy_price = 0.3, sell_price = 0.05 }}
feeder = {{ path = "{file}", by_phase = true, background_load = 1.0, background_generation = 1.0 }}
agent = [
    {{ id = "home", bus = "{bus}", phase = "a", load = [{{ kw = 1 }}] }},
    {{ id = "roof", bus = "{bus}", pv = [{{ kw = 1 }}] }},
]
"""


def opendss(seed, folder):
    """The file, its nodes as (bus, phase), and their voltages under further kVA drawn at some of them."""
    script, buses = opendss_feeder(seed)
    (file := folder / "feeder.dss").write_text(script)
    nodes = [(bus, phase - 1) for bus, (phases, _) in buses.items() for phase in phases]
    engine = DSS.NewContext()
    engine.AllowChangeDir = False

    def solve(further):
        loads = "".join(
            f"new load.{bus}x{phase} bus1={bus}.{phase + 1}.{buses[bus][1]} phases=1 kv=.23094"
            f" kw={kva.real} kvar={kva.imag} {CONSTANT}\n"
            for (bus, phase), kva in further.items()
        )
        engine.Text.Commands(f"clear\n{script}{loads}set tolerance=1e-8 maxiterations=200\nsolve")
        circuit = engine.ActiveCircuit
        volts = dict(zip(circuit.AllNodeNames, np.array(circuit.AllBusVolts).view(complex), strict=True))
        found = [volts[f"{bus}.{phase + 1}"] - volts.get(f"{bus}.4", 0) for bus, phase in nodes]
        return np.abs(found) * 3**0.5 / 400 if circuit.Solution.Converged else np.nan

    return file, nodes, solve


def pandapower(seed, folder):
    net, buses = pandapower_feeder(seed)
    pp.to_json(net, str(file := folder / "feeder.json"))
    # `runpp_3ph` overlooks every storage, and every sgen that has no type.
    net.sgen["type"] = "wye"
    for unit in net.storage.itertuples():
        pp.create_load(net, unit.bus, unit.p_mw)
    net.storage["in_service"] = False

    def solve(further):
        added = [
            pp.create_asymmetric_load(
                net,
                int(bus),
                **{f"p_{'abc'[phase]}_mw": kva.real / 1e3, f"q_{'abc'[phase]}_mvar": kva.imag / 1e3},
            )
            for (bus, phase), kva in further.items()
        ]
        try:
            pp.runpp_3ph(net, numba=False)
        except pp.LoadflowNotConverged:
            return np.nan
        finally:
            net.asymmetric_load = net.asymmetric_load.drop(added)
        return net.res_bus_3ph.loc[buses, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy().ravel()

    return file, [(str(bus), phase) for bus in buses for phase in range(3)], solve


def loadings(seed, nodes, solve):
    """Each set of further loads, with the engine's voltages."""
    rng = np.random.default_rng([seed, 1])
    yield {}, (own := solve({}))
    for _ in range(SETS):
        further = {
            nodes[at]: rng.choice([-1, 1]) * rng.uniform(8, 30) * complex(1, rng.uniform(-0.3, 0.4))
            for at in rng.choice(len(nodes), rng.integers(1, 4), replace=False)
        }
        while np.isfinite(own).all() and not np.abs((theirs := solve(further)) - own).max() <= MOST_MOVE_PU:
            further = {node: kva / 2 for node, kva in further.items()}
        yield further, theirs


def judge(seed, folder):
    """The verdict, the largest difference in voltage, and what the user is told."""
    file, nodes, solve = (pandapower if seed % 2 else opendss)(seed, folder)
    (folder / "scenario.toml").write_text(MARKET.format(file=file.name, bus=nodes[0][0]))
    try:
        scenario = peerwatt.load(folder)
    except peerwatt.InputError as error:
        return "refused", np.nan, str(error)
    model, index, worst = PhasePowerFlow(scenario.feeder), scenario.feeder.network.index, 0.0
    for further, theirs in loadings(seed, nodes, solve):
        powers = model.background(1)
        for (bus, phase), kva in further.items():
            powers[:, 0, 4 * index[bus] + phase] -= kva.real, kva.imag
        ours = np.abs(model.solve(*powers).voltage[0, [4 * index[bus] + phase for bus, phase in nodes]])
        worst = np.maximum(worst, np.abs(ours - theirs).max())
    told = " ".join(phase_warnings(scenario))
    return "warned" if told else "exact" if worst <= TOLERANCE_PU else "wrong", float(worst), told


def main(first=1000, count=200):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    counts = {"OpenDSS": Counter(), "pandapower": Counter()}
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as folder:
            verdict, worst, told = judge(seed, Path(folder))
        print(f"{seed} {verdict} {worst:.5f} {told}", flush=True)
        own = counts["pandapower" if seed % 2 else "OpenDSS"]
        own.update([verdict, *["warned, yet within"] * (verdict == "warned" and worst <= TOLERANCE_PU)])
    for tool, own in counts.items():
        print(tool, dict(sorted(own.items())))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
