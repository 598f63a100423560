"""Bill what was really delivered: compare the meters with the schedule, and write each member's statement.

RESULT is the folder of `peerwatt host` or of `peerwatt run`. Several, or one of `run --days`, are settled
together. Trades stand, and deviations are billed at the imbalance prices. Each settling writes a new folder
settlement-N, and shows how it differs from the last. If a reading is missing, the statements are provisional
and the exit status is 1.
"""

import argparse
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from peerwatt._commands._options import number
from peerwatt._console import say, show, table
from peerwatt.schema._wording import listing

_MONEY = ("bill", "imbalance", "metered_charges", "to_pay")


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", nargs="+", metavar="RESULT", help="a market's result folder")
    add(
        "--meters",
        type=Path,
        required=True,
        metavar="FILE",
        help="a table, a folder of exports, or a .toml file that points at them",
    )
    add(
        "--unit",
        choices=("W", "kW", "MW", "Wh", "kWh", "MWh"),
        help="of the readings, if the files do not say",
    )
    add(
        "--shortfall-price",
        type=number,
        metavar="PRICE",
        help="in place of the market's imbalance.shortfall_price",
    )
    add(
        "--surplus-price",
        type=number,
        metavar="PRICE",
        help="in place of the market's imbalance.surplus_price",
    )
    add("--out", type=Path, metavar="DIR", help="where to put settlement-N (default: the last RESULT)")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._settlement.files import write_settlement
    from peerwatt.community._settlement.settle import settle
    from peerwatt.outcome._stored import open_result
    from peerwatt.scenario._market.billing import Imbalance

    results = list(map(open_result, args.results))
    prices = Imbalance.model_construct(shortfall_price=args.shortfall_price, surplus_price=args.surplus_price)
    settlement = settle(results, args.meters, prices, args.unit)
    say(*(f"note: {note}" for note in settlement.notes))
    folder, summary = write_settlement(settlement, args.out or results[-1].folder)
    ok = summary["status"] == "settled"
    show(args, {"ok": ok, **summary, "folder": folder}, [*_lines(summary), f"Files: {folder}"])
    return 0 if ok else 1


def _lines(summary: Mapping[str, Any]) -> Iterator[str]:
    statements, columns = summary["statements"], (*_MONEY, *["difference"] * bool(summary["replaces"]))
    yield from table(
        ("agent", *columns), ([one["agent"], *(f"{one[key]:9.2f}" for key in columns)] for one in statements)
    )
    receipts = " and ".join(f"the {party} gets {amount:.2f}" for party, amount in summary["receipts"].items())
    yield f"Amounts are in {summary['currency']}, and paying is positive. In all, {receipts}."
    if summary["replaces"]:
        yield f"The difference is from {summary['replaces']}, which is kept."
    yield from (f"Flagged: {one['agent']} {one['flag']}." for one in statements if one["flag"])
    for day in summary["network"]:
        yield from (f"Past a limit as metered, on {day['day']}: {breach}." for breach in day["breaches"])
    if summary["network"] and not any(day["breaches"] for day in summary["network"]):
        yield "The feeder stayed within its limits as metered."
    for id, spans in summary["missing"].items():
        yield f"PROVISIONAL: {id} has no reading for {listing(spans, 4)}."
