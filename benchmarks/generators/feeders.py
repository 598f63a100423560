"""Seeded unbalanced low-voltage feeders, as OpenDSS scripts and as pandapower networks.

Most are ordinary. Some hold what the three-phase model only approximates, or cannot represent.
"""

import numpy as np
import pandapower as pp

CONSTANT = "model=1 vminpu=0.3 vmaxpu=2"
_CONDUCTORS = """new wiredata.al gmrac=0.4 rac=0.44 diam=1.1 runits=km radunits=cm gmrunits=cm normamps=200
new linegeometry.poles nconds=4 nphases=4 reduce=no units=m
""" + "".join(f"~ cond={n} wire=al x={0.4 * n} h=8\n" for n in (1, 2, 3, 4))


def _pick(rng, **weights):
    return str(rng.choice(list(weights), p=np.array(list(weights.values())) / sum(weights.values())))


def _matrix(own, mutual):
    return "[" + "|".join(" ".join([str(mutual)] * row + [str(one)]) for row, one in enumerate(own)) + "]"


def opendss_feeder(seed):
    """The script, and each low-voltage bus's phases and neutral node."""
    rng = np.random.default_rng(seed)
    neutral = _pick(rng, none=3, own=4, rods=1, earthed=1, apart=1)
    node = 0 if neutral in ("none", "earthed") else 4
    star = node if rng.random() < 0.4 else 0
    overhead = neutral in ("own", "rods", "earthed") and rng.random() < 0.15
    mva, kva = rng.choice([50, 500, 2000, 1e4], p=[0.1, 0.3, 0.3, 0.3]), rng.choice([100, 250, 400, 630])
    windings = _pick(rng, dy=5, euro=3, yy=2, bank=0.5)
    script = [
        f"new circuit.c basekv=20 bus1=grid pu={rng.uniform(1, 1.04):.3f} mvasc3={mva} mvasc1={0.9 * mva}",
        _CONDUCTORS,
        f"new line.mv grid mv r1=.3 x1=.35 r0=.8 x0=1.2 length={rng.uniform(0.2, 6):.2f} units=km",
    ]
    if windings == "bank":
        script += [
            f"new transformer.t{n} phases=1 buses=[mv.{n} n0.{n}.{star}] kvs=[11.547 .23094]"
            f" kvas=[{kva / 3} {kva / 3}] xhl=4 taps=[1 {rng.choice([1, 1.0125])}]"
            for n in (1, 2, 3)
        ]
    else:
        script.append(
            f"new transformer.t buses=[mv n0.1.2.3.{star}] kvs=[20 .4] kvas=[{kva} {kva}] xhl=4 %loadloss=1.2"
            f" conns=[{'wye' if windings == 'yy' else 'delta'} wye] taps=[{rng.choice([0.975, 1, 1.025])} 1]"
            + " leadlag=euro"
            * (windings == "euro")
        )
    if star:
        script.append(f"new reactor.earth phases=1 bus1=n0.4 bus2=n0.0 r={rng.choice([1e-4, 2])} x=0")
    buses = {"n0": ((1, 2, 3), star)}
    for number in range(1, rng.integers(4, 16)):
        name, parent = f"n{number}", f"n{rng.integers(max(number - 4, 0), number)}"
        above, start = buses[parent]
        count = min(len(above), 3 if number < 3 else rng.choice([1, 2, 3], p=[0.4, 0.1, 0.5]))
        phases = tuple(sorted(map(int, rng.choice(above, count, replace=False))))
        buses[name] = phases, node
        on, r = (
            "".join(f".{n}" for n in phases),
            round(rng.uniform(*((0.15, 0.5) if count == 3 else (0.6, 1.9))), 3),
        )
        size = f"length={rng.uniform(0.02, 0.12):.3f} units=km normamps={round(90 / r**0.6)}"
        if neutral in ("none", "apart"):
            zero = f"r0={r * rng.uniform(2, 4):.3f} x0=.3" if neutral == "none" else f"r0={r} x0=.08"
            script.append(
                f"new line.{name} {parent}{on} {name}{on} phases={count} r1={r} x1=.08 {zero} {size}"
            )
            if neutral == "apart":
                wire = f"r1={r} x1=.08 r0={r} x0=.08"
                script.append(f"new line.{name}n {parent}.{start} {name}.4 phases=1 {wire} {size}")
        else:
            own = [r + 0.05] * count + [round(r * rng.choice([1, 1.5]), 4) + 0.05]
            wires = (
                f"phases={count + 1} rmatrix={_matrix(own, 0.05)} xmatrix={_matrix([0.78] * len(own), 0.7)}"
            )
            wires = "geometry=poles" if overhead and count == 3 else wires
            script.append(f"new line.{name} {parent}{on}.{start} {name}{on}.{node} {wires} {size}")
        if neutral == "rods" and rng.random() < 0.5:
            script.append(
                f"new reactor.{name} phases=1 bus1={name}.4 bus2={name}.0 r={rng.uniform(2, 30)} x=0"
            )
        script += _opendss_units(rng, name, phases, node)
    return "\n".join([*script, "set voltagebases=[20 .4]", "calcv", "solve", ""]), buses


def _opendss_units(rng, bus, phases, neutral):
    for number in range(rng.integers(0, 3)):
        kind = _pick(rng, load=6, negative=1, generator=2, between=0.5, three=1, delta=0.3)
        place = f"bus1={bus}.{rng.choice(phases)}.{neutral} phases=1 kv=.23094"
        if kind == "between" and len(phases) > 1:
            place = f"bus1={bus}.{phases[0]}.{phases[1]} phases=1 conn=delta kv=.4"
        elif kind in ("three", "delta") and len(phases) == 3:
            place = f"kv=.4 bus1={bus}.1.2.3" + (" conn=delta" if kind == "delta" else f".{neutral}")
        kw = rng.uniform(0.5, 4) * (-1 if kind == "negative" else 1)
        element = "generator" if kind == "generator" else "load"
        kvar = rng.uniform(-0.3, 0.6) * kw
        yield f"new {element}.{bus}u{number} {place} kw={kw:.2f} kvar={kvar:.2f} {CONSTANT}"


def pandapower_feeder(seed):
    """The network, and its low-voltage buses."""
    rng = np.random.default_rng(seed)
    net = pp.create_empty_network(sn_mva=rng.choice([1, 1, 10]), add_stdtypes=False)
    high, low = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    mva = rng.choice([50, 500, 2000, 1e4], p=[0.1, 0.3, 0.3, 0.3])
    pp.create_ext_grid(net, high, rng.uniform(1, 1.04), s_sc_max_mva=mva, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    group, share = _pick(rng, Dyn=6, YNyn=2, Yzn=1), rng.uniform(0.8, 1)
    taps = {"tap_side": _pick(rng, hv=3, lv=1), "tap_neutral": 0, "tap_step_percent": 2.5}
    pp.create_transformer_from_parameters(
        *(net, high, low, rng.choice([0.1, 0.25, 0.4, 0.63]), 20, rng.choice([0.4, 0.41]), 1.2, 4, 0.3, 0.35),
        shift_degree=0 if group == "YNyn" else rng.choice([150, 330]),
        vector_group=group,
        vk0_percent=4 * share,
        vkr0_percent=1.2 * share,
        mag0_percent=rng.choice([100, 1000, 1e4]),
        mag0_rx=0,
        si0_hv_partial=rng.choice([0.5, 0.9]),
        tap_pos=rng.integers(-1, 2),
        tap_changer_type="Ratio",
        **taps,
    )
    buses = [low]
    for _ in range(rng.integers(3, 15)):
        parent = rng.choice(buses[-4:])
        buses.append(bus := pp.create_bus(net, 0.4))
        _pandapower_line(rng, net, parent, bus)
        _pandapower_units(rng, net, bus)
    if rng.random() < 0.2:
        _pandapower_line(rng, net, *rng.choice(buses, 2, replace=False))
    return net, buses


def _pandapower_line(rng, net, start, end):
    r = rng.uniform(0.15, 0.9)
    zero = {"r0_ohm_per_km": r * rng.uniform(2, 4), "x0_ohm_per_km": 0.3, "c0_nf_per_km": 150}
    more = {"parallel": rng.choice([1, 2], p=[0.9, 0.1]), **zero}
    pp.create_line_from_parameters(
        net, start, end, rng.uniform(0.02, 0.12), r, 0.08, 260, 0.09 / r**0.6, **more
    )


def _pandapower_units(rng, net, bus):
    for _ in range(rng.integers(0, 3)):
        kind = _pick(rng, home=4, mixed=2, delta=0.5, roof=2, load=1, sgen=1, storage=1)
        mw = rng.uniform(0.0005, 0.005, 3) * (
            rng.choice([-1, 1], 3) if kind == "mixed" else rng.random(3) < 0.5
        )
        powers = {f"p_{x}_mw": p for x, p in zip("abc", mw, strict=True)}
        powers |= {f"q_{x}_mvar": p * rng.uniform(-0.3, 0.6) for x, p in zip("abc", mw, strict=True)}
        if kind in ("load", "sgen", "storage"):
            more = {"max_e_mwh": 0.01} if kind == "storage" else {}
            getattr(pp, f"create_{kind}")(net, bus, p_mw=rng.uniform(-0.003, 0.008), **more)
        else:
            create = pp.create_asymmetric_sgen if kind == "roof" else pp.create_asymmetric_load
            create(
                net, bus, **powers, type="delta" if kind == "delta" else "wye", scaling=rng.choice([1, 0.8])
            )
