"""One unbalanced street in OpenDSS and one in pandapower, and the model's voltages on their phases."""

import numpy as np
import pandapower as pp
from pytest import approx

from peerwatt.netmanager._market.by_phase import PhasePowerFlow, PhaseSteering
from peerwatt.readers._networks import read_feeder
from peerwatt.scenario._market.schema import MarketFeeder

STREET = """clear
new circuit.c basekv=20 pu=1.02 bus1=s mvasc3=500 mvasc1=400
new line.mv s m r1=.3 x1=.4 r0=.9 x0=1.2 length=4 units=km
new transformer.t buses=[m lv] kvs=[20 .4] kvas=[250 250] xhl=4 %loadloss=1.3 {windings}
new line.main lv x r1=.2 x1=.08 r0=.8 x0=.3 length=.25 units=km normamps=200
{more}
new load.a bus1=x.1 phases=1 kv=.231 kw=22 kvar=5 vminpu=.5 vmaxpu=2
new load.c bus1=x.3 phases=1 kv=.231 kw=3 kvar=1 vminpu=.5 vmaxpu=2
new load.all bus1=lv kv=.4 kw=60 kvar=10 vminpu=.5 vmaxpu=2
new generator.b bus1=x.2 phases=1 kv=.231 kw=8 pf=1 vminpu=.5 vmaxpu=2
set voltagebases=[20 .4]
calcv
solve
"""
LATERALS = """new line.two x.1.3 y.1.3 phases=2 r1=.4 x1=.1 r0=1.5 x0=.4 length=.1 normamps=80
new line.one y.3 z.3 phases=1 r1=.9 x1=.1 r0=.9 x0=.1 length=.1 normamps=40
new load.y bus1=y.1 phases=1 kv=.231 kw=2 pf=1 vminpu=.5 vmaxpu=2
new load.z bus1=z.3 phases=1 kv=.231 kw=6 pf=1 vminpu=.5 vmaxpu=2"""
SINGLES = "".join(f"new line.w{n} x.{n} y.{n} phases=1 r1=.1 x1=.01 r0=.1 x0=.01\n" for n in (1, 2, 3))
SINGLES += "new load.y bus1=y.2 phases=1 kv=.231 kw=9 pf=1 vminpu=.5 vmaxpu=2"
NEUTRAL = """new line.four x.1.2.3.0 y.1.2.3.4 phases=4 length=.1 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[.5|.05 .5|.05 .05 .5|.05 .05 .05 .7] xmatrix=[.8|.7 .8|.7 .7 .8|.7 .7 .7 .8]
new load.y bus1=y.3.4 phases=1 kv=.231 kw=9 pf=1 vminpu=.5 vmaxpu=2"""


def street(tmp_path, windings="conns=[delta wye]", more=""):
    (path := tmp_path / "street.dss").write_text(STREET.format(windings=windings, more=more))
    return path


def in_phases(feeder, **keys):
    section = MarketFeeder(network=feeder, by_phase=True, background_load=1, background_generation=1, **keys)
    judge = PhasePowerFlow(section)
    return judge, PhaseSteering(section, judge.phases, np.arange(len(section.points)))


def phase_voltages(feeder):
    judge, quick = in_phases(feeder)
    voltage = judge.solve(*judge.background(1)).voltage
    assert quick.solve(*quick.background(1)).voltage == approx(voltage, abs=1e-6)
    return dict(zip(feeder.index, np.abs(voltage).reshape(-1, 4)[:, :3], strict=True))


def village(group="Dyn", shift=150):
    net = pp.create_empty_network()
    high, low, far = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4))
    pp.create_ext_grid(net, high, 1.02, s_sc_max_mva=1000, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"vk0_percent": 4, "vkr0_percent": 1.2, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}
    pp.create_transformer_from_parameters(
        net, high, low, 0.16, 20, 0.4, 1.2, 4, 0, 0, shift_degree=shift, vector_group=group, **zero
    )
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(net, low, far, 0.25, 0.2, 0.08, 0, 0.2, **zero)
    pp.create_asymmetric_load(net, far, p_a_mw=0.025, q_a_mvar=0.008, p_c_mw=0.004)
    pp.create_asymmetric_sgen(net, far, p_b_mw=0.01)
    return net


def saved(net, tmp_path):
    pp.to_json(net, str(path := tmp_path / "net.json"))
    return read_feeder(path)
