"""The host's report, which is the market's less what it cannot see, and a member's own single page."""

from collections.abc import Iterator

import numpy as np

from peerwatt._report import answer, charts
from peerwatt._report._market.report import MarketReport
from peerwatt._report.blocks import Answer, Block, Card, Chapter, Chart, Listing, Page
from peerwatt._report.numbers import amount, cell, naturally
from peerwatt._report.scheme import stacked_by_kind
from peerwatt._report.tables import number, timed
from peerwatt.outcome._clock import clock
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._program import Floats

_ITEMS = {
    "p2p": "Peers",
    "network": "Network charges",
    "rebate": "Network charges handed back",
    "fees": "Fees",
    "grid": "Your retailer",
    "to_pay": "To pay in all",
}


class HostReport(MarketReport):
    name = "A community's host"
    questions = ("What was traded?", answer.LIMITS)

    def _saving(self) -> Card:
        paid = answer.money(self.summary, self.summary["paid_between_peers"])
        detail = f"For {paid}. Only each owner knows what that saved it."
        return Card(self.questions[0], f"{amount(self.summary['traded_kwh'])} kWh", detail)


def page(result: StoredResult) -> Page:
    summary, scenario = result.summary, result.scenario
    cards, stands = [answer.cleared(summary)], summary["status"] == "converged"
    if stands:
        cards.append(
            Card(
                "What do you pay?",
                answer.money(summary, summary["to_pay"]),
                "If your meter follows the schedule. Below zero, you earn.",
            )
        )
        if summary["saving"] is not None:
            cards.append(
                Card(
                    "What did you save?",
                    answer.money(summary, summary["saving"]),
                    "Against your best day with no peers.",
                )
            )
    return Page(
        title=str(summary.get("member", scenario.name)),
        subtitle=f"Your part in the market of {scenario.name}",
        answers=[Answer(cards, answer.notes(summary, stands=stands))],
        sections=[Chapter("Your day", list(_own_blocks(result)))] if stands else [],
        facts=list(filter(None, [clock(scenario.horizon, 0), result.run_id and f"run {result.run_id}"])),
    )


def _own_blocks(result: StoredResult) -> Iterator[Block]:
    id, horizon, currency = result.summary["member"], result.scenario.horizon, result.scenario.currency
    schedule = timed(result, "schedule.csv")
    traces = [
        *stacked_by_kind(timed(result, "devices.csv")),
        charts.line("at your meter", schedule.total("p_kw"), charts.INK),
        charts.line("sold to peers", schedule.total("peer_kw"), charts.BLUE, dash="dot"),
    ]
    note = "Generation and sales are positive. devices.csv has each device's figures."
    yield Chart("Set-points", traces, charts.by_interval(horizon, "Power (kW)"), note, wide=True)
    (bill,) = result.rows("bills.csv")
    rows = [
        (name, cell(number(bill, item) * (-1 if item == "rebate" else 1), 2)) for item, name in _ITEMS.items()
    ]
    yield Listing("Bill", ("Item", currency), rows, "Paying is positive.")
    dealt: dict[str, Floats] = {}
    for row in result.rows("trades.csv"):
        kwh, sells = horizon.hours * number(row, "kw"), row["seller"] == id
        figures = np.array(
            [kwh * sells, kwh * (not sells), kwh * number(row, "price") * (-1 if sells else 1)]
        )
        partner = row["buyer" if sells else "seller"]
        dealt[partner] = dealt.get(partner, 0) + figures
    columns = ("Partner", "Sold (kWh)", "Bought (kWh)", f"To pay ({currency})")
    yield Listing(
        "Trades",
        columns,
        [
            (one, *(cell(x, 2) for x in own.tolist()))
            for one, own in sorted(dealt.items(), key=lambda pair: naturally(pair[0]))
        ],
    )


REPORT = HostReport
