"""Holds a three-phase model against the engine that its file was written for.

A file's own loads are often tokens, under which any model agrees. So a heavy load is also put on one phase
of one bus at a time.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from peerwatt.feeder._checks import adjacency, reach
from peerwatt.feeder._model import PHASES, Feeder
from peerwatt.feeder._phase_branches import PhaseBranches
from peerwatt.feeder._phase_ports import Ports
from peerwatt.feeder._wiring import PHASE_DOUBT, Wiring
from peerwatt.protocol._program import Complexes, Floats
from peerwatt.schema._wording import listing

_MOVE_PU = 0.05
"""A probe moves a voltage by this much, or else fills the wire that feeds its bus."""
_TOLERANCE_PU = 0.001
"""Half of what is promised, since a schedule may cross the whole band of ±0.05 pu."""
_UNRATED_A = 400
_POWER_FACTOR = 0.95
_MOST_VOLTAGES = 1_000_000  # Of all probes together. More probes more of a large feeder, and is slower.


class Probe(NamedTuple):
    bus: str
    phase: int
    kva: complex


class Unsolved(Exception):
    """Why the engine has no three-phase power flow of the file."""


Engine = Callable[[Sequence[Probe]], Floats]
"""Voltages [cases, buses, phases] from phase to neutral: of the file as it is, and then with each probe.

They are NaN where the engine has no such node, and infinite where it does not converge.
"""


def comparison(
    feeder: Feeder, tool: str, engine: Engine, most: int = _MOST_VOLTAGES, first: Collection[str] = ()
) -> str:
    """A note on how near the model comes under at most so many probes, which begin at the buses `first`."""
    if obstacles := list(Wiring(feeder).obstacles()):
        return f"Limits cannot be held on single phases: the model cannot represent {listing(obstacles, 3)}."
    branches = PhaseBranches(feeder)
    tree = _tree(feeder)
    places = sorted(_places(branches, tree), key=lambda place: place[0] not in first)
    probes, ours = _probed(branches, tree, places[: min(most, _MOST_VOLTAGES // len(branches.free))])
    try:
        theirs = engine(probes)
    except Unsolved as cause:
        return f"{PHASE_DOUBT} unchecked: {cause}."
    off = np.where(np.isnan(theirs) | ~branches.live, 0, np.nan_to_num(ours, nan=-np.inf) - theirs)
    case, at, phase = np.unravel_index(np.abs(off).argmax(), off.shape)
    worst = abs(off[case, at, phase])
    if worst <= _TOLERANCE_PU:
        return (
            f"The three-phase model agrees with {tool} within {worst + 5e-6:.5f} pu on every phase, also with"
            f" a heavy load on one phase, tried at {len(probes):,} of {len(places):,} places."
        )
    load = "at nominal load"
    if case:
        probe = probes[case - 1]
        load = f"with {probe.kva.real:,.1f} kW more on phase {PHASES[probe.phase]} of bus {probe.bus}"
    if math.isinf(worst):
        return f"{PHASE_DOUBT} unchecked: it or {tool} finds no power flow {load}."
    bus = feeder.buses[at].id
    origin = _origin(feeder, tree, bus, off[case, :, phase])
    return (
        f"{PHASE_DOUBT} {worst:.4f} pu from {tool} at bus {bus}, {load}. The largest part arises in {origin}."
    )


def _tree(feeder: Feeder) -> dict[str, tuple[str, int]]:
    """For each bus but the slack, nearest first: the bus that feeds it, and by which closed line."""
    lines = {(line.from_bus, line.to_bus): at for at, line in enumerate(feeder.closed_lines)}
    neighbours = adjacency(lines)
    lines |= {(end, start): at for (start, end), at in lines.items()}
    tree: dict[str, tuple[str, int]] = {}
    for bus in reach(neighbours, [feeder.slack]):
        for other in neighbours[bus]:
            if other != feeder.slack:
                tree.setdefault(other, (bus, lines[bus, other]))
    return tree


def _places(branches: PhaseBranches, tree: dict[str, tuple[str, int]]) -> Iterator[tuple[str, int]]:
    """Where an agent might be on one phase. First come one behind each transformer, and the farthest ends.

    A bus that only carries power on to a lower voltage is no such place.
    """
    feeder, wiring = branches.feeder, Wiring(branches.feeder)
    feeding = {(above, phase) for bus, (above, _) in tree.items() for phase in wiring.phases[bus]}
    lowest, ranks = min(bus.kv for bus in feeder.buses), {}
    for name, (above, line) in reversed(tree.items()):
        bus, phases = feeder.buses[feeder.index[name]], wiring.phases[name]
        is_head = branches.is_transformer[line] or above == feeder.slack
        for phase in "" if name in wiring.unearthed else phases:
            is_end = (name, phase) not in feeding
            if is_end or bus.kv < max(1.2 * lowest, 1) or bus.p_kw or bus.gen_kw:
                ranks[name, PHASES.index(phase)] = 0 if is_head and phase == phases[0] else 2 - is_end
    yield from sorted(ranks, key=ranks.__getitem__)


def _probed(
    branches: PhaseBranches, tree: dict[str, tuple[str, int]], places: Sequence[tuple[str, int]]
) -> tuple[list[Probe], Floats]:
    """The probes, and the model's voltages in the order of an `Engine`."""
    index, balanced = branches.feeder.index, branches.balanced
    nodes = np.array([3 * index[bus] + phase for bus, phase in places], dtype=int)
    own = branches.nominal(np.ones(1), np.ones(1)).reshape(-1)
    ports = Ports(branches, (own != 0) | np.isin(np.arange(len(own)), nodes))

    def voltage(kva: Complexes, beside: Complexes) -> Complexes:
        injections = np.tile(beside, (1 + len(nodes), 1))
        injections[1 + np.arange(len(nodes)), nodes] -= kva
        return ports.voltage(injections)

    rating = np.where(np.isnan(branches.rating), _UNRATED_A / balanced.base_a, branches.rating)
    full = rating[[tree[bus][1] for bus, _ in places]] * balanced.base_kva / 3
    kva = full * np.exp(1j * math.acos(_POWER_FACTOR))
    light = voltage(1e-3 * kva, 0 * own)
    move = 1e3 * np.nan_to_num(np.abs(light[1:] - light[0]).max(axis=1), nan=1)
    kva *= _MOVE_PU / np.maximum(move, _MOVE_PU)
    probes = [Probe(*place, complex(size)) for place, size in zip(places, kva, strict=True)]
    return probes, np.abs(voltage(kva, own)).reshape(1 + len(nodes), -1, 3)


def _origin(feeder: Feeder, tree: dict[str, tuple[str, int]], bus: str, off: Floats) -> str:
    """Where on the way to the bus the difference grows most."""
    steps = []
    while bus in tree:
        above = tree[bus][0]
        steps.append((abs(off[feeder.index[bus]] - off[feeder.index[above]]), f"branch {above}-{bus}"))
        bus = above
    return max([*steps, (abs(off[feeder.index[bus]]), "the source, which the model takes to be ideal")])[1]
