"""The printable pages: a statement for each member, and one sheet on them all."""

from collections.abc import Iterator, Mapping
from typing import Any

from peerwatt._report.blocks import Answer, Block, Card, Cell, Chapter, Listing, Number, Page
from peerwatt._report.numbers import amount, cell, percent
from peerwatt.community._settlement.settle import Invoice, Settlement
from peerwatt.schema._wording import listing

_HEADINGS = {"bill": "Market bill", "energy": "Shared energy", "saving": "Saved"}
_IMBALANCE = (
    "Paying is positive. The market bill is for the signed schedule. The imbalance is for the difference "
    "between the meter and that schedule. Metered charges correct the network and peak charges by the meter."
)
_SHARING = (
    "Paying is positive. Each retailer bills what was not shared. Network charges are less an equal rebate. "
    "Under steering, the members make up what steered devices have cost their owners."
)


def money(cents: int) -> Number:
    return cell(cents / 100, 2)


def _headings(keys: Any) -> list[str]:
    words = (_HEADINGS.get(key, key.replace("_", " ").capitalize()) for key in keys)
    return [word.replace(" kwh", " (kWh)") for word in words]


def _period(settlement: Settlement) -> str:
    return " to ".join(dict.fromkeys(settlement.days[at].market.label for at in (0, -1)))


def _cards(entry: Mapping[str, Any], currency: str, *, knows_tariff: bool) -> Iterator[Card]:
    title, provisional = "You pay" if entry["to_pay"] >= 0 else "You receive", bool(entry["missing_readings"])
    yield Card(title, f"{amount(abs(entry['to_pay']), 2)} {currency}", "Provisional" * provisional)
    if "saving" in entry:
        tariff = "" if knows_tariff else ", at the prices that the market file gives for you"
        yield Card(
            "You saved", f"{amount(entry['saving'], 2)} {currency}", f"Against your retailer alone{tariff}."
        )
        for side, title in (("received", "You received"), ("given", "You gave")):
            price = entry[f"{side}_price"]
            detail = "" if price is None else f"At {amount(price, 4)} {currency} a kWh, in the mean."
            yield Card(title, f"{amount(entry[f'{side}_kwh'], 2)} kWh", detail)
    else:
        over = f"And {amount(entry['surplus_kwh'], 2)} kWh over, at other times."
        yield Card("Against your schedule", f"{amount(entry['shortfall_kwh'], 2)} kWh short", over)
    if entry["earlier"] is not None:
        detail = f"This replaces {amount(entry['earlier'], 2)}, billed for some or all of these days."
        yield Card("Change from earlier statements", f"{amount(entry['difference'], 2)} {currency}", detail)


def statement_page(settlement: Settlement, statement: Invoice, entry: Mapping[str, Any], number: int) -> Page:
    scenario = settlement.scenario
    notes = [f"This meter {statement.flag}."] * bool(statement.flag)
    if statement.missing:
        notes.append(
            f"There is no reading for {listing(statement.missing, 20)}. The schedule stands there for now."
        )
    kwh = [key for key in statement.totals if key.endswith("_kwh")]
    rows: list[list[Cell]] = []
    for day, row in statement.days:
        own = [cents[row] for cents in day.cents.values()]
        rows.append(
            [day.market.label, *(cell(day.totals[key][row], 2) for key in kwh), *map(money, [*own, sum(own)])]
        )
    if len(rows) > 1:
        rows.append(["In all", *(cell(entry[key], 2) for key in kwh), *map(money, statement.cents.values())])
    apart = "" if scenario.sees_devices else " Your retailer bills the rest of the schedule itself."
    days = Listing(
        "",
        ("Day", *_headings([*kwh, *statement.cents])),
        rows,
        _SHARING if scenario.sharing else _IMBALANCE + apart,
        wide=True,
    )
    cards = _cards(entry, scenario.currency, knows_tariff=scenario.sees_devices or settlement.own)
    return Page(
        title=f"Statement for {statement.member}",
        subtitle=f"{scenario.name}, {_period(settlement)}",
        answers=[Answer(list(cards), notes)],
        sections=[Chapter(f"In {scenario.currency}", [days])],
        facts=[f"settlement {number}"],
    )


def overview_page(settlement: Settlement, summary: Mapping[str, Any]) -> Page:
    scenario, lacking, flagged = settlement.scenario, list(summary["missing"]), summary["flagged"]
    breaches = [f"{day['day']}: {breach}" for day in summary["network"] for breach in day["breaches"]]
    cards = [
        Card(
            "Are all readings in?",
            "No" if lacking else "Yes",
            listing(lacking, 6),
            "warn" if lacking else "good",
        ),
        Card(
            "Who deviates in their own favour?",
            listing(flagged, 3) or "Nobody",
            "",
            "warn" if flagged else "good",
        ),
    ]
    if scenario.sharing:
        saved, kwh = (sum(one[key] for one in summary["statements"]) for key in ("saving", "received_kwh"))
        detail = f"Against the retailers alone, on {amount(kwh, 1)} kWh shared."
        cards.insert(0, Card("What was saved?", f"{amount(saved, 2)} {scenario.currency}", detail))
    elif (saved := summary["sharing_would_save"]) is not None:
        detail = "With [sharing], the members' forecast errors would offset each other."
        cards.append(
            Card("What would sharing have saved?", f"{amount(saved, 2)} {scenario.currency}", detail)
        )
    if scenario.feeder:
        cards.append(
            Card(
                "Did the limits hold, as metered?",
                "No" if breaches else "Yes",
                "",
                "bad" if breaches else "good",
            )
        )
    flags = (f"{one.member} {one.flag}." for one in settlement.statements if one.flag)
    return Page(
        title=f"Settlement of {scenario.name}",
        subtitle=_period(settlement),
        answers=[Answer(cards, [*flags, *breaches, *(f"Note: {note}." for note in summary["notes"])])],
        sections=[Chapter(f"In {scenario.currency}", list(_books(settlement, summary)))],
        facts=[f"settlement {summary['number']}", summary["meters"]],
    )


def _books(settlement: Settlement, summary: Mapping[str, Any]) -> Iterator[Block]:
    sharing = bool(settlement.scenario.sharing)
    keys = [
        *settlement.statements[0].cents,
        *["difference"] * bool(summary["replaces"]),
        *["saving"] * sharing,
    ]
    rows: list[list[Cell]] = [
        [one["agent"], *(cell(one[key], 2) for key in keys)] for one in summary["statements"]
    ]
    yield Listing(
        "Members", ("Member", *_headings(keys)), rows, _SHARING if sharing else _IMBALANCE, wide=True
    )
    receipts: list[list[Cell]] = [
        [party.capitalize(), money(cents)] for party, cents in settlement.receipts.items()
    ]
    if not settlement.own:
        yield Listing(
            "Where it goes", ("Party", "Receives"), receipts, "This adds up to what the members pay."
        )
    limits: list[list[Cell]] = []
    for day in settlement.days:
        if day.state:
            low, high, loading, *_ = day.state.figures.values()
            limits.append([day.market.label, cell(low, 4), cell(high, 4), Number(loading, percent(loading))])
    if limits:
        note = "With the scheduled reactive power, and the schedule where a reading is missing."
        yield Listing(
            "The feeder as metered", ("Day", "Lowest (pu)", "Highest (pu)", "Most loading"), limits, note
        )
