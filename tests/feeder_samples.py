"""Feeders for the tests of physics and readers."""

import numpy as np
import pytest

from peerwatt.feeder._model import Bus, Feeder, Line
from peerwatt.netmanager._powerflow import PowerFlow, nominal
from peerwatt.readers._networks import read_feeder
from peerwatt.schema._errors import InputError


def awkward_feeder(count=14, *, loops=0, seed=0):
    """Two voltage levels, a tap, a phase shift, shunts, charging, switches, lines that point both ways."""
    rng = np.random.default_rng(seed)
    share = 14 / count
    buses = [Bus(id="mv", kv=11), Bus(id="hv", kv=33)]
    lines = [
        Line(from_bus="hv", to_bus="mv", r_ohm=0.1, x_ohm=0.9, g_us=40, b_us=-90, tap=0.98, shift_deg=150)
    ]
    names = ["mv"]
    for number in range(count - 2):
        p, q, gen, shunt = share * rng.uniform(0, [300, 100, 150, 30])
        name = f"n {number}"
        buses.append(Bus(id=name, kv=11, p_kw=p, q_kvar=q, gen_kw=gen, shunt_kw=shunt / 9, shunt_kvar=-shunt))
        ends = rng.permutation([str(rng.choice(names[-3:])), name]).tolist()
        r, x = share * rng.uniform(0.2, 1.2, 2) * (number % 5 != 2)
        rating = None if number % 4 == 3 else 200
        lines.append(
            Line(
                from_bus=ends[0],
                to_bus=ends[1],
                r_ohm=r,
                x_ohm=x,
                b_us=60 * share,
                tap=1.02 if number == 4 else 1,
                rating_a=rating,
                length_km=r,
            )
        )
        names.append(name)
    for number in range(3):
        a, b = rng.choice(names, 2, replace=False).tolist()
        lines.append(Line(from_bus=a, to_bus=b, r_ohm=0.8, x_ohm=0.7, rating_a=90, closed=number < loops))
    return Feeder(buses=tuple(buses), lines=tuple(lines), slack="hv", slack_pu=1.02)


def nominal_flow(feeder):
    return PowerFlow(feeder).solve(*nominal(feeder))


def complaint(path):
    """The text of the error with which the network is refused."""
    with pytest.raises(InputError) as caught:
        read_feeder(path)
    return str(caught.value)


def voltages(feeder):
    return dict(zip(feeder.index, abs(nominal_flow(feeder).voltage[0]), strict=True))
