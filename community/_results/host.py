"""The host's result. All of it follows from the market file, the feeder and the signed papers."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from peerwatt.agents._market.brief import SignedTrade
from peerwatt.community._files.market import PublicMarket
from peerwatt.community._results.hearing import Hearing
from peerwatt.community._results.papers import PAPERS, HostPapers, Receipt, mirrored
from peerwatt.outcome._market.accounts import largest_imbalance
from peerwatt.outcome._market.assemble import clear
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.outcome._market.physics import loss_cost
from peerwatt.outcome._scheme import SIGNATURES, Outcome, Table
from peerwatt.protocol._record import RunRecord

DUES = ("p2p", "network", "fees")
"""What a member owes within the community. Its retailer's bill and its own costs are its own affair."""


@dataclass(frozen=True)
class HostClearing(Clearing):
    members_cost: float | None = None

    @property
    def total_cost(self) -> float | None:
        if self.members_cost is None or self.outside:
            return None
        return self.members_cost + (loss_cost(self.scenario, self.state.flow) if self.state else 0.0)

    def to_pay(self, id: str) -> float:
        return sum(self.bills[id][item] for item in DUES) - self.rebate

    def bill(self, id: str) -> dict[str, float]:
        return {item: self.bills[id][item] for item in DUES} | {
            "rebate": self.rebate,
            "to_pay": self.to_pay(id),
        }

    def _bills_table(self) -> Table:
        rows = [(id, *self.bill(id).values()) for id in self.bills]
        return Table(("agent", *DUES, "rebate", "to_pay"), rows)

    def tables(self) -> dict[str, Table]:
        files = super().tables()
        del files["devices.csv"]
        return files

    def money(self) -> dict[str, Any]:
        return {
            "paid_between_peers": self.paid,
            "network_charges": self._sum("network"),
            "max_imbalance_kw": largest_imbalance(self.accounts, self.outside),
            "to_pay": self._sum("fees"),
        }

    def headlines(self, proven_gap: float | None) -> list[str]:
        fees = self._amount(self._sum("fees"))
        cost = "known only in parts" if self.total_cost is None else self._amount(self.total_cost)
        return [
            f"Members pay each other {self._amount(self.paid)}, and {fees} in fees",
            f"Total cost {cost}{self._how_near(proven_gap)}",
            *self._on_the_feeder(),
            *self._caveats(),
        ]


@dataclass(frozen=True)
class HostResult:
    outcome: Outcome
    clearing: HostClearing
    record: RunRecord

    def receipt(self, id: str) -> Receipt:
        outcome, clearing = self.outcome, self.clearing
        account = next(account for account in clearing.accounts if account.agent.id == id)
        trades = {}
        for trade, entry in zip(clearing.trades, outcome.documents[SIGNATURES]["links"], strict=True):
            if id in (ends := trade.link.ends):
                signed = SignedTrade.model_validate(
                    {"kw": trade.kw.tolist(), "price": trade.price.tolist(), **entry}
                )
                trades[ends[ends[0] == id]] = signed if ends[0] == id else mirrored(signed)
        return Receipt(
            member=id,
            status=outcome.status,
            reason=outcome.reason,
            rounds=outcome.rounds,
            absent=list(outcome.absent),
            expelled=list(outcome.expelled),
            warnings=list(outcome.warnings),
            details={key: outcome.details[key] for key in ("proven_gap", "network", "decisions")}
            | {"local": clearing.local},
            trades=trades,
            injection=account.injection.tolist(),
            network_price=account.network_price.tolist(),
            bill=clearing.bill(id),
        )


def host_result(market: PublicMarket, papers: HostPapers, *, unqualified: bool = False) -> HostResult:
    hearing = Hearing(market.without(papers.opening.absent), papers)
    books = partial(HostClearing, members_cost=hearing.members_cost, unqualified=unqualified)
    outcome, clearing = clear(hearing.market, hearing.record, books)
    assert isinstance(clearing, HostClearing)
    outcome = replace(
        outcome,
        reason=outcome.reason if outcome.status == "converged" else hearing.cut_short or outcome.reason,
        total_cost=clearing.total_cost if outcome.status == "converged" else None,
        warnings=[*outcome.warnings, *hearing.warnings],
        documents={**outcome.documents, PAPERS: papers.plain()},
    )
    return HostResult(outcome, clearing, hearing.record)
