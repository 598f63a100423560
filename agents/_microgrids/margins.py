"""How far forecast errors move each bus's voltage, which the schedule then keeps from its limits.

Only the days that the parties are told of are used, so the Monte Carlo check still judges on unseen ones.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from peerwatt.agents._microgrids.risk import error_shares, net_errors, split_history
from peerwatt.protocol._program import Floats
from peerwatt.scenario._microgrids.schema import MicrogridScenario, Unit
from peerwatt.scenario._microgrids.ties import split_loops

_LEAST_OHM = 1e-6


def voltage_margins(scenario: MicrogridScenario) -> dict[str, Floats]:
    """For each party, [fall and rise, intervals, buses] in per unit. The flow is linearised at 1 pu.

    Reserves are not yet known, so each day counts twice: with the grid covering every error, and with each
    party's generators covering its own, in proportion to their sizes.
    """
    confidence = scenario.cascade.voltage_confidence
    parties = scenario.parties
    intervals = scenario.horizon.intervals
    errors = {name: net_errors(split_history(party.risk)[0]) for name, party in parties.items() if party.risk}
    if confidence is None or not errors:
        return {}
    days = min(map(len, errors.values()))
    injections = []
    for name, party in parties.items():
        network = party.feeder.network
        units = np.zeros(len(network.buses))
        for unit in party.devices_of(Unit):
            units[network.index[unit.bus]] += np.max(unit.max_kw)
        responses = np.array([0 * units, units / (units.sum() or 1.0)])[:, None, None]
        error = errors.get(name, np.zeros((days, intervals)))[:days, :, None]
        injections.append(error * (responses - error_shares(party, intervals)))
    moved = _voltage_changes(scenario, np.concatenate(injections, axis=-1))
    margins = np.quantile([-moved.min(axis=0), moved.max(axis=0)], confidence, axis=1).clip(0).round(6)
    ends = np.cumsum([len(party.feeder.network.buses) for party in parties.values()])
    return dict(zip(parties, np.split(margins, ends[:-1], axis=-1), strict=True))


def _voltage_changes(scenario: MicrogridScenario, injections_kw: Floats) -> Floats:
    """The last axis is of all parties' buses. A phase shifter that closes a loop holds its flow."""
    buses = {
        (name, bus.id): bus.kv
        for name, party in scenario.parties.items()
        for bus in party.feeder.network.buses
    }
    index = {place: number for number, place in enumerate(buses)}
    lines = [
        ((name, line.from_bus), (name, line.to_bus), line.r_ohm)
        for name, party in scenario.parties.items()
        for line in party.feeder.network.closed_lines
    ]
    lines += [
        ((t.from_party, t.from_bus), (t.to_party, t.to_bus), t.r_ohm) for t in split_loops(scenario.tie)[0]
    ]
    ends = sp.lil_array((len(lines), len(buses)))
    for number, (start, end, _) in enumerate(lines):
        ends[number, [index[start], index[end]]] = 1, -1
    kw_per_pu = sp.diags_array([1e3 * buses[end] ** 2 / max(ohm, _LEAST_OHM) for _, end, ohm in lines])
    free = np.arange(len(buses)) != index[scenario.operator.id, scenario.operator.feeder.network.slack]
    solver = splu(sp.csc_array((ends.T @ kw_per_pu @ ends).tocsr()[free][:, free]))
    changes = np.zeros((injections_kw.size // len(buses), len(buses)))
    changes[:, free] = solver.solve(injections_kw.reshape(changes.shape)[:, free].T).T
    return changes.reshape(injections_kw.shape)
