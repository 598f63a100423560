"""The result tables of a schedule."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from peerwatt.agents._microgrids.assets import COSTS
from peerwatt.devices._model import value_of
from peerwatt.outcome._microgrids.joined import JoinedFlow, JoinedNetwork
from peerwatt.outcome._microgrids.schedule import Schedule
from peerwatt.outcome._scheme import Table
from peerwatt.protocol._program import Floats

TERMS = (
    "p_kw", "q_kvar", "from_voltage_pu", "to_voltage_pu", "current_a",
    "price", "reactive_price", "voltage_price", "mismatch_pu", "mismatch_kw",
)  # fmt: skip
_DEVICE_COLUMNS = (
    "p_kw", "q_kvar", "on", "output_kw", "reactive_kvar", "reserve_up_kw", "reserve_down_kw",
    "charge_kw", "discharge_kw", "stored_kwh", "soc", "shed_kw", "demand_kw",
)  # fmt: skip
_COLUMN_OF_GROUP = {"load": "demand_kw", "flexible": "demand_kw"}
_PARTY_COLUMNS = (
    "demand_kw", "renewable_kw", "generator_kw", "storage_kw", "grid_kw", "tie_kw", "reserve_up_kw",
    "reserve_down_kw", "expected_shortage_kw", "expected_curtailment_kw", "root_voltage_pu",
)  # fmt: skip

_Series = tuple[Sequence[Any], Mapping[str, Floats]]
"""One thing's names, and its columns over the intervals."""


def tables(schedule: Schedule, network: JoinedNetwork, flow: JoinedFlow) -> dict[str, Table]:
    count = schedule.scenario.horizon.intervals
    devices = list(_devices(schedule))
    of_devices = tuple(dict.fromkeys([*_DEVICE_COLUMNS, *(name for _, own in devices for name in own)]))
    layouts = {
        "ties.csv": (("from_party", "to_party"), (*TERMS, "payment"), _ties(schedule)),
        "schedule.csv": (("agent", "bus"), ("p_kw", "q_kvar"), _injections(network)),
        "devices.csv": (("agent", "device", "kind", "bus"), of_devices, devices),
        "parties.csv": (("agent",), _PARTY_COLUMNS, _parties(schedule)),
        "network.csv": (
            ("agent", "bus"),
            ("voltage_pu", "loading", "price"),
            _buses(schedule, network, flow),
        ),
    }
    over_time = {name: _by_interval(count, *layout) for name, layout in layouts.items()}
    return {"trades.csv": _trades(schedule), **over_time, "bills.csv": _bills(schedule)}


def _by_interval(
    count: int, names: Sequence[str], columns: Sequence[str], series: Iterable[_Series]
) -> Table:
    things = [
        (own, [values[c].tolist() if c in values else [None] * count for c in columns])
        for own, values in series
    ]
    rows = [(t, *own, *(cells[t] for cells in values)) for t in range(count) for own, values in things]
    return Table(("interval", *names, *columns), rows)


def _ties(schedule: Schedule) -> Iterable[_Series]:
    for tie in schedule.ties:
        energy, support = tie.payments(schedule.scenario.horizon.hours)
        yield tie.line.ends, {column: tie[column] for column in TERMS} | {"payment": energy + support}


def _trades(schedule: Schedule) -> Table:
    rows = [
        (t, *(tie.line.ends if kw > 0 else tie.line.ends[::-1]), abs(kw), tie.terms["price"][t])
        for t in range(schedule.scenario.horizon.intervals)
        for tie in schedule.ties
        if (kw := tie.terms["p_kw"][t])
    ]
    return Table(("interval", "seller", "buyer", "kw", "price"), rows)


def _injections(network: JoinedNetwork) -> Iterable[_Series]:
    for place, kva in zip(network.buses, network.scheduled_kva[0].T, strict=True):
        yield place, {"p_kw": kva.real, "q_kvar": kva.imag}


def _devices(schedule: Schedule) -> Iterable[_Series]:
    for agent, plan in schedule.parties.items():
        for name, device in plan.assets.devices.items():
            model = device.model
            columns = {"p_kw": model.p, "q_kvar": model.q, **model.decisions, **model.states}
            yield (
                (agent, name, device.kind, device.spec.bus),
                {key: value_of(x) for key, x in columns.items()},
            )


def _parties(schedule: Schedule) -> Iterable[_Series]:
    """Demand is positive when drawn, and all else when it feeds the party's network."""
    for agent, plan in schedule.parties.items():
        assets, section = plan.assets, plan.assets.brief.party.feeder
        columns = {name: np.zeros(len(plan.root_voltage_pu)) for name in _PARTY_COLUMNS}
        columns["demand_kw"] -= np.multiply(
            section.background_load, sum(b.p_kw for b in section.network.buses)
        )
        own_generation = sum(bus.gen_kw for bus in section.network.buses)
        columns["renewable_kw"] += np.multiply(section.background_generation, own_generation)
        for device in assets.devices.values():
            group = device.spec.cost_group
            columns[_COLUMN_OF_GROUP.get(group, f"{group}_kw")] += value_of(device.model.p)
        for tie in schedule.ties:
            columns["tie_kw"] += (agent == tie.line.to_party) * tie.received_kva.real
            columns["tie_kw"] -= (agent == tie.line.from_party) * tie.sent_kva.real
        yield (
            (agent,),
            columns
            | {
                "demand_kw": -columns["demand_kw"],
                "grid_kw": value_of(assets.grid_kw),
                "reserve_up_kw": value_of(assets.reserve_up_kw),
                "reserve_down_kw": value_of(assets.reserve_down_kw),
                "expected_shortage_kw": value_of(assets.shortage_kw),
                "expected_curtailment_kw": value_of(assets.curtailment_kw),
                "root_voltage_pu": plan.root_voltage_pu,
            },
        )


def _buses(schedule: Schedule, network: JoinedNetwork, flow: JoinedFlow) -> Iterable[_Series]:
    """Each bus has the highest loading of the lines that end at it, and the price of a tie-line from it."""
    prices = {network.tie_ends(tie)[0]: tie["price"] for tie in schedule.ties}
    loading = np.full(flow.voltage.shape[1:], np.nan)
    for number, line in enumerate(network.lines):
        loading[:, int(line.to_bus)] = np.fmax(loading[:, int(line.to_bus)], flow.loading[0, :, number])
    for bus, place in enumerate(network.buses):
        columns = {"voltage_pu": np.abs(flow.voltage[0, :, bus]), "loading": loading[:, bus]}
        yield place, columns | ({"price": prices[bus]} if bus in prices else {})


def _bills(schedule: Schedule) -> Table:
    own_kinds, rows = [kind for kind in COSTS if kind != "grid"], []
    for agent, plan in schedule.parties.items():
        paid = np.zeros(2)
        for tie in schedule.ties:
            side = (agent == tie.line.to_party) - (agent == tie.line.from_party)
            paid += side * np.sum(tie.payments(schedule.scenario.horizon.hours), axis=1)
        own = [plan.costs[kind] for kind in own_kinds]
        parts = float(paid[0]), plan.costs["grid"], float(paid[1]), 0.0, sum(own)
        rows.append((agent, *parts, sum(parts), *own))
    return Table(("agent", "p2p", "grid", "network", "fees", "own_cost", "total", *own_kinds), rows)
