"""The IEEE European low-voltage feeder, from `init --feeder` to a verified result, in real processes.

    python benchmarks/european_lv.py [--simulate] [--seed 0] [--out DIR]

Its 55 homes keep their phases. Each peaks at 3 kW, and half have PV, so that the upper voltage limit binds.
pandapower's three-phase flow then judges the schedule.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks

import peerwatt

_HOME_MW = 0.003


def timed(*arguments):
    started = time.monotonic()
    subprocess.run([Path(sys.executable).with_name("peerwatt"), *arguments], stdout=sys.stderr, check=True)
    return round(time.monotonic() - started, 1)


def in_pandapower(net, result, scenario):
    """[intervals, buses, phases], and the highest loading."""
    phases, voltages, loading = {agent.id: agent.phase for agent in scenario.agent}, [], 0
    loads, schedule = net.asymmetric_load, result.rows("schedule")
    for interval in range(scenario.horizon.intervals):
        loads[loads.filter(regex="^[pq]_._").columns] = 0.0
        for row in schedule:
            if row["interval"] == interval:
                columns = [f"p_{phases[row['agent']]}_mw", f"q_{phases[row['agent']]}_mvar"]
                loads.loc[loads.bus == int(row["bus"]), columns] = -row["p_kw"] / 1e3, -row["q_kvar"] / 1e3
        pandapower.runpp_3ph(net, numba=False)
        voltages.append(net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy())
        loading = max(
            loading, net.res_line_3ph.loading_percent.max(), net.res_trafo_3ph.loading_percent.max()
        )
    return np.array(voltages), loading / 100


def measure(folder, args):
    net = pandapower.networks.ieee_european_lv_asymmetric("on_peak_566")
    loads = net.asymmetric_load
    for column in ("p_a_mw", "p_b_mw", "p_c_mw"):
        loads[column] = _HOME_MW * (loads[column] > 0)
    pandapower.to_json(net, str(folder / "net.json"))
    case, out = folder / "case", folder / "result"
    times = {
        "init_s": timed(
            "init", case, "--feeder", folder / "net.json", "--pv-share=0.5", f"--seed={args.seed}"
        ),
        "run_s": timed("run", case, "--out", out, "--quiet", *["--simulate"] * args.simulate),
        "verify_s": timed("verify", out),
    }
    result, scenario = peerwatt.open_result(out), peerwatt.load(case)
    theirs, loading = in_pandapower(net, result, scenario)
    rows = [row for row in result.rows("network") if row["element"] == "bus" and row["phase"] != "abc"]
    ours = np.array([row["voltage_pu"] for row in rows]).reshape(theirs.shape)
    return times | {
        "rounds": result.summary["rounds"],
        "proven_gap": result.summary["proven_gap"],
        "priced_intervals": len({row["interval"] for row in rows if abs(row["price"]) > 1e-3}),
        "limits_pu": [scenario.feeder.v_min_pu, scenario.feeder.v_max_pu],
        "pandapower_pu": [theirs[:, 1:].min(), theirs[:, 1:].max()],
        "pandapower_loading": loading,
        "from_pandapower_pu": np.abs(ours - theirs).max(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--simulate", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder in which to keep the scenario and the result")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := args.out or Path(scratch)).mkdir(exist_ok=True)
        print(json.dumps(measure(folder, args)))
