"""The printable pages: a statement for each member, and one sheet on them all."""

from collections.abc import Iterator, Mapping

from peerwatt._report.blocks import Answer, Block, Card, Cell, Chapter, Listing, Number, Page
from peerwatt._report.numbers import amount, cell, percent
from peerwatt.community._settlement.day import ITEMS
from peerwatt.community._settlement.settle import Invoice, Settlement
from peerwatt.schema._wording import listing

_HEADINGS = ("Market bill", "Imbalance", "Metered charges", "To pay")
_EXPLAINED = (
    "Paying is positive. The market bill is for the signed schedule. The imbalance is for the difference "
    "between the meter and that schedule. Metered charges correct the network and peak charges by the meter."
)


def money(cents: int) -> Number:
    return cell(cents / 100, 2)


def _period(settlement: Settlement) -> str:
    return " to ".join(dict.fromkeys((settlement.days[0].label, settlement.days[-1].label)))


def statement_page(settlement: Settlement, statement: Invoice, number: int, earlier: int | None) -> Page:
    """`earlier` is what the statement before this one came to."""
    currency, to_pay, (short, over) = settlement.scenario.currency, statement.cents["to_pay"], statement.kwh
    cards = [
        Card(
            "You pay" if to_pay >= 0 else "You receive",
            f"{money(abs(to_pay)).text} {currency}",
            "Provisional" * bool(statement.missing),
        ),
        Card(
            "Against your schedule",
            f"{amount(short, 2)} kWh short",
            f"And {amount(over, 2)} kWh over, at other times.",
        ),
    ]
    if earlier is not None:
        detail = f"It came to {money(earlier).text}. This one replaces it."
        cards.append(
            Card("Change from the last statement", f"{money(to_pay - earlier).text} {currency}", detail)
        )
    notes = [f"This meter {statement.flag}."] * bool(statement.flag)
    apart = (
        "" if settlement.scenario.sees_devices else " Your retailer bills the rest of the schedule itself."
    )
    if statement.missing:
        notes.append(
            f"There is no reading for {listing(statement.missing, 20)}. The schedule stands there for now."
        )
    rows: list[list[Cell]] = []
    for day in statement.days:
        own = [day.cents[statement.member][item] for item in ITEMS]
        rows.append([day.label, *map(money, [*own, sum(own)])])
    if len(rows) > 1:
        rows.append(["In all", *map(money, statement.cents.values())])
    return Page(
        title=f"Statement for {statement.member}",
        subtitle=f"{settlement.scenario.name}, {_period(settlement)}",
        answers=[Answer(cards, notes)],
        sections=[
            Chapter(f"In {currency}", [Listing("", ("Day", *_HEADINGS), rows, _EXPLAINED + apart, wide=True)])
        ],
        facts=[f"settlement {number}"],
    )


def overview_page(settlement: Settlement, number: int, earlier: Mapping[str, int]) -> Page:
    statements, breaches = settlement.statements, settlement.breaches
    lacking, flagged = (
        [one.member for one in statements if getattr(one, key)] for key in ("missing", "flag")
    )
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
    if settlement.scenario.feeder:
        cards.append(
            Card(
                "Did the limits hold, as metered?",
                "No" if breaches else "Yes",
                "",
                "bad" if breaches else "good",
            )
        )
    notes = [*(f"{one.member} {one.flag}." for one in statements if one.flag), *breaches]
    return Page(
        title=f"Settlement of {settlement.scenario.name}",
        subtitle=_period(settlement),
        answers=[Answer(cards, notes)],
        sections=[Chapter(f"In {settlement.scenario.currency}", list(_books(settlement, earlier)))],
        facts=[f"settlement {number}", settlement.meters.name],
    )


def _books(settlement: Settlement, earlier: Mapping[str, int]) -> Iterator[Block]:
    rows: list[list[Cell]] = []
    for one in settlement.statements:
        change = [money(one.cents["to_pay"] - earlier[one.member])] if earlier else []
        rows.append([one.member, *map(money, one.cents.values()), *change])
    yield Listing("Members", ("Member", *_HEADINGS, *["Change"] * bool(earlier)), rows, _EXPLAINED, wide=True)
    receipts: list[list[Cell]] = [
        [party.capitalize(), money(cents)] for party, cents in settlement.receipts.items()
    ]
    yield Listing("Where it goes", ("Party", "Receives"), receipts, "This adds up to what the members pay.")
    limits: list[list[Cell]] = []
    for day in settlement.days:
        if day.state:
            low, high, loading, *_ = day.state.figures.values()
            limits.append([day.label, cell(low, 4), cell(high, 4), Number(loading, percent(loading))])
    if limits:
        note = "With the scheduled reactive power, and the schedule where a reading is missing."
        yield Listing(
            "The feeder as metered", ("Day", "Lowest (pu)", "Highest (pu)", "Most loading"), limits, note
        )
