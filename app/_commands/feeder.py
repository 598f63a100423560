"""Read a network and print its AC power flow at nominal load, with the network's own generation.

PATH is a folder with buses.csv and lines.csv, a MATPOWER .m, a pandapower .json or an OpenDSS .dss file.
Whatever was dropped or approximated in reading it is listed.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from peerwatt._console import say, show, table
from peerwatt.schema._errors import InputError, Problem

if TYPE_CHECKING:
    from peerwatt.feeder._model import Feeder
    from peerwatt.netmanager._powerflow import Flow
    from peerwatt.readers._networks.reading import Imported

_ALWAYS_LISTED = 40
_NEEDS_CONTROL = "this network seems to need voltage control, as transmission grids do, and peerwatt has none"


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="PATH", help="the network")
    parser.add_argument(
        "--all",
        action="store_true",
        help=f"list every bus, also of more than {_ALWAYS_LISTED}, and every line",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write it as buses.csv and lines.csv")


def main(args: argparse.Namespace) -> int:
    from peerwatt.readers._networks import read_network
    from peerwatt.readers._networks.pair import write_feeder

    if args.out and args.out.exists() and (not args.out.is_dir() or any(args.out.iterdir())):
        raise InputError(Problem(str(args.out), "", "is in use", "Give --out a new or empty folder"))
    reading = read_network(args.path)
    if args.out:
        write_feeder(reading.feeder, args.out)
    answer = _answer(reading)
    show(args, answer, _lines(answer, everything=args.all))
    if not answer["ok"]:
        say(f"error: {args.path}: {answer['error']}")
    return 0 if answer["ok"] else 1


def _answer(reading: "Imported") -> dict[str, Any]:
    from peerwatt.netmanager._powerflow import PowerFlow, PowerFlowError, nominal

    feeder, reference = reading.feeder, reading.reference
    answer: dict[str, Any] = _description(feeder) | {"bus_names": reading.names}
    try:
        answer |= _results(feeder, PowerFlow(feeder).solve(*nominal(feeder)))
    except PowerFlowError:
        cause = _NEEDS_CONTROL if reference else "check the units of the loads and impedances"
        error = f"no power flow was found at nominal load: {cause}"
        return answer | {"ok": False, "error": error, "loss_kw": None, "min_voltage_pu": None}
    if reference:
        distance, bus = reference.distance(answer["voltages_pu"])
        answer["source"] = {
            "tool": reference.tool,
            "loss_kw": reference.loss_kw,
            "max_difference_pu": distance,
        }
        if distance > reference.tolerance_pu and not feeder.notes[-1].startswith("WARNING"):
            error = f"this power flow is {distance:.4f} pu from {reference.tool} at bus {bus}"
            answer |= {"ok": False, "error": f"{error}: {_NEEDS_CONTROL}"}
    return answer


def _description(feeder: "Feeder") -> dict[str, Any]:
    return {
        "format_version": 1,
        "ok": True,
        "buses": len(feeder.buses),
        "lines": len(feeder.closed_lines),
        "open_lines": len(feeder.lines) - len(feeder.closed_lines),
        "unrated_lines": sum(line.rating_a is None for line in feeder.closed_lines),
        "radial": feeder.is_radial,
        "kv": sorted({bus.kv for bus in feeder.buses}, reverse=True),
        "slack": feeder.slack,
        "slack_pu": feeder.slack_pu,
        "load_kw": round(sum(bus.p_kw for bus in feeder.buses), 9),
        "load_kvar": round(sum(bus.q_kvar for bus in feeder.buses), 9),
        "generation_kw": round(sum(bus.gen_kw for bus in feeder.buses), 9),
        "notes": list(feeder.notes),
    }


def _results(feeder: "Feeder", flow: "Flow") -> dict[str, Any]:
    voltages = dict(zip(feeder.index, abs(flow.voltage[0]).tolist(), strict=True))
    flows = [
        {"from_bus": x.from_bus, "to_bus": x.to_bus, "current_a": amperes, "loading": x.rating_a and loading}
        for x, amperes, loading in zip(
            feeder.closed_lines, flow.current_a[0].tolist(), flow.loading[0].tolist(), strict=True
        )
    ]
    lowest, highest = (pick(voltages, key=voltages.__getitem__) for pick in (min, max))
    return {
        "loss_kw": float(flow.loss_kw[0]),
        "min_voltage_pu": voltages[lowest],
        "min_voltage_bus": lowest,
        "max_voltage_pu": voltages[highest],
        "max_voltage_bus": highest,
        "max_loading": max((row["loading"] for row in flows if row["loading"] is not None), default=None),
        "voltages_pu": voltages,
        "flows": flows,
    }


def _lines(answer: dict[str, Any], *, everything: bool) -> Iterator[str]:
    solved, names = "voltages_pu" in answer, answer["bus_names"]
    if solved and (everything or answer["buses"] <= _ALWAYS_LISTED):
        rows = ((bus, f"{pu:.4f}", names.get(bus)) for bus, pu in answer["voltages_pu"].items())
        yield from (*table(("bus", "voltage_pu", "name" if names else ""), rows), "")
    if solved and everything:
        cells = (
            (x["from_bus"], x["to_bus"], f"{x['current_a']:.1f}", x["loading"] and f"{x['loading']:.1%}")
            for x in answer["flows"]
        )
        yield from (*table(("from_bus", "to_bus", "current_a", "loading"), cells), "")
    levels = ", ".join(f"{kv:.4g}" for kv in answer["kv"])
    shape = "radial" if answer["radial"] else "meshed"
    yield "buses       {buses} at {} kV; slack {slack} at {slack_pu:.4f} pu".format(levels, **answer)
    yield "lines       {lines} closed ({unrated_lines} unrated), {open_lines} open; {}".format(
        shape, **answer
    )
    yield "load        {load_kw:,.1f} kW, {load_kvar:,.1f} kvar".format(**answer)
    if answer["generation_kw"]:
        yield "generation  {generation_kw:,.1f} kW".format(**answer)
    if solved:
        yield "loss        {loss_kw:,.2f} kW".format(**answer)
        yield "lowest      {min_voltage_pu:.4f} pu at bus {min_voltage_bus}".format(**answer)
        yield "highest     {max_voltage_pu:.4f} pu at bus {max_voltage_bus}".format(**answer)
    if answer.get("max_loading") is not None:
        worst = next(row for row in answer["flows"] if row["loading"] == answer["max_loading"])
        yield "loading     {loading:.1%} on line {from_bus}-{to_bus}".format(**worst)
    yield from (f"note: {note}" for note in answer["notes"])
