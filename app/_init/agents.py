"""Invents an agent for each load of a feeder."""

import random
from dataclasses import dataclass

from peerwatt.scenario._feeder import Bus, Feeder
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID
from peerwatt.schema._limits import MAX_ID_CHARS

HOUSEHOLDS = ("household_a", "household_b", "household_c")
BUSINESSES = ("commercial_general", "commercial_office", "commercial_shop", "farm_general", "farm_dairy")
SOLAR = ("pv_1", "pv_3", "pv_5", "pv_8")
_LARGEST_HOUSEHOLD_KW = 15


@dataclass(frozen=True)
class Site:
    """An agent to be. A device of size 0 is absent."""

    id: str
    bus: Bus
    load_shape: str
    pv_shape: str
    pv_kw: float
    battery_kw: float


def invent_sites(feeder: Feeder, *, pv_share: float, battery_share: float, seed: int) -> list[Site]:
    """With one seed, a larger share only adds devices. Batteries go first to those who have PV."""
    draw = random.Random(seed)
    buses = [bus for bus in feeder.buses if bus.p_kw or bus.q_kvar]
    queue = [bus.id for bus in buses if bus.p_kw > 0]
    draw.shuffle(queue)
    solar, storage = (set(queue[: _count(share, len(queue))]) for share in (pv_share, battery_share))
    return [
        Site(
            id=_name(bus, number, feeder),
            bus=bus,
            load_shape=draw.choice(HOUSEHOLDS + BUSINESSES * (bus.p_kw > _LARGEST_HOUSEHOLD_KW)),
            pv_shape=draw.choice(SOLAR),
            pv_kw=draw.uniform(1.0, 2.5) * bus.p_kw * (bus.id in solar),
            battery_kw=draw.uniform(0.3, 0.7) * bus.p_kw * (bus.id in storage),
        )
        for number, bus in enumerate(buses, 1)
    ]


def _count(share: float, total: int) -> int:
    return max(round(share * total), share > 0)


def _name(bus: Bus, number: int, feeder: Feeder) -> str:
    """The bus's own name, wherever that is a legal id."""
    if len(bus.id) <= MAX_ID_CHARS and bus.id not in (MANAGER_ID, SUPERVISOR_ID):
        return bus.id
    name = f"load {number}"
    while name in feeder.index:
        name += "+"
    return name
