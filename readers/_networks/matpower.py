"""MATPOWER case files, versions 1 and 2, read as `runpf` with its default options would."""

import cmath
import math
from collections import Counter
from pathlib import Path

import numpy as np

from peerwatt.readers._networks.draft import Draft, check_size, read_script
from peerwatt.readers._networks.matlab import MatlabScript, Unknown
from peerwatt.readers._networks.matlab_expression import Matrix
from peerwatt.readers._networks.nominal import solve
from peerwatt.readers._networks.reading import Imported, SourceFlow
from peerwatt.readers._text import refusal
from peerwatt.schema._errors import InputError, Problem


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


# In the order in which MATPOWER's functions return them, which is not always that of the columns.
_CONSTANTS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
    ),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}
_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_COLUMNS = {"baseMVA": 1, "bus": 10, "gen": 8, "branch": 11}
_NO_KV = 1.0


def read(path: Path) -> Imported:
    script = MatlabScript(path, read_script(path), _CONSTANTS)
    prefix = "" if len(script.outputs) > 1 else f"{next(iter(script.outputs), 'mpc')}."
    base, bus, gen, branch = (_table(script, prefix, name) for name in _COLUMNS)
    check_size(path, len(bus))
    _check_numbers(path, base, bus, gen, branch)

    draft = Draft(path)
    kinds = _add_buses(draft, bus)
    _add_branches(draft, branch, base.item())
    start = {_name(row[0]): cmath.rect(row[7] or 1, math.radians(row[8])) for row in bus.tolist()}
    held = _add_generators(draft, gen, kinds, start)
    known = (*_COLUMNS, "version")
    unread = [n.removeprefix(prefix) for n in script.variables if prefix and n.startswith(prefix)]
    draft.note("Did not read {}.", "field", [name for name in unread if name not in known])
    return _solve_pv_buses(draft, held, start) if held else Imported(feeder=draft.finish())


def _table(script: MatlabScript, prefix: str, name: str) -> Matrix:
    value = script.variables.get(prefix + name, script.variables.get(prefix[:-1]))
    if isinstance(value, Unknown):
        raise value.error(script.path)
    if prefix + name not in script.variables:
        raise refusal(
            script.path, f"{prefix}{name} is never set", "A MATPOWER case has baseMVA, bus, gen, branch"
        )
    table, columns = np.asarray(value, dtype=float), _COLUMNS[name]
    if table.size and table.shape[1] < columns:
        raise refusal(
            script.path, f"{prefix}{name} has {table.shape[1]} columns, and needs at least {columns}"
        )
    return table[:, :columns] if table.size else np.zeros((0, columns))


def _check_numbers(path: Path, base: Matrix, bus: Matrix, gen: Matrix, branch: Matrix) -> None:
    found = [] if base.size == 1 and 0 < base.item() < math.inf else [("baseMVA", "must be a number above 0")]
    # Limits may be infinite.
    needed = {"bus": bus, "gen": gen[:, [0, 1, 2, 5, 7]], "branch": np.delete(branch, [5, 6, 7], axis=1)}
    for name, table in needed.items():
        bad = np.flatnonzero(~(np.abs(table) < 1e100).all(axis=1))
        found += [(f"{name} row {row + 1}", "holds a value that is not a finite number") for row in bad]
    counts = Counter(bus[:, 0].tolist())
    found += [
        ("bus", f"bus {_name(number)} is listed twice") for number, count in counts.items() if count > 1
    ]
    found += [
        ("bus", f"bus {_name(row[0])} has type {row[1]:g}") for row in bus if row[1] not in (1, 2, 3, 4)
    ]
    for name, ends in (("gen", gen[:, :1]), ("branch", branch[:, :2])):
        for row, column in np.argwhere(~np.isin(ends, bus[:, 0])):
            found.append((f"{name} row {row + 1}", f"there is no bus {_name(ends[row, column])}"))
    if found:
        raise InputError(Problem(str(path), key, message) for key, message in found[:20])


def _name(number: float) -> str:
    return f"{number:.15g}"


def _add_buses(draft: Draft, bus: Matrix) -> dict[str, int]:
    """The type of each bus in service."""
    kinds = {}
    for number, kind, p, q, g, b, *_, kv in bus[bus[:, 1] != _ISOLATED].tolist():
        name = _name(number)
        kinds[name] = int(kind)
        draft.kv[name] = kv or _NO_KV
        draft.load[name] = 1000 * complex(p, q)
        draft.shunt[name] = 1000 * complex(g, -b)
    draft.note("Left out {}: out of service.", "bus", [_name(n) for n in bus[bus[:, 1] == _ISOLATED, 0]])
    template = f"No base voltage is given for {{}}. Ohms and amperes there are those at {_NO_KV:g} kV."
    draft.note(template, "bus", [_name(number) for number in bus[bus[:, 9] == 0, 0]])
    return kinds


def _add_branches(draft: Draft, branch: Matrix, base_mva: float) -> None:
    for f, t, r, x, b, mva, _, _, tap, shift, status in branch.tolist():
        start, end = _name(f), _name(t)
        if start in draft.kv and end in draft.kv:
            kv = draft.kv[end]
            base_ohm = kv**2 / base_mva
            rating = 1000 * mva / (math.sqrt(3) * kv) if 0 < mva < math.inf else None
            more = {"tap": tap or 1, "shift_deg": shift, "rating_a": rating, "closed": status != 0}
            draft.add_line(start, end, complex(r, x) * base_ohm, 1j * b / base_ohm, **more)
    if any(line.rating_a for line in draft.lines):
        draft.notes.append("Ratings in MVA (RATE_A) became amperes at nominal voltage.")


def _add_generators(
    draft: Draft, gen: Matrix, kinds: dict[str, int], start: dict[str, complex]
) -> dict[str, float]:
    """The voltages of the PV buses."""
    setpoints = {}
    for number, p, q, _, _, voltage, _, status in gen.tolist():
        if status > 0 and (name := _name(number)) in kinds:
            draft.generation[name] += 1000 * complex(p, q)
            setpoints[name] = voltage
    draft.note("Left out {}: out of service.", "generator row", np.flatnonzero(gen[:, 7] <= 0) + 1)
    references = [name for name, kind in kinds.items() if kind == _REFERENCE]
    held = {name: setpoints[name] for name, kind in kinds.items() if kind == _PV and name in setpoints}
    sources = [name for name in references if name in setpoints] or list(held)[:1] or references
    draft.note("No reference bus has a generator, so {} is the slack.", "bus", [*held.keys() & sources])
    for name in sources:
        draft.sources[name] = cmath.rect(setpoints.get(name, abs(start[name])), cmath.phase(start[name]))
        draft.generation.pop(name, None)
        held.pop(name, None)
    return held


def _solve_pv_buses(draft: Draft, held: dict[str, float], start: dict[str, complex]) -> Imported:
    """Give each PV bus the reactive power with which it holds its voltage at nominal load."""
    feeder = draft.finish()
    held = {name: voltage for name, voltage in held.items() if name in feeder.index}
    solution = solve(feeder, start | draft.sources, held) or solve(feeder, None, held)
    if solution is None:
        remedy = "Make them PQ buses (type 1), or lower the load"
        raise refusal(draft.path, "there is no power flow in which the PV buses hold their voltages", remedy)
    for name in held:
        kvar = solution.injected_kvar[name] + draft.load[name].imag
        draft.generation[name] = complex(draft.generation[name].real, kvar)
    template = "Voltage control at {} became the fixed reactive power that it needs at nominal load."
    draft.note(template, "bus", list(held))
    reference = SourceFlow(
        tool="the case with its PV buses",
        voltage_pu=solution.voltage_pu,
        loss_kw=solution.loss_kw,
        tolerance_pu=0.0005,
    )
    return Imported(feeder=draft.finish(), reference=reference)
