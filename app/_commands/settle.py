"""Bill what the meters show, and write each member's statement.

RESULT is the folder of `peerwatt host` or of `peerwatt run`. Several, or one of `run --days`, are settled
together. With [sharing], the metered surplus is shared. Without it, trades stand and deviations are billed.
Each settling writes a new folder settlement-N, and shows what was billed before for the same days. If a
reading is missing, the statements are provisional and the exit status is 1.

Given a member's own results, it works that member's statement out again, and exits 1 if the host's differs.
"""

import argparse
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from peerwatt._commands._options import number
from peerwatt._console import say, show, table
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing

if TYPE_CHECKING:
    from peerwatt.community._settlement.markets import Markets

_SHOWN = (
    "received_kwh",
    "given_kwh",
    "bill",
    "imbalance",
    "metered_charges",
    "energy",
    "fees",
    "network",
    "steering",
)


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
        "--set",
        action="append",
        default=[],
        metavar="[NAME:]KEY=VALUE",
        help="a key of a series, for all readings or for one member's; repeats",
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
    add(
        "--claims",
        type=Path,
        nargs="+",
        default=[],
        metavar="FILE",
        help="the owners' claims.csv, for steering",
    )
    add("--statement", type=Path, metavar="FILE", help="for a member: its CSV statement from the host")
    add("--out", type=Path, metavar="DIR", help="where to put settlement-N (default: the last RESULT)")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._settlement import steering
    from peerwatt.community._settlement.audit import disputes
    from peerwatt.community._settlement.files import write_settlement
    from peerwatt.community._settlement.markets import read_markets
    from peerwatt.community._settlement.readings import read_meters
    from peerwatt.community._settlement.settle import Facts, measured_claims, settle
    from peerwatt.outcome._files import write_rows
    from peerwatt.outcome._stored import open_result
    from peerwatt.scenario._market.billing import Imbalance
    from peerwatt.scenario._meter_keys import hinting, with_hint

    folders = [open_result(folder).folder for folder in args.results]
    markets, out = read_markets(map(open_result, folders)), args.out or folders[-1]
    sharing = _check_options(args, markets)
    # A file that lists the series has always had the last word on their units.
    units = [f"unit={args.unit}"] * bool(args.unit and args.meters.suffix.lower() != ".toml")
    with hinting():
        readings = read_meters(markets.days, args.meters, [*units, *args.set])
    stated = _stated(args.statement, markets)
    claims = (
        measured_claims(markets, readings) | steering.read_claims(args.claims, markets.days)
        if sharing
        else {}
    )
    if sharing and markets.own and not stated:
        if not claims:
            remedy = "Give the CSV statement that the host sent, which holds the other meters' sums"
            raise InputError(Problem("", "--statement", "is needed under [sharing]", remedy))
        out.mkdir(parents=True, exist_ok=True)
        write_rows(file := out / steering.CLAIMS, steering.CLAIM_COLUMNS, steering.claim_rows(claims))
        cost = sum(claims.values())
        say(*(f"note: {note}" for note in with_hint(readings.notes)))
        show(
            args,
            {"ok": True, "steering_cost": cost, "claims": file},
            [f"Steering cost {cost:.2f}. Send the host {file}"],
        )
        return 0
    prices = Imbalance.model_construct(shortfall_price=args.shortfall_price, surplus_price=args.surplus_price)
    settlement = settle(markets, Facts(readings.kw, prices, claims, stated))
    wrong = list(disputes(settlement, stated)) if stated else []
    folder, summary = write_settlement(
        settlement, out, folders, args.meters, [*readings.notes, *markets.gaps(), *wrong]
    )
    say(*(f"note: {note}" for note in with_hint(summary["notes"]) if note not in wrong))
    ok = summary["status"] == "settled" and not wrong
    verdict = [f"DISPUTED: {one}." for one in wrong] or ["The host's statement agrees."] * bool(stated)
    lines = [*_lines(summary, own=settlement.own), *verdict, f"Files: {folder}"]
    show(args, {"ok": ok, **summary, "disputed": wrong, "folder": folder}, lines)
    return 0 if ok else 1


def _check_options(args: argparse.Namespace, markets: "Markets") -> bool:
    """Returns whether the markets have sharing."""
    sharing = bool(markets.days[0].scenario.sharing)
    for option, applies, where in (
        ("shortfall_price", not sharing, "without [sharing]"),
        ("surplus_price", not sharing, "without [sharing]"),
        ("claims", sharing and not markets.own, "to all members' results under [sharing]"),
        ("statement", markets.own, "to a member's own results"),
    ):
        if getattr(args, option) not in (None, []) and not applies:
            raise InputError(
                Problem("", f"--{option.replace('_', '-')}", f"applies only {where}", "Leave it out")
            )
    return sharing


def _stated(path: Path | None, markets: "Markets") -> list[dict[str, Any]]:
    from peerwatt.community._settlement.files import read_statement

    if path is None:
        return []
    found = read_statement(path, markets.days)
    if lacking := [day.label for day in markets.days if day.label not in found]:
        raise InputError(
            Problem(str(path), "", f"does not bill {listing(lacking, 4)}", "Give the results of its days")
        )
    return [found[day.label] for day in markets.days]


def _lines(summary: Mapping[str, Any], *, own: bool) -> Iterator[str]:
    statements = summary["statements"]
    wanted = (*_SHOWN, "to_pay", *("earlier", "difference") * bool(summary["replaces"]), "saving")
    columns = [key for key in wanted if key in statements[0]]
    yield from table(
        ("agent", *columns), ([one["agent"], *(f"{one[key]:9.2f}" for key in columns)] for one in statements)
    )
    receipts = " and ".join(f"the {party} gets {amount:.2f}" for party, amount in summary["receipts"].items())
    yield f"Amounts are in {summary['currency']}, and paying is positive." + f" In all, {receipts}." * (
        not own
    )
    if "saving" in columns:
        saved = sum(one["saving"] for one in statements)
        yield f"Each retailer bills the rest. Against the retailer alone, that saves {saved:.2f}."
    elif (saved := summary["sharing_would_save"]) is not None:
        less = f"{abs(saved):.2f} {'less' if saved >= 0 else 'more'}"
        yield f"With [sharing], the members would have paid {less} in all."
    if summary["replaces"]:
        yield f"The earlier amounts are from {listing(list(summary['billed_before']), 4)}, and are kept."
    yield from (f"Flagged: {one['agent']} {one['flag']}." for one in statements if one["flag"])
    for day in summary["network"]:
        yield from (f"Past a limit as metered, on {day['day']}: {breach}." for breach in day["breaches"])
    if summary["network"] and not any(day["breaches"] for day in summary["network"]):
        yield "The feeder stayed within its limits as metered."
    for id, spans in summary["missing"].items():
        yield f"PROVISIONAL: {id} has no reading for {listing(spans, 4)}."
