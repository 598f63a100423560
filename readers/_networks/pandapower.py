"""pandapower networks. pandapower solves the file, and its own π models of the branches become our lines.

A bus's id is its index in `net.bus`.

What the elements become:

- `load`, `asymmetric_load`, `motor`, `ward`, `xward`: Load, at its solved power.
- `sgen`, `asymmetric_sgen`, `gen`, `storage`, `svc`, `ssc`, `dcline`: Generation, at its solved power.
- Closed switches between buses: Unrated ideal lines from the first of those buses, which takes all their
  branches. One with `in_ka` is a line of that rating.
- `max_loading_percent` under 100, and `in_ka` of a branch's switches: A lower rating of that branch.
- A line that is open at one end: A tie line, and its charging as a shunt.
- A transformer that is open at one end: A branch to an added bus, so that its iron loss counts.
- `tcsc`, `vsc`, `line_dc`, an `impedance` that differs by direction, version 2's `tap_dependent_impedance`:
  Refused by name.
"""

import cmath
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from peerwatt.feeder._checks import listed
from peerwatt.feeder._model import PHASES, Feeder
from peerwatt.readers._networks.draft import Draft, missing_extra
from peerwatt.readers._networks.nominal import compared, solve
from peerwatt.readers._networks.probes import comparison
from peerwatt.readers._networks.reading import Imported, SourceFlow
from peerwatt.readers._text import refusal
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing

_LOADS = ("load", "asymmetric_load", "motor", "ward", "xward")
# The sign that makes each one's result a generation.
_GENERATORS = {"sgen": 1, "asymmetric_sgen": 1, "gen": 1, "storage": -1, "svc": -1, "ssc": -1}
_FROZEN = ("gen", "storage", "ward", "xward", "svc", "ssc", "dcline")
_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "switch")
_REFUSED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc")
_SWITCH_PU = 1e-6
_LEADING = cmath.rect(3**-0.5, -math.pi / 6)
"""Of a power between two phases, the part that the first of them gives."""
_MORE_PROBES = 4
"""Besides one for each transformer. Its lines are the model's own, and each probe takes a power flow."""
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")


def read(path: Path) -> Imported:
    if find_spec("pandapower") is None:
        raise missing_extra(path, "pandapower")
    with _quiet():
        from peerwatt.readers._networks.pandapower_branches import Topology
        from peerwatt.readers._networks.pandapower_json import load

        net, skipped = load(path)
        _solve(path, net)
    draft = Draft(path)
    topology = Topology(net, draft)
    _add_powers(net, draft)
    _add_phases(net, draft)
    _add_notes(net, draft, skipped)
    feeder = draft.finish()

    voltages = net.res_bus.vm_pu.dropna()
    reference = SourceFlow(
        tool="pandapower",
        voltage_pu={str(bus): voltage for bus, voltage in voltages.items()},
        loss_kw=1000 * sum(net[f"res_{kind}"].pl_mw.sum() for kind in _BRANCHES[:-1])
        + topology.switch_loss_kw,
        tolerance_pu=0.0005,
    )
    reading = compared(path, _phases_compared(net, feeder), reference, solve(feeder, topology.voltage))
    names = {str(bus): str(name) for bus, name in net.bus.name.dropna().items() if str(name) != str(bus)}
    return reading.model_copy(update={"names": {bus: names[bus] for bus in feeder.index if bus in names}})


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _solve(path: Path, net: Any) -> None:
    import pandapower

    try:
        problems = [Problem(str(path), key, message, "Remove it") for key, message in _old_features(net)]
        pandapower.convert_format(net)
        problems += [Problem(str(path), key, message) for key, message in _unfit(net)]
        if problems:
            raise InputError(problems)
        _keep_rated_switches(net)
        pandapower.runpp(net, numba=False, max_iteration=50)
    except InputError:
        raise
    except pandapower.LoadflowNotConverged:
        remedy = "pandapower.diagnostic(net) looks for the cause"
        raise refusal(path, "pandapower's own power flow of this network does not converge", remedy) from None
    # A damaged table can fail anywhere in pandapower, with any exception.
    except Exception as error:
        message = f"pandapower cannot solve this network ({type(error).__name__}: {error})"
        raise refusal(path, message, "Check that pandapower.runpp solves it") from None


def _keep_rated_switches(net: Any) -> None:
    """pandapower fuses the buses of a switch with no impedance, which would lose its current."""
    switch = net.switch
    if "in_ka" in switch:
        rated = (switch.et == "b") & switch.closed.astype(bool) & (switch.in_ka > 0) & ~(switch.z_ohm > 0)
        switch.loc[rated, "z_ohm"] = _SWITCH_PU * net.bus.vn_kv[switch.bus[rated]].to_numpy() ** 2


def _in_service(net: Any, kind: str) -> Any:
    return net[kind][net[kind].in_service.astype(bool)]


def _old_features(net: Any) -> Iterator[tuple[str, str]]:
    for kind in ("trafo", "trafo3w"):
        if "tap_dependent_impedance" in net[kind] and net[kind].tap_dependent_impedance.eq(True).any():
            yield kind, "tap_dependent_impedance needs stored objects, which are not loaded"


def _unfit(net: Any) -> Iterator[tuple[str, str]]:
    for kind in _REFUSED:
        if kind in net and len(found := _in_service(net, kind)):
            yield kind, f"{listed(kind, list(map(str, found.index)))} cannot be represented"
    impedance = _in_service(net, "impedance")
    uneven = (impedance.rft_pu != impedance.rtf_pu) | (impedance.xft_pu != impedance.xtf_pu)
    for index in impedance.index[uneven]:
        yield "impedance", f"impedance {index} differs by direction, which cannot be represented"
    for kind in (*_LOADS, *_GENERATORS, *_BRANCHES, "ext_grid", "shunt", "dcline"):
        for column in net[kind].columns.intersection(_BUS_COLUMNS):
            for index, bus in net[kind][column][~net[kind][column].isin(net.bus.index)].head(5).items():
                yield kind, f"{kind} {index} is at bus {bus}, and there is no such bus"


def _results(net: Any, kind: str, side: str = "") -> Iterator[tuple[str, complex]]:
    """Each live element's bus and solved power."""
    table = _in_service(net, kind)
    if kind == "gen":
        table = table[~table.slack.astype(bool)]
    if not len(table):
        return
    result = net[f"res_{kind}"].reindex(table.index, columns=[f"p_{side}mw", f"q_{side}mvar"]).fillna(0)
    for bus, (p, q) in zip(table[f"{side}bus"], result.to_numpy(), strict=True):
        yield str(bus), 1000 * complex(p, q)


def _add_powers(net: Any, draft: Draft) -> None:
    _add_loads(net, draft)
    for kind in _LOADS[1:]:
        for bus, power in _results(net, kind):
            draft.load[bus] += power
    for kind, sign in _GENERATORS.items():
        for bus, power in _results(net, kind):
            draft.generation[bus] += sign * power
    for side in ("from_", "to_"):
        for bus, power in _results(net, "dcline", side):
            draft.generation[bus] -= power
    for bus, power in _results(net, "shunt"):
        if cmath.isfinite(shunt := power / net.res_bus.vm_pu[int(bus)] ** 2):
            draft.shunt[bus] += shunt


def _add_phases(net: Any, draft: Draft) -> None:
    for of, kind in (("load", "asymmetric_load"), ("gen", "asymmetric_sgen")):
        for unit in _in_service(net, kind).itertuples():
            kva = [
                1000 * unit.scaling * complex(getattr(unit, f"p_{x}_mw"), getattr(unit, f"q_{x}_mvar"))
                for x in PHASES
            ]
            if unit.type == "delta":  # Each of its powers is between a phase and the next.
                kva = [kva[at] * _LEADING + kva[at - 1] * (1 - _LEADING) for at in range(3)]
            draft.add_phases(str(unit.bus), of, kva)


def _phases_compared(net: Any, feeder: Feeder) -> Feeder:
    """A file that says nothing of the zero sequence has no three-phase power flow of its own."""
    from peerwatt.readers._networks.pandapower_probes import SOLVED, probed

    if not any(line.r0_ohm or line.x0_ohm or line.vector_group for line in feeder.lines):
        return feeder
    signs = dict.fromkeys(_LOADS, -1) | _GENERATORS
    others = [
        (bus, -signs[kind] * kva) for kind in signs if kind not in SOLVED for bus, kva in _results(net, kind)
    ]
    others += [*_results(net, "dcline", "from_"), *_results(net, "dcline", "to_")]
    notes, overlooked, deltas = list(feeder.notes), [], set()
    for kind in signs:
        for unit in _in_service(net, kind).itertuples():
            if kind not in SOLVED or unit.type not in ("wye", "delta"):
                overlooked += [f"{kind} {unit.Index}"] * (not getattr(unit, "slack", False))
            elif unit.type == "delta":  # The model's powers are from phase to neutral.
                deltas.add(str(unit.bus))
    if overlooked:
        notes.append(
            f"The phases carry {listing(overlooked, 6)}, which pandapower's own runpp_3ph overlooks."
        )
    first = [bus for bus in reversed(feeder.index) if bus in deltas][:_MORE_PROBES]
    most = len(net.trafo) + _MORE_PROBES + 3 * len(first)
    with _quiet():
        notes.append(comparison(feeder, "pandapower", partial(probed, net, feeder, others), most, first))
    return feeder.model_copy(update={"notes": tuple(notes)})


def _add_loads(net: Any, draft: Draft) -> None:
    """pandapower applies voltage dependence to a node's whole power, which `res_load` does not show."""
    from pandapower.pypower import idx_bus as column

    done = set()
    for load in _in_service(net, "load").itertuples():
        draft.load[str(load.bus)] += 1000 * load.scaling * complex(load.p_mw, load.q_mvar)
        node = net._pd2ppc_lookups["bus"][load.bus]
        voltage = net.res_bus.vm_pu[load.bus]
        if net._options["voltage_depend_loads"] and node not in done and math.isfinite(voltage):
            row, rise = net._ppc["bus"][node].real, (voltage - 1, voltage**2 - 1)
            p = row[column.PD] * (row[[column.CID_P, column.CZD_P]] @ rise)
            q = row[column.QD] * (row[[column.CID_Q, column.CZD_Q]] @ rise)
            draft.load[str(load.bus)] += 1000 * complex(p, q)
            done.add(node)


def _add_notes(net: Any, draft: Draft, skipped: list[str]) -> None:
    for kind in ("bus", "ext_grid", "shunt", "dcline", "trafo3w", *_LOADS, *_GENERATORS):
        draft.note("Left out {}: out of service.", kind, net[kind].index[~net[kind].in_service.astype(bool)])
    for kind in _FROZEN:
        frozen = _in_service(net, kind)
        frozen = frozen[~frozen.slack.astype(bool)] if kind == "gen" else frozen
        draft.note("Fixed {} at the power of pandapower's solution.", kind, frozen.index)
    for kind in ("asymmetric_load", "asymmetric_sgen"):
        template = (
            "The model is unbalanced. Where no agent has a phase, its equivalent sums the phases of {}."
        )
        draft.note(template, kind, _in_service(net, kind).index)
    loads = _in_service(net, "load")
    varying = loads.index[loads.filter(regex="^const_").fillna(0).any(axis=1)]
    draft.note("Fixed {}, dependent on voltage, at the power of pandapower's solution.", "load", varying)
    if skipped:
        draft.notes.append(f"Did not use the file's {', '.join(skipped)}. Taps and powers stay as saved.")
