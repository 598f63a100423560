"""A reader's own power flow at nominal load, to solve for voltage-controlled buses and to check its work.

It solves the same per-unit model as runs do. Their solver cannot hold a bus's voltage, nor take a start.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from peerwatt.feeder._branches import Branches
from peerwatt.feeder._checks import adjacency, reach
from peerwatt.feeder._model import Feeder
from peerwatt.readers._networks.reading import Imported, SourceFlow
from peerwatt.readers._text import refusal

_LAST_STEP_PU = 1e-6
_REFUSED_PU = 0.05  # Lower refuses more models that are usable, and higher admits misleading ones.


class Nominal(NamedTuple):
    voltage_pu: dict[str, float]
    injected_kvar: dict[str, float]
    loss_kw: float


def solve(
    feeder: Feeder, start: Mapping[str, complex] | None = None, held: Mapping[str, float] | None = None
) -> Nominal | None:
    """Newton-Raphson, with the `held` buses at those voltages. None if it does not converge."""
    index, held = feeder.index, held or {}
    branches = Branches(feeder)
    y = branches.admittance
    power = np.array([complex(b.gen_kw - b.p_kw, b.gen_kvar - b.q_kvar) / 1000 for b in feeder.buses])
    guess = start or _flat_start(feeder)
    voltage = np.array([guess[bus] for bus in index], dtype=complex)
    size, angle = np.abs(voltage), np.angle(voltage) - np.angle(guess[feeder.slack])
    fixed = {**held, feeder.slack: feeder.slack_pu}
    size[[index[bus] for bus in fixed]] = list(fixed.values())
    free = np.flatnonzero([bus != feeder.slack for bus in index] + [bus not in fixed for bus in index])

    found = _newton(y, power, np.concatenate([angle, size]), free)
    if found is None:
        return None
    kvar = 1000 * (found * (y @ found).conj()).imag
    loss_kw = 1000 * float(branches.loss(found, branches.current(found)))
    sizes = dict(zip(index, np.abs(found).tolist(), strict=True))
    return Nominal(sizes, dict(zip(index, kvar.tolist(), strict=True)), loss_kw)


def _newton(
    y: sparse.csr_array, power: NDArray[np.complex128], state: NDArray[np.float64], free: NDArray[np.intp]
) -> NDArray[np.complex128] | None:
    """`state` is all angles, then all sizes. The equations are all active powers, then all reactive."""
    angle, size = np.split(state, 2)
    for _ in range(30 if free.size else 0):
        voltage = size * np.exp(1j * angle)
        own = voltage * (y @ voltage).conj()
        mutual = sparse.diags_array(voltage) @ (y @ sparse.diags_array(voltage)).conj()
        by_angle = 1j * (sparse.diags_array(own) - mutual)
        by_size = (sparse.diags_array(own) + mutual) @ sparse.diags_array(1 / size)
        slopes = sparse.hstack([by_angle, by_size], format="csr")
        jacobian = sparse.vstack([slopes.real, slopes.imag], format="csr")[free][:, free]
        try:
            step = splu(jacobian.tocsc()).solve(
                np.concatenate([(power - own).real, (power - own).imag])[free]
            )
        except RuntimeError:
            return None
        state[free] += step
        if not 0 < size.min() <= size.max() < 1e3:
            return None
        if np.abs(step).max() < _LAST_STEP_PU:
            return np.asarray(size * np.exp(1j * angle))
    return None if free.size else np.asarray(size + 0j)


def _flat_start(feeder: Feeder) -> dict[str, complex]:
    """The slack's voltage, carried through the ideal ratios."""
    ratios = {}
    for line in feeder.closed_lines:
        ratio = line.tap * np.exp(1j * np.radians(line.shift_deg))
        ratios[line.from_bus, line.to_bus], ratios[line.to_bus, line.from_bus] = ratio, 1 / ratio
    neighbours = adjacency(ratios)
    voltage = {feeder.slack: complex(feeder.slack_pu)}
    for bus in reach(neighbours, [feeder.slack]):
        for other in neighbours[bus]:
            voltage.setdefault(other, voltage[bus] / ratios[bus, other])
    return voltage


def compared(path: Path, feeder: Feeder, reference: SourceFlow, solution: Nominal | None) -> Imported:
    """The feeder with a note on how far it is from the source tool. One that is far off is refused."""
    tool, remedy = reference.tool, "The model holds something that a balanced equivalent cannot stand for"
    if solution is None:
        raise refusal(path, f"{tool} solves this network, but its equivalent has no power flow", remedy)
    distance, bus = reference.distance(solution.voltage_pu)
    if distance > _REFUSED_PU:
        raise refusal(
            path, f"the equivalent's voltage at bus {bus} is {distance:.3f} pu from {tool}'s", remedy
        )
    losses = f"{solution.loss_kw:.5g} kW, against {reference.loss_kw:.5g} kW"
    if distance > reference.tolerance_pu:
        note = f"WARNING: at bus {bus} the voltage is {distance:.4f} pu from {tool}'s. The loss is {losses}."
    else:
        note = f"Checked against {tool}: voltages agree within {distance + 5e-6:.5f} pu; loss {losses}."
    return Imported(feeder=feeder.model_copy(update={"notes": (*feeder.notes, note)}), reference=reference)
